//! Durable streams: the stable protocol SB of Lampson's "Reliable Messages and Connection
//! Establishment", with a window. `docs/reference/durable.md` describes it.
//!
//! A stream's sequence numbers are the paper's identifiers. The [`Outbox`] keeps each message
//! until it has its outcome; the [`Inbox`] keeps which numbers are still good, and each outcome
//! until the outbox has made it stable. The two talk through ordinary calls, any of which may fail.
//!
//! A host works in turns: it gives [`Streams`] its inputs, then calls [`Streams::commit`], and only
//! if that succeeds [`Streams::emit`]. So nothing is said that a crash could make untrue.

mod codec;
mod flaw;
mod inbox;
mod journal;
mod lot;
mod outbox;
mod store;
mod watermark;
mod wire;

use alloc::string::String;
use alloc::vec::Vec;

use crate::{Full, Span, Stamp, Time};
#[cfg(all(feature = "sabotage", debug_assertions))]
pub use flaw::Flaw;
pub use inbox::{Holder, Inbox, IncomingReport, Offer, Source};
pub use journal::BLOCK;
pub use lot::{Lot, Run};
pub use outbox::{Opening, Outbox, OutgoingReport, Progress, Trouble};
pub use store::{Changes, Disk, Key, Store};
pub use wire::{MIN_MESSAGE, OVERHEAD, unavailable};

/// The service on which daemons carry streams to each other.
pub const SERVICE: &str = "amo.stream";

/// How long a change that nothing waits for may stay in memory.
const LEISURE: Span = Span::millis(50);

/// A stream's id: random, above zero and below 2⁶³.
pub type StreamId = u64;

/// Why the store cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// What it holds is not what was written.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// It is of another format.
    #[error("it has format version {0}, and this amod reads {ours}", ours = store::VERSION)]
    Version(u8),
    /// The disk failed, and may do better later.
    #[error("{0}")]
    Io(String),
}

/// Why a writer's request is refused. Each has the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// A quota or the disk is full.
    Full(String),
    /// Another writer has had the stream since.
    Busy(String),
    /// The request makes no sense for this stream.
    Invalid(String),
    /// The stream needs an operator.
    Broken(String),
}

/// The limits, which may change while it runs.
#[derive(Clone, Debug)]
pub struct Limits {
    /// How many streams there may be, each way.
    pub max_streams: usize,
    /// How many outgoing ones one user may have.
    pub streams_per_user: usize,
    /// How many bytes of messages and replies may be stored.
    pub max_stored: u64,
    /// One user's share of that.
    pub stored_per_user: u64,
    /// The largest call or reply that this node carries.
    pub max_message: usize,
    /// How many bytes of messages make a full lot.
    pub lot: usize,
    /// How many bytes of one stream may be on their way.
    pub window: usize,
    /// A rule to leave out.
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
            // With its headers, such a lot just fits a page of 64 KiB.
            lot: 63 << 10,
            window: 2 << 20,
            #[cfg(all(feature = "sabotage", debug_assertions))]
            flaw: None,
        }
    }
}

/// Where the streams' output goes.
pub trait Ports {
    /// Calls [`SERVICE`] at the host of `address`. The results of a stream's calls go to
    /// [`Outbox::answered`] in order. After `Full`, the host calls [`Outbox::wake`].
    fn call(&mut self, stream: StreamId, address: &str, request: &[u8]) -> Result<(), Full>;

    /// No result of the stream's calls so far is wanted.
    fn hang_up(&mut self, stream: StreamId);

    /// Replies to the call that was given to [`Inbox::request`] with this ticket.
    fn answer(&mut self, ticket: usize, answer: &[u8]);

