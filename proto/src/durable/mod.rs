//! Durable streams: the stable protocol SB of Lampson's "Reliable Messages and Connection
//! Establishment", with a window. `docs/internals/storage.md` describes it.
//!
//! A stream's sequence numbers are the paper's identifiers. The [`Outbox`] keeps each message until
//! it has its outcome. The [`Inbox`] keeps which numbers have not been shown to a listener, and
//! each outcome until the outbox has made it *stable*: synced to disk. The two talk through
//! ordinary calls, any of which may fail.
//!
//! The *host* is the daemon's `streams` thread, or the simulator. It works in turns: it gives
//! [`Streams`] its inputs, then calls [`Streams::commit`], and only if that succeeds
//! [`Streams::emit`]. So no output is sent that a crash could make untrue.

mod batch;
mod codec;
mod flaw;
mod inbox;
mod journal;
mod key;
mod outbox;
mod store;
mod watermark;
mod wire;

use alloc::string::String;
use alloc::vec::Vec;

use crate::{Full, Span, Stamp, Time};
pub use batch::{Batch, Run};
#[cfg(all(feature = "sabotage", debug_assertions))]
pub use flaw::Flaw;
pub use inbox::{Inbox, IncomingReport, Introduction, ListenerIdentity, Offer, Settlement, Source};
pub use journal::BLOCK;
pub use key::Key;
pub use outbox::{OpenRequest, Outbox, OutgoingReport, Progress, Reopen, StallReason};
pub use store::{Changes, Disk, Store};
pub use wire::{MIN_MESSAGE, OVERHEAD, unavailable};

/// The service on which daemons carry streams to each other.
pub const SERVICE: &str = "amo.stream";

/// How long a change that nothing waits for may stay in memory.
const LAZY_COMMIT_DELAY: Span = Span::millis(50);

/// A stream's id: random, above zero and below 2⁶³.
pub type StreamId = u64;

/// The host's name for a call from a sender, from [`Inbox::on_request`] until it has a response.
pub type CallId = usize;

/// The host's name for one attachment of a listener. It is never used for another.
pub type AttachmentId = u64;

/// Why the store cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The store does not hold what was written.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// The store has another format version.
    #[error("it has format version {0}, and this amod reads {ours}", ours = journal::STORE_VERSION)]
    Version(u8),
    /// The disk failed. A retry may succeed.
    #[error("{0}")]
    Io(String),
}

/// Why a writer's request is refused. Each text gives the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// A quota or the disk is full.
    Full(String),
    /// Another writer has opened the stream since this one did.
    Busy(String),
    /// The request is not valid for this stream.
    Invalid(String),
    /// The stream needs an operator.
    Broken(String),
}

/// The limits on streams. The host may change them between turns.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The most outgoing streams, and likewise the most incoming ones.
    pub max_streams: usize,
    /// The most outgoing streams that one user may have.
    pub streams_per_user: usize,
    /// How many bytes of messages and replies may be stored.
    pub max_stored: u64,
    /// How many of those bytes one user may have.
    pub stored_per_user: u64,
    /// The largest call or reply that this node carries.
    pub max_message: usize,
    /// How many bytes of messages make a full batch.
    pub batch_bytes: usize,
    /// How many bytes of one stream may be in flight.
    pub window: usize,
    /// A bug to plant, for testing the simulator's checks.
    #[cfg(all(feature = "sabotage", debug_assertions))]
    pub flaw: Option<Flaw>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_streams: usize::MAX,
            streams_per_user: usize::MAX,
            max_stored: u64::MAX,
            stored_per_user: u64::MAX,
            max_message: 16 << 20,
            // With its headers, such a batch just fits a page of 64 KiB.
            batch_bytes: 63 << 10,
            window: 2 << 20,
            #[cfg(all(feature = "sabotage", debug_assertions))]
            flaw: None,
        }
    }
}

/// Where [`Streams::emit`] sends its output. The host implements it.
pub trait Output {
    /// Calls [`SERVICE`] at the node of `address`. The results of a stream's calls go to
    /// [`Outbox::on_response`] in order. After `Full`, the host calls [`Outbox::wake`].
    fn call(&mut self, stream: StreamId, address: &str, request: &[u8]) -> Result<(), Full>;

    /// Discards the results of all the calls that the stream has made so far.
    fn cancel_calls(&mut self, stream: StreamId);

    /// Says that the store at `address` is not the one that a stream is bound to. If `address` has
    /// a name that stands for several hosts, the next round should try another.
    fn report_wrong_store(&mut self, address: &str);

    /// Replies to a call that was given to [`Inbox::on_request`].
    fn respond(&mut self, call: CallId, response: &[u8]);

