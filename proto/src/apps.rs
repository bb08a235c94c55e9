//! The boundary between an endpoint and the applications that its host serves.

use core::net::SocketAddr;
use core::ops::Range;
use core::task::Poll;

use crate::wire::Record;
use crate::{Identity, InitiatorId, ListenerId, Path, Reason, SenderId, Span, Time, Verdict};

/// What each message costs in a sender's buffer beyond its bytes.
pub const MESSAGE_OVERHEAD: u64 = 32;

/// The operation found no room, and changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// A message that the host submits for sending.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    /// The message's number within its sender. Numbers must rise, and stay below 2^61.
    pub number: u64,
    /// Whether the sender wants a reply.
    pub call: bool,
    /// When to stop waiting for the outcome, or [`Time::NEVER`].
    pub deadline: Time,
    /// The bytes.
    pub payload: &'a [u8],
}

/// Why a message was not accepted. Each is a fault of the client that submitted it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    /// The number is not above the last one.
    #[error("message numbers must rise")]
    Number,
    /// The sender did not wait for room.
    #[error("the sender's buffer is full")]
    Overrun,
    /// The message is over `max_message`.
    #[error("the message is over the size limit")]
    TooLarge,
}

/// A message that is handed over to a listener. A listener's deliveries are indexed from zero.
#[derive(Clone, Copy, Debug)]
pub struct Delivery<'a> {
    /// The address of the sending node.
    pub from: SocketAddr,
    /// The sender's initiator id.
    pub initiator: InitiatorId,
    /// Whether the sender wants a reply.
    pub call: bool,
    /// The bytes.
    pub payload: &'a [u8],
}

/// The messages that follow a [`Delivery`] on its connection, and differ from it only in their
/// payloads.
#[derive(Debug)]
pub struct DeliveryBatch<'a> {
    /// The received stream, from the first message that has not been delivered.
    records: &'a [u8],
    call: bool,
    max_len: u64,
    /// How many more messages may be delivered.
    left: u64,
}

impl<'a> DeliveryBatch<'a> {
    /// The next `limit` messages of `records` at most. The batch ends early at any other record, at
    /// a message that is longer than `max_len`, or at one whose kind differs from `call`.
    #[inline]
    pub(crate) fn new(records: &'a [u8], call: bool, max_len: u64, limit: u64) -> Self {
        Self { records, call, max_len, left: limit }
    }

    /// How many more messages the limit allows.
    #[inline]
    pub(crate) fn messages_left(&self) -> u64 {
        self.left
    }

    /// How many bytes of the stream have not been delivered.
    #[inline]
    pub(crate) fn bytes_left(&self) -> usize {
        self.records.len()
    }

    /// Passes each payload to `deliver` until one does not fit. Returns how many did.
    #[inline(always)]
    pub fn deliver_each(&mut self, mut deliver: impl FnMut(&[u8]) -> Result<(), Full>) -> u64 {
        let Self { mut records, call, max_len, mut left } = *self;
        while left > 0
            && let Ok((Record::Message { call: is_call, len }, front)) = Record::parse(records)
            && is_call == call
            && len <= max_len
            && let Some((payload, rest)) = records[front..].split_at_checked(len as usize)
            && deliver(payload).is_ok()
        {
            (records, left) = (rest, left - 1);
        }
        self.records = records;
        core::mem::replace(&mut self.left, left) - left
    }
}

/// How a listener settles messages that it took.
#[derive(Clone, Copy, Debug)]
pub enum Settlement<'a> {
    /// The messages are done.
    Ack,
    /// The first message is done, with this reply.
    Reply(&'a [u8]),
    /// The application saw the messages and did not finish them, so they end `Unknown`.
    Abandon(Reason),
}

/// How to reach a sender's destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    /// Where the sender's datagrams go.
    pub path: Path,
    /// The lane for a new initiator id.
    pub lane: u8,
    /// If the peer has not been heard for this long, it must answer before it is sent any data.
    pub confirm_after: Option<Span>,
}

impl Route {
    /// A route on which a warm id sends data at once, however long ago the peer was heard.
    pub fn new(path: Path, lane: u8) -> Self {
        Self { path, lane, confirm_after: None }
    }
}

/// What [`Endpoint::poll`](crate::Endpoint::poll) needs from its host. A shard implements this over
/// its clients' rings, and the simulator over its model applications.
pub trait Apps {
    /// Finds a sender's destination. `failures` counts the times that it was unreachable. After
    /// `Pending`, the host calls [`wake_sender`](crate::Endpoint::wake_sender) once it knows.
    fn route(&mut self, sender: SenderId, failures: u32) -> Poll<Result<Route, Reason>>;

    /// Makes an unguessable id in `lane`, for the user `owner`.
    fn allocate_id(&mut self, lane: u8, owner: u32) -> InitiatorId;

    /// Frees an id that the endpoint no longer uses: one that it allocated, or that a returning
    /// sender brought.
    fn retire(&mut self, initiator: InitiatorId);

    /// Stores a sender's identity where it outlives this process. The endpoint calls this before it
    /// uses the identity (rule 1).
    fn record(&mut self, sender: SenderId, identity: Identity);

    /// Reports that `total` bytes have left the sender's buffer since the sender opened.
    fn freed(&mut self, sender: SenderId, total: u64);

    /// Reports outcomes; `reply` is empty unless they are one call's. After [`Full`], the host
    /// calls [`wake_sender`](crate::Endpoint::wake_sender) once there is room.
    fn outcome(
        &mut self,
        sender: SenderId,
        numbers: Range<u64>,
        verdict: Verdict,
        reply: &[u8],
    ) -> Result<(), Full>;

    /// Takes back a message that was never handed over, in place of its outcome (rule 19). Only a
    /// sender that was [made returnable](crate::Endpoint::set_returnable) gets this call, oldest
    /// message first. After [`Full`], the host calls [`wake_sender`](crate::Endpoint::wake_sender).
    fn give_back(&mut self, _sender: SenderId, _message: Message<'_>) -> Result<(), Full> {
        Err(Full)
    }

    /// Reports that a closed sender is gone. Its [`SenderId`] may be used again.
    fn finished(&mut self, sender: SenderId);

    /// Hands a message over. After [`Full`], the host calls
    /// [`wake_listener`](crate::Endpoint::wake_listener) once there is room.
    fn deliver(&mut self, listener: ListenerId, delivery: Delivery<'_>) -> Result<(), Full>;

    /// Hands over as many of `more` as fit. They follow `like`, which [`Apps::deliver`] has just
    /// accepted.
    fn deliver_more(
        &mut self,
        listener: ListenerId,
        like: Delivery<'_>,
        more: &mut DeliveryBatch<'_>,
    ) {
        more.deliver_each(|payload| self.deliver(listener, Delivery { payload, ..like }));
    }
}
