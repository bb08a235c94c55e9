//! The next hop of each path in use: shards add paths to a table, and the watcher resolves them.
//!
//! A shard waits for neither the kernel nor the table. It uses its socket for an unresolved path.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use amo_proto::Path;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use super::frame::Headers;

/// A full table is cleared, and the paths that are still in use are added again.
const MAX_PATHS: usize = 1 << 14;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct AddressPair {
    /// The source, which may be a wildcard.
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
}

/// What a shard needs to build the frames of one path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct NextHop {
    pub(super) headers: Headers,
    pub(super) max_payload: usize,
}

/// What the kernel's routes and neighbours say of one path.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Resolution {
    /// `None` if the socket must be used.
    pub(super) hop: Option<NextHop>,
    /// The neighbour that this depends on.
    pub(super) neighbour: Option<IpAddr>,
    /// The next batch should go by a socket: the kernel verifies only neighbours that it sends to.
    pub(super) wants_traffic: bool,
}

#[derive(Default)]
struct Entries {
    resolutions: HashMap<AddressPair, Resolution>,
    unresolved: Vec<AddressPair>,
}

/// Owns every path's resolution. The shards' caches read it, and the watcher's thread writes it.
pub(super) struct NextHopTable {
    entries: Mutex<Entries>,
    /// Incremented when any resolution changes.
    version: AtomicU64,
    /// An eventfd that wakes the watcher.
    wakeup: OwnedFd,
}

impl NextHopTable {
    pub(super) fn new() -> io::Result<Self> {
        let wakeup = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { entries: Mutex::default(), version: 0.into(), wakeup })
    }

    pub(super) fn wake_watcher(&self) {
        let _ = rustix::io::write(&self.wakeup, &1u64.to_ne_bytes());
    }

    pub(super) fn clear_wakeup(&self) {
        let _ = rustix::io::read(&self.wakeup, &mut [0; 8]);
    }

    /// Adds the path if it is new. `None` means that this batch should go by a socket, and that the
    /// result must not be cached.
    fn look_up(&self, pair: AddressPair) -> Option<Option<NextHop>> {
        let mut entries = self.entries.try_lock()?;
        if let Some(resolution) = entries.resolutions.get_mut(&pair) {
            return (!std::mem::take(&mut resolution.wants_traffic)).then_some(resolution.hop);
        }
        if entries.resolutions.len() >= MAX_PATHS {
            entries.resolutions.clear();
            entries.unresolved.clear();
            self.version.fetch_add(1, Release);
        }
        entries.resolutions.insert(pair, Resolution::default());
        entries.unresolved.push(pair);
        drop(entries);
        self.wake_watcher();
        Some(None)
    }

    /// The paths that have been added since the last call.
    pub(super) fn take_unresolved(&self) -> Vec<AddressPair> {
        std::mem::take(&mut self.entries.lock().unresolved)
    }

    pub(super) fn select(&self, is_wanted: impl Fn(&Resolution) -> bool) -> Vec<AddressPair> {
        let entries = self.entries.lock();
        entries.resolutions.iter().filter(|(_, it)| is_wanted(it)).map(|(&pair, _)| pair).collect()
    }

    pub(super) fn resolve(&self, pair: AddressPair, resolution: Resolution) {
        if let Some(entry) = self.entries.lock().resolutions.get_mut(&pair)
            && std::mem::replace(entry, resolution) != resolution
        {
            self.version.fetch_add(1, Release);
        }
    }
}

/// The descriptor is readable after [`NextHopTable::wake_watcher`].
impl AsFd for NextHopTable {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}

/// One shard's copy of the next hops that it has needed, which it reads without a lock.
pub(super) struct NextHopCache {
    table: Arc<NextHopTable>,
    version: u64,
    known: HashMap<Path, Option<NextHop>>,
    /// The last result, so that a busy path needs no hashing.
    last: Option<(Path, Option<NextHop>)>,
}

impl NextHopCache {
    pub(super) fn new(table: Arc<NextHopTable>) -> Self {
        Self { table, version: 0, known: HashMap::new(), last: None }
    }

    /// `source` gives the address that a socket would send from.
    #[inline]
    pub(super) fn get(
        &mut self,
        path: Path,
        source: impl FnOnce() -> SocketAddr,
    ) -> Option<&NextHop> {
        let version = self.table.version.load(Acquire);
        if version != self.version || self.known.len() > MAX_PATHS {
            (self.version, self.last) = (version, None);
            self.known.clear();
        }
        if self.last.as_ref().is_none_or(|(last, _)| *last != path) {
            let hop = match self.known.get(&path) {
                Some(&hop) => hop,
                None => {
                    let hop =
                        self.table.look_up(AddressPair { from: source(), to: path.remote })?;
                    *self.known.entry(path).or_insert(hop)
                }
            };
            self.last = Some((path, hop));
        }
        self.last.as_ref()?.1.as_ref()
    }
}
