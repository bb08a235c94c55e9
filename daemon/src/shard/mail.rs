//! How other threads reach a shard: commands, and datagrams that are its to handle.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use amo_proto::{Arrival, Keyring, Stamp};
use crossbeam_queue::{ArrayQueue, SegQueue};
use rustix::event::{EventfdFlags, eventfd};

use super::attachment::Attachment;
use super::leaving::Order;
use super::routes::Name;
use crate::node::Policy;
use crate::status::ShardStatus;

/// How many batches may wait for one shard.
const MAX_PARCELS: usize = 256;

/// Each is bounded where it is made: by the limits on clients, lookups and callers.
pub(crate) enum Command {
    Attach(Box<Attachment>),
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

/// Datagrams of `stride` bytes each, end to end.
pub(super) struct Parcel {
    pub(super) arrival: Arrival,
    pub(super) bytes: Vec<u8>,
    pub(super) stride: usize,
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
    pub(super) fn post(&self, arrival: Arrival, datagrams: &[u8], stride: usize) -> bool {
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

    pub(super) fn is_empty(&self) -> bool {
        self.commands.is_empty() && self.parcels.is_empty()
    }

    pub(super) fn next_command(&self) -> Option<Command> {
        self.commands.pop()
    }

    pub(super) fn collect(&self, parcels: &mut Vec<Parcel>) {
        parcels.extend(std::iter::from_fn(|| self.parcels.pop()).take(MAX_PARCELS));
    }

    pub(super) fn recycle(&self, mut parcel: Parcel) {
        parcel.bytes.clear();
        let _ = self.spare.push(parcel.bytes);
    }

    pub(super) fn may_sleep(&self) -> bool {
        self.asleep.store(true, Relaxed);
        fence(SeqCst);
        self.is_empty()
    }

    pub(super) fn awake(&self) {
        self.asleep.store(false, Relaxed);
    }

    pub(super) fn answer(&self) {
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
