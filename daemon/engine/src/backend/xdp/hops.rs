//! The first hop of each path in use: a table that shards ask and the watcher answers.
//!
//! A shard waits for neither the kernel nor the table. Until it has an answer, it uses its socket.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use amo_proto::Path;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use super::frame::Headers;

/// A table that is full starts afresh, and the paths that are still in use come back.
const MAX_PATHS: usize = 1 << 14;

/// From an address, which may be a wildcard, to another.
pub(super) type Ends = (SocketAddr, SocketAddr);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hop {
    pub(super) headers: Headers,
    pub(super) max_payload: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Answer {
    /// `None` if the socket must be used.
    pub(super) hop: Option<Hop>,
    /// Whose news would change this.
    pub(super) neighbour: Option<IpAddr>,
    /// The kernel checks only the neighbours that it sends to, so it should get the next batch.
    pub(super) wants_traffic: bool,
}

#[derive(Default)]
struct Entries {
    answers: HashMap<Ends, Answer>,
    unanswered: Vec<Ends>,
}

pub(super) struct Table {
    entries: Mutex<Entries>,
    /// It rises when any answer changes.
    version: AtomicU64,
    /// Wakes the watcher.
    pub(super) bell: OwnedFd,
}

impl Table {
    pub(super) fn new() -> io::Result<Self> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { entries: Mutex::default(), version: 0.into(), bell })
    }

    pub(super) fn ring(&self) {
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    /// `None` if this batch should take the socket, and the next ask again.
    fn ask(&self, ends: Ends) -> Option<Option<Hop>> {
        let mut entries = self.entries.try_lock()?;
        if let Some(answer) = entries.answers.get_mut(&ends) {
            return (!std::mem::take(&mut answer.wants_traffic)).then_some(answer.hop);
        }
        if entries.answers.len() >= MAX_PATHS {
            entries.answers.clear();
            entries.unanswered.clear();
            self.version.fetch_add(1, Release);
        }
        entries.answers.insert(ends, Answer::default());
        entries.unanswered.push(ends);
        drop(entries);
        self.ring();
        Some(None)
    }

    /// The paths that have never been answered.
    pub(super) fn take_unanswered(&self) -> Vec<Ends> {
        std::mem::take(&mut self.entries.lock().unanswered)
    }

    pub(super) fn select(&self, is_wanted: impl Fn(&Answer) -> bool) -> Vec<Ends> {
        let entries = self.entries.lock();
        entries.answers.iter().filter(|(_, it)| is_wanted(it)).map(|(&ends, _)| ends).collect()
    }

    pub(super) fn answer(&self, ends: Ends, answer: Answer) {
        if let Some(entry) = self.entries.lock().answers.get_mut(&ends)
            && std::mem::replace(entry, answer) != answer
        {
            self.version.fetch_add(1, Release);
        }
    }
}

/// One shard's copy of the answers that it has needed.
pub(super) struct Hops {
    table: Arc<Table>,
    version: u64,
    known: HashMap<Path, Option<Hop>>,
    /// Spares a busy path the hashing.
    last: Option<(Path, Option<Hop>)>,
}

impl Hops {
    pub(super) fn new(table: Arc<Table>) -> Self {
        Self { table, version: 0, known: HashMap::new(), last: None }
    }

    /// `source` gives the address that a socket would send from.
    #[inline]
    pub(super) fn get(&mut self, path: Path, source: impl FnOnce() -> SocketAddr) -> Option<&Hop> {
        let version = self.table.version.load(Acquire);
        if version != self.version || self.known.len() > MAX_PATHS {
            (self.version, self.last) = (version, None);
            self.known.clear();
        }
        if self.last.as_ref().is_none_or(|(last, _)| *last != path) {
            let hop = match self.known.get(&path) {
                Some(&hop) => hop,
                None => {
                    let hop = self.table.ask((source(), path.remote))?;
                    *self.known.entry(path).or_insert(hop)
                }
            };
            self.last = Some((path, hop));
        }
        self.last.as_ref()?.1.as_ref()
    }
}
