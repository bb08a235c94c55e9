//! How other threads reach a shard: with commands, and with datagrams that belong to it.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use amo_proto::{Arrival, IsLocalId, Keyring, ShutdownStage, Stamp};
use crossbeam_queue::{ArrayQueue, SegQueue};
use rustix::event::{EventfdFlags, eventfd};

use crate::counters::Counters;
use crate::grant::ClientChannel;
use crate::policy::Policy;
use crate::report::ShardStatus;

/// How many forwarded batches may wait for one shard.
const MAX_BATCHES: usize = 256;

/// A request to a shard. The queue has no bound of its own, since each kind is bounded where it is
/// made, by the limits on clients, lookups and control connections.
pub(crate) enum Command {
    Attach(Box<ClientChannel>),
    /// A lookup has ended. There are no addresses if it failed.
    Resolved(HostPort, Vec<SocketAddr>),
    /// A stream to this name has reached a store other than its own. Backoff bounds these.
    WrongStore(HostPort),
    /// Lampson's `high` has been made stable.
    High(Stamp),
    Keys(Keyring),
    Policy(Arc<Policy>),
    Report(crossbeam_channel::Sender<ShardStatus>),
    /// The shard drops the token, which shows the watchdog that it is running.
    Heartbeat(Arc<()>),
    Shutdown(ShutdownStep),
    /// Late in a shutdown: ask the listeners to take no more messages from their rings.
    StopListeners,
    /// End the shard's loop.
    Stop,
}

/// A host name to look up, and a port.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct HostPort {
    pub(crate) host: Box<str>,
    pub(crate) port: u16,
}

/// Asks a shard to do what is due in a stage of a shutdown, and to report its progress.
#[derive(Clone)]
pub(crate) struct ShutdownStep {
    pub(crate) stage: ShutdownStage,
    pub(crate) is_local_id: IsLocalId,
    /// The processes whose messages are still read, since their listeners may need to send in order
    /// to settle. The list is sorted.
    pub(crate) exempt_pids: Vec<i32>,
    pub(crate) reply: crossbeam_channel::Sender<ShutdownProgress>,
}

/// The answer to a [`ShutdownStep`].
pub(crate) struct ShutdownProgress {
    pub(crate) is_complete: bool,
    /// The processes with a listener that has something to settle.
    pub(crate) unsettled_pids: Vec<i32>,
}

/// Datagrams of `stride` bytes each, end to end. The last may be shorter.
pub(crate) struct ForwardedBatch {
    pub(crate) arrival: Arrival,
    pub(crate) bytes: Vec<u8>,
    pub(crate) stride: usize,
}

/// Owns one shard's lock-free queues, and the eventfd that wakes it. Any thread may add to the
/// queues, and the shard empties them in each turn.
pub(crate) struct Mailbox {
    commands: SegQueue<Command>,
    batches: ArrayQueue<ForwardedBatch>,
    /// Emptied buffers, so that forwarding does not allocate.
    spare_buffers: ArrayQueue<Vec<u8>>,
    is_asleep: AtomicBool,
    wake_fd: OwnedFd,
}

impl Mailbox {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            commands: SegQueue::new(),
            batches: ArrayQueue::new(MAX_BATCHES),
            spare_buffers: ArrayQueue::new(MAX_BATCHES / 4),
            is_asleep: AtomicBool::new(false),
            wake_fd: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }

    pub(crate) fn send(&self, command: Command) {
        self.commands.push(command);
        self.wake();
    }

    /// Queues a copy of a batch for the shard, or counts it as dropped in the caller's `counters`.
    pub(crate) fn forward(
        &self,
        arrival: Arrival,
        datagrams: &[u8],
        stride: usize,
        counters: &mut Counters,
    ) {
        let mut bytes = self.spare_buffers.pop().unwrap_or_default();
        bytes.extend_from_slice(datagrams);
        let is_full = self.batches.push(ForwardedBatch { arrival, bytes, stride }).is_err();
        counters.dropped_forwarding += u64::from(is_full);
        self.wake();
    }

    fn wake(&self) {
        // With the fence in `begin_sleep`: either the shard sees the new entry, or this thread sees
        // that the shard is asleep.
        fence(SeqCst);
        if self.is_asleep.load(Relaxed) && self.is_asleep.swap(false, Relaxed) {
            let _ = rustix::io::write(&self.wake_fd, &1u64.to_ne_bytes());
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.commands.is_empty() && self.batches.is_empty()
    }

    pub(crate) fn next_command(&self) -> Option<Command> {
        self.commands.pop()
    }

    /// Moves the waiting batches to `batches`. The shard gives each back to
    /// [`recycle`](Self::recycle).
    pub(crate) fn take_batches(&self, batches: &mut Vec<ForwardedBatch>) {
        batches.extend(std::iter::from_fn(|| self.batches.pop()).take(MAX_BATCHES));
    }

    pub(crate) fn recycle(&self, mut batch: ForwardedBatch) {
        batch.bytes.clear();
        let _ = self.spare_buffers.push(batch.bytes);
    }

    /// Asks other threads to wake the shard. Returns whether the queues are empty, so that it may
    /// sleep.
    pub(crate) fn begin_sleep(&self) -> bool {
        self.is_asleep.store(true, Relaxed);
        fence(SeqCst);
        self.is_empty()
    }

    pub(crate) fn end_sleep(&self) {
        self.is_asleep.store(false, Relaxed);
    }

    /// Makes the descriptor unreadable until the next wake.
    pub(crate) fn clear_wake(&self) {
        let _ = rustix::io::read(&self.wake_fd, &mut [0; 8]);
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake_fd.as_fd()
    }
}