    /// Writes a message to a listener's ring. After `Full`, the host calls [`Inbox::on_cursor`].
    fn offer(&mut self, attachment: AttachmentId, offer: Offer<'_>) -> Result<(), Full>;

    /// Tells a listener that it need not remember this stream.
    fn forget_stream(&mut self, attachment: AttachmentId, stream: StreamId);

    /// Tells the host that the stream's [`Progress`] may have changed.
    fn notify_writer(&mut self, stream: StreamId);
}

/// The store, the limits and the time, which the [`Outbox`] and the [`Inbox`] share. The host sets
/// the time at the start of each turn.
pub struct Context<D> {
    /// The stable state.
    pub store: Store<D>,
    /// The limits in force.
    pub limits: Limits,
    /// The time of this turn.
    pub now: Time,
    /// The time of this turn by the wall clock. It is used only to report the ages of messages.
    pub wall: Stamp,
    /// Tells this machine and state directory from others, even after the store is wiped.
    host: u64,
    random: u64,
}

impl<D> Context<D> {
    /// A number above zero and below 2⁶³ that no run of the daemon is likely to have had. It is not
    /// a secret.
    fn random_id(&mut self) -> u64 {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.random ^ self.random >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        ((mixed ^ mixed >> 29) >> 1).max(1)
    }
}

/// A node's durable streams in both directions, and their store. The host owns it, and gives inputs
/// to `outbox` and `inbox`, passing `cx` along.
pub struct Streams<D> {
    /// The state that the outbox and the inbox share.
    pub cx: Context<D>,
    /// The streams that start here.
    pub outbox: Outbox,
    /// The streams that end here.
    pub inbox: Inbox,
    /// When the changes that nothing waits for are committed.
    commit_at: Option<Time>,
}

impl<D: Disk> Streams<D> {
    /// Recovers what `disk` holds. It reads no message, so a backlog does not slow it. `host` must
    /// stay the same when the store is wiped, and `random` must differ at each start.
    pub fn open(disk: D, limits: Limits, host: u64, random: [u64; 3]) -> Result<Self, StoreError> {
        let [store_id, salt, seed] = random;
        let (store, states) = Store::open(disk, &limits, store_id, salt)?;
        let (now, wall) = Default::default();
        let mut cx = Context { store, limits, now, wall, host, random: seed };
        let (mut outbox, mut inbox) = (Outbox::new(cx.random_id()), Inbox::default());
        for (key, state) in states {
            match key.kind {
                key::OUTGOING => outbox.load(key.stream, &state)?,
                _ => inbox.load(&mut cx, key.stream, &state)?,
            }
        }
        Ok(Self { cx, outbox, inbox, commit_at: None })
    }

    /// Makes stable all that this turn's output depends on, with one sync. Returns whether it
    /// wrote anything. After a failure it may be given more input, and tried again.
    pub fn commit(&mut self) -> Result<bool, StoreError> {
        self.outbox.discard_forgotten(&mut self.cx)?;
        self.inbox.hand_over(&mut self.cx);
        if self.outbox.is_dirty() || self.inbox.is_dirty() {
            self.commit_at.get_or_insert(self.cx.now + LAZY_COMMIT_DELAY);
        }
        if !self.cx.store.needs_commit()
            && self.commit_at.is_none_or(|commit_at| self.cx.now < commit_at)
        {
            return Ok(false);
        }
        self.flush().map(|()| true)
    }

    /// Makes every change stable.
    pub fn flush(&mut self) -> Result<(), StoreError> {
        self.outbox.save(&mut self.cx.store);
        self.inbox.save(&mut self.cx.store);
        self.cx.store.commit(&self.cx.limits)?;
        self.outbox.on_committed();
        self.commit_at = None;
        Ok(())
    }

    /// Sends all pending output, unless a commit must come first.
    pub fn emit(&mut self, output: &mut impl Output) -> Result<(), StoreError> {
        if self.cx.store.needs_commit() {
            return Ok(());
        }
        self.inbox.emit(&mut self.cx, output)?;
        self.outbox.emit(&mut self.cx, output)
    }

    /// How many bytes of messages are in flight, and so in memory. It visits every stream.
    pub fn buffered_bytes(&self) -> u64 {
        self.outbox.in_flight_bytes() + self.inbox.buffered_bytes()
    }

    /// When a turn is next needed, if nothing comes in.
    pub fn deadline(&self) -> Option<Time> {
        let at_once = self.inbox.is_busy().then_some(self.cx.now);
        self.commit_at.into_iter().chain(self.outbox.deadline(self.cx.now)).chain(at_once).min()
    }
}

/// The encoded state of each stream, as the store has it.
type EncodedStates = Vec<(Key, Vec<u8>)>;
