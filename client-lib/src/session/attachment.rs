//! The shared memory and the doorbells that one run of the daemon has granted.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use amo_ring::attach::Reply;
use amo_ring::{Doorbell, Memory, RingPair, RingWatcher, Side};

use super::request::{Response, protocol_error};
use super::sleep::coarse_now;
use crate::fork::CloseOnFork;

/// How often a session that never sleeps checks that the daemon lives.
const LIVENESS_CHECK_PERIOD: Duration = Duration::from_millis(20);

/// An attachment's doorbells, which stay open for as long as anyone has this. The daemon takes
/// their closing to mean that the cursors are final, so a thread that reads a ring without the
/// session's lock must hold them.
#[derive(Clone)]
pub(crate) struct DoorbellSet {
    by_channel: Vec<Arc<CloseOnFork<Doorbell>>>,
    daemon_cpus: Vec<u32>,
}

impl DoorbellSet {
    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.by_channel.iter().map(|doorbell| doorbell.as_fd())
    }

    /// The processor that each channel's shard is pinned to.
    pub(super) fn daemon_cpus(&self) -> &[u32] {
        &self.daemon_cpus
    }
}

/// The channels to one run of the daemon. The session's `DaemonConnection` owns it, and replaces it
/// when the daemon restarts. The role reads and writes its rings.
pub(crate) struct Attachment {
    /// A client or a stream has one channel. A listener has one for each shard, and may have a last
    /// one for durable messages.
    pub(crate) channels: Vec<RingPair>,
    memory: Arc<Memory>,
    presence_file: Option<CloseOnFork<OwnedFd>>,
    doorbells: Arc<DoorbellSet>,
    /// One for each channel. The leader takes them away while it waits.
    watchers: Vec<RingWatcher>,
    is_lost: bool,
    last_checked: Duration,
}

impl Attachment {
    /// Maps the memory that came with the daemon's welcome.
    pub(super) fn new(response: Response) -> io::Result<Self> {
        let mut descriptors = response.descriptors.into_iter();
        let (Reply::Welcome { geometry, cpus }, Some(file)) = (response.reply, descriptors.next())
        else {
            return Err(protocol_error());
        };
        let has_more = descriptors.len() > geometry.channels as usize;
        let presence_file = has_more.then(|| descriptors.next_back()).flatten();
        if descriptors.len() != geometry.channels as usize {
            return Err(protocol_error());
        }
        let memory = Arc::new(Memory::map(&*file, geometry)?);
        let rings = |channel| RingPair::new(memory.clone(), channel, Side::Client);
        let channels: Vec<_> = (0..descriptors.len()).map(rings).collect();
        let by_channel = descriptors.map(|it| Arc::new(it.into())).collect();
        let watchers = channels.iter().map(RingPair::watcher).collect();
        let doorbells = Arc::new(DoorbellSet { by_channel, daemon_cpus: cpus });
        Ok(Self {
            channels,
            memory,
            presence_file,
            doorbells,
            watchers,
            is_lost: false,
            last_checked: coarse_now(),
        })
    }

    #[inline]
    pub(crate) fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    #[inline]
    pub(crate) fn doorbells(&self) -> &Arc<DoorbellSet> {
        &self.doorbells
    }

    /// The file for a listener's presence lock. There is one only if the last channel is for durable
    /// messages, and only the first call gets it.
    #[inline]
    pub(crate) fn take_presence_file(&mut self) -> Option<CloseOnFork<OwnedFd>> {
        self.presence_file.take()
    }

    /// Publishes what has been written and released, and wakes the daemon if it sleeps.
    #[inline]
    pub(crate) fn flush(&mut self) {
        for (rings, doorbell) in self.channels.iter_mut().zip(&self.doorbells.by_channel) {
            if rings.flush() {
                self.is_lost |= doorbell.ring().is_err();
            }
        }
    }

    /// Tells the daemon, on every channel, that this listener takes no more messages.
    pub(crate) fn stop_taking(&mut self) {
        self.channels.iter_mut().for_each(RingPair::stop);
        self.flush();
    }

    /// Closes the last channel, and keeps the others.
    pub(crate) fn close_last_channel(&mut self) {
        self.channels.pop();
        Arc::make_mut(&mut self.doorbells).by_channel.pop();
    }

    /// Whether the daemon has been seen to hang up on a channel. It may still be serving the others.
    #[inline]
    pub(super) fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Tests every doorbell for a hang-up, at one system call each.
    pub(super) fn check_alive(&mut self) {
        self.is_lost |=
            self.doorbells.by_channel.iter().any(|doorbell| doorbell.check_alive().is_err());
    }

    #[inline]
    pub(super) fn check_alive_if_due(&mut self) {
        let now = coarse_now();
        if now - self.last_checked >= LIVENESS_CHECK_PERIOD {
            self.last_checked = now;
            self.check_alive();
        }
    }

    /// Reads the wake-ups that have come. If a hang-up follows one, that doorbell stays readable.
    pub(super) fn clear_doorbells(&mut self) {
        self.last_checked = coarse_now();
        self.is_lost |= self.doorbells.by_channel.iter().any(|doorbell| doorbell.clear().is_err());
    }

    /// Lends the leader a watcher for each channel, reset to wait for input that is new from now.
    #[inline]
    pub(super) fn take_watchers(&mut self, wants_records: bool) -> Vec<RingWatcher> {
        let mut watchers = std::mem::take(&mut self.watchers);
        watchers.truncate(self.channels.len());
        for (rings, watcher) in self.channels.iter().zip(&mut watchers) {
            rings.reset_watcher(watcher, wants_records);
        }
        watchers
    }

    #[inline]
    pub(super) fn return_watchers(&mut self, watchers: Vec<RingWatcher>) {
        self.watchers = watchers;
    }
}
