//! What a shard lends to a client's session while it reads that client's ring.

use amo_proto::{Endpoint, Time};

use super::senders::SenderTable;

/// How much of one client's ring a turn reads, so that other clients are served too.
pub(super) const MAX_TURN_BYTES: usize = 256 << 10;

/// The parts of a shard that a client's records act on.
pub(super) struct ServeContext<'a> {
    pub(super) now: Time,
    pub(super) endpoint: &'a mut Endpoint,
    pub(super) senders: &'a mut SenderTable,
    /// The index of the client's attachment.
    pub(super) index: usize,
    /// Whether the attachment is ending. Its records are then read without waiting for any room.
    pub(super) is_closing: bool,
}