    /// Writes a message to a listener's ring. After `Full`, the host calls [`Inbox::taken`].
    fn offer(&mut self, listener: u64, offer: Offer<'_>) -> Result<(), Full>;

    /// A listener need not remember this stream.
    fn withdraw(&mut self, listener: u64, stream: StreamId);

    /// The stream's [`Progress`] may have changed.
    fn progress(&mut self, stream: StreamId);
}

/// What the two halves share.
pub struct Context<D> {
    /// The stable state.
    pub store: Store<D>,
    /// The limits in force.
    pub limits: Limits,
    /// The time of this turn.
    pub now: Time,
    /// The same, by the wall clock. It only gives messages their ages.
    pub wall: Stamp,
    /// Tells this host and state directory from others, even after the store is wiped.
    host: u64,
    random: u64,
}

impl<D> Context<D> {
    /// A number above zero and below 2⁶³ that no run is likely to have had. It is not a secret.
    fn fresh(&mut self) -> u64 {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.random ^ self.random >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        ((mixed ^ mixed >> 29) >> 1).max(1)
    }
}

/// A node's durable streams, both ways.
pub struct Streams<D> {
    /// What the methods of the two halves need.
    pub cx: Context<D>,
    /// The streams that start here.
    pub outbox: Outbox,
    /// The streams that end here.
    pub inbox: Inbox,
    /// When the changes that nothing waits for are committed.
    due: Option<Time>,
}

impl<D: Disk> Streams<D> {
    /// Recovers what `disk` holds. It reads no message, so a backlog does not slow it.
    pub fn open(disk: D, limits: Limits, host: u64, random: [u64; 3]) -> Result<Self, Fault> {
        let (store, heads) = Store::open(disk, &limits, [random[0], random[1]])?;
        let (now, wall) = Default::default();
        let mut cx = Context { store, limits, now, wall, host, random: random[2] };
        let (mut outbox, mut inbox) = (Outbox::new(cx.fresh()), Inbox::default());
        for (key, head) in heads {
            match key.kind {
                store::OUTGOING => outbox.load(key.stream, &head)?,
                _ => inbox.load(&mut cx, key.stream, &head)?,
            }
        }
        Ok(Self { cx, outbox, inbox, due: None })
    }

    /// Makes stable all that this turn's output depends on, with one sync. Returns whether it
    /// wrote anything. After a failure it may be given more input, and tried again.
    pub fn commit(&mut self) -> Result<bool, Fault> {
        self.outbox.tidy(&mut self.cx)?;
        self.inbox.prepare(&mut self.cx);
        if self.outbox.is_dirty() || self.inbox.is_dirty() {
            self.due.get_or_insert(self.cx.now + LEISURE);
        }
        if !self.cx.store.is_urgent() && self.due.is_none_or(|due| self.cx.now < due) {
            return Ok(false);
        }
        self.flush().map(|()| true)
    }

    /// Makes every change stable.
    pub fn flush(&mut self) -> Result<(), Fault> {
        self.outbox.save(&mut self.cx.store);
        self.inbox.save(&mut self.cx.store);
        self.cx.store.commit(&self.cx.limits)?;
        self.outbox.committed();
        self.due = None;
        Ok(())
    }

    /// Says what there is to say, unless that waits for a commit.
    pub fn emit(&mut self, ports: &mut impl Ports) -> Result<(), Fault> {
        if self.cx.store.is_urgent() {
            return Ok(());
        }
        self.inbox.emit(&mut self.cx, ports)?;
        self.outbox.emit(&mut self.cx, ports)
    }

    /// How many bytes of messages are on their way, and so in memory. It visits every stream.
    pub fn buffered_bytes(&self) -> u64 {
        self.outbox.in_flight_bytes() + self.inbox.buffered_bytes()
    }

    /// When a turn is next needed, if nothing comes in.
    pub fn deadline(&self) -> Option<Time> {
        let at_once = self.inbox.is_busy().then_some(self.cx.now);
        self.due.into_iter().chain(self.outbox.deadline(self.cx.now)).chain(at_once).min()
    }
}

/// The heads of the streams, as the store has them.
type Heads = Vec<(Key, Vec<u8>)>;
