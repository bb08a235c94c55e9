//! How other threads reach a shard: commands, and datagrams that are its to handle.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use amo_proto::{Arrival, IsLocalId, Keyring, ShutdownStage, Stamp};
use crossbeam_queue::{ArrayQueue, SegQueue};
use rustix::event::{EventfdFlags, eventfd};

use crate::grant::ClientChannel;
use crate::policy::Policy;
use crate::report::ShardStatus;

/// How many batches may wait for one shard.
const MAX_PARCELS: usize = 256;

/// Each is bounded where it is made: by the limits on clients, lookups and callers.
pub(crate) enum Command {
    Attach(Box<ClientChannel>),
    Resolved(Name, Vec<SocketAddr>),
    /// Lampson's `high` has been made stable.
    High(Stamp),
    Keys(Keyring),
    Policy(Arc<Policy>),
    Report(crossbeam_channel::Sender<ShardStatus>),
    /// The watchdog's question, which is answered by dropping it.
    Pulse(Arc<()>),
    Leave(Order),
    Recall,
    Stop,
}

/// A host name and a port.
pub(crate) type Name = (Box<str>, u16);

/// One step of a stop.
#[derive(Clone)]
pub(crate) struct Order {
    pub(crate) stage: ShutdownStage,
    pub(crate) own: IsLocalId,
    /// The processes whose messages are still taken, since their listeners may need to send in
    /// order to settle.
    pub(crate) helped: Vec<i32>,
    pub(crate) reply: crossbeam_channel::Sender<Progress>,
}

pub(crate) struct Progress {
    pub(crate) is_complete: bool,
    /// The processes with a listener that has something to settle.
    pub(crate) awaited: Vec<i32>,
}

/// Datagrams of `stride` bytes each, end to end.
pub(crate) struct Parcel {
    pub(crate) arrival: Arrival,
    pub(crate) bytes: Vec<u8>,
    pub(crate) stride: usize,
}

pub(crate) struct Mailbox {
    commands: SegQueue<Command>,
    parcels: ArrayQueue<Parcel>,
    /// Emptied buffers, so that forwarding does not allocate.
    spare: ArrayQueue<Vec<u8>>,
    asleep: AtomicBool,
    bell: OwnedFd,
}

impl Mailbox {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            commands: SegQueue::new(),
            parcels: ArrayQueue::new(MAX_PARCELS),
            spare: ArrayQueue::new(MAX_PARCELS / 4),
            asleep: AtomicBool::new(false),
            bell: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }

    pub(crate) fn send(&self, command: Command) {
        self.commands.push(command);
        self.wake();
    }

    /// Returns whether there was room.
    pub(crate) fn post(&self, arrival: Arrival, datagrams: &[u8], stride: usize) -> bool {
        let mut bytes = self.spare.pop().unwrap_or_default();
        bytes.extend_from_slice(datagrams);
        let posted = self.parcels.push(Parcel { arrival, bytes, stride }).is_ok();
        self.wake();
        posted
    }

    fn wake(&self) {
        // With the fence in `may_sleep`: either the shard sees the mail, or this sees it asleep.
        fence(SeqCst);
        if self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed) {
            let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.commands.is_empty() && self.parcels.is_empty()
    }

    pub(crate) fn next_command(&self) -> Option<Command> {
        self.commands.pop()
    }

    pub(crate) fn collect(&self, parcels: &mut Vec<Parcel>) {
        parcels.extend(std::iter::from_fn(|| self.parcels.pop()).take(MAX_PARCELS));
    }

    pub(crate) fn recycle(&self, mut parcel: Parcel) {
        parcel.bytes.clear();
        let _ = self.spare.push(parcel.bytes);
    }

    pub(crate) fn may_sleep(&self) -> bool {
        self.asleep.store(true, Relaxed);
        fence(SeqCst);
        self.is_empty()
    }

    pub(crate) fn awake(&self) {
        self.asleep.store(false, Relaxed);
    }

    pub(crate) fn answer(&self) {
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
