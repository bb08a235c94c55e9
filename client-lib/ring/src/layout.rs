//! The layout of shared memory. `docs/internals/rings.md` draws it.

use crate::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::atomic::{AtomicU32, AtomicU64};

/// The version of the layout and of the attach protocol: the first byte of both.
pub const VERSION: u8 = 1;

/// What each message costs in its sender's buffer beyond its bytes.
pub const MESSAGE_OVERHEAD: u64 = 32;

/// A record's header is three words.
pub(crate) const RECORD_HEADER_LEN: usize = 24;
/// The unit of layout, whatever the machine's page size.
pub(crate) const BLOCK_SIZE: usize = 4096;

/// One end of a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Side {
    Client = 0,
    Daemon = 1,
}

/// The sizes of one attachment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// How many channels there are.
    pub channels: u32,
    /// How many senders each channel can have.
    pub slots: u32,
    /// How many bytes of a ring are cycled through: a power of two.
    pub ring_size: u32,
    /// The largest message. Each ring has a tail that such a record can run into.
    pub max_message: u32,
    /// A sender may submit while fewer than this many of its bytes are waiting to be freed.
    pub send_buffer: u32,
}

impl Geometry {
    /// The most channels that one attachment can have: one for each shard, and one for streams.
    pub const MAX_CHANNELS: u32 = 129;
    /// The most senders that one channel can have.
    pub const MAX_SLOTS: u32 = 1 << 22;

    pub(crate) fn is_valid(&self) -> bool {
        (1..=Self::MAX_CHANNELS).contains(&self.channels)
            && self.slots <= Self::MAX_SLOTS
            && self.ring_size.is_power_of_two()
            && (32..=1 << 30).contains(&self.ring_size)
            && self.max_message <= 1 << 30
    }

    /// The largest payload. An address must fit, however small messages are.
    pub(crate) fn max_payload(&self) -> usize {
        (self.max_message as usize).max(if cfg!(loom) { 0 } else { 1024 })
    }

    pub(crate) fn ring_bytes(&self) -> usize {
        let bytes = self.ring_size as usize + RECORD_HEADER_LEN + self.max_payload();
        bytes.next_multiple_of(if cfg!(loom) { 8 } else { BLOCK_SIZE })
    }

    pub(crate) fn slot_bytes(&self) -> usize {
        (self.slots as usize * size_of::<Slot>()).next_multiple_of(BLOCK_SIZE)
    }

    pub(crate) fn channel_bytes(&self) -> usize {
        BLOCK_SIZE + self.slot_bytes() + 2 * self.ring_bytes()
    }

    /// The size of the whole mapping. Only the pages that are used take memory.
    pub fn bytes(&self) -> usize {
        self.channels as usize * self.channel_bytes()
    }
}

/// The first block of a channel.
#[derive(Default)]
#[repr(C)]
pub(crate) struct ControlBlock {
    pub(crate) version: AtomicU32,
    pub(crate) sides: [SideHeader; 2],
}

/// What one side publishes. Words that are read together share a cache line, and no others do.
#[derive(Default)]
#[repr(C)]
pub(crate) struct SideHeader {
    pub(crate) producer: ProducerCursor,
    pub(crate) consumer: ConsumerCursor,
    pub(crate) wake_flags: WakeFlags,
}

/// What a side publishes as a writer. The other side polls these words.
#[derive(Default)]
#[repr(C, align(128))]
pub(crate) struct ProducerCursor {
    /// The end of the last whole record in this side's outgoing ring.
    pub(crate) written: AtomicU64,
    /// Incremented when this side makes room that the other side requested, and when it stops.
    pub(crate) notifications: AtomicU32,
    /// Set by a listener that will take no more messages, or by a daemon that asks it to stop.
    pub(crate) stopped: AtomicU32,
}

/// What a side publishes as a reader. The other side reads these words only when it needs them.
#[derive(Default)]
#[repr(C, align(128))]
pub(crate) struct ConsumerCursor {
    /// This side has finished with its incoming ring up to here. The daemon moves it before it
    /// transmits a message, so what lies beyond it was never sent.
    pub(crate) released: AtomicU64,
    /// How many messages a listener has shown to its application.
    pub(crate) taken: AtomicU64,
}

/// Requests to the other side. Their owner sets them, and the other side clears them as it acts.
#[derive(Default)]
#[repr(C, align(128))]
pub(crate) struct WakeFlags {
    /// Ring the doorbell at the next input.
    pub(crate) wake: AtomicU32,
    /// Send a notification when room is next made.
    pub(crate) room: AtomicU32,
    /// A hint: this side is spinning for input on the other side's processor, so the other side
    /// need not yield.
    pub(crate) idle: AtomicU32,
}

/// A client id, its incarnation number and its stamp. They mean nothing to the library.
pub type Identity = [u64; 4];

/// What the daemon publishes about one sender.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Slot {
    freed: AtomicU64,
    has_identity: AtomicU64,
    identity: [AtomicU64; 4],
}

impl Slot {
    /// How many bytes have left the sender's buffer since it opened.
    pub fn freed(&self) -> u64 {
        self.freed.load(Acquire)
    }

    /// The identity that the sender must present to its next daemon. Read it once this daemon is
    /// gone.
    pub fn identity(&self) -> Option<Identity> {
        let is_set = self.has_identity.load(Acquire) != 0;
        is_set.then(|| self.identity.each_ref().map(|word| word.load(Relaxed)))
    }

    pub(crate) fn set_freed(&self, total: u64) {
        self.freed.store(total, Release);
    }

    /// Publishes the sender's identity. Only its number and stamp change after the first call, so a
    /// crash in mid-write leaves an identity that was in use or was about to be.
    pub fn set_identity(&self, identity: Identity) {
        self.identity.iter().zip(identity).for_each(|(word, value)| word.store(value, Relaxed));
        self.has_identity.store(1, Release);
    }

    /// Clears the slot for its next sender.
    pub fn reset(&self) {
        self.has_identity.store(0, Release);
        self.identity.iter().for_each(|word| word.store(0, Release));
        self.freed.store(0, Release);
    }
}
