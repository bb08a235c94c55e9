//! The keys of the store, and the kinds of entry that they name.

use alloc::format;

use super::{StoreError, StreamId};

/// The store's own entry, which sorts before all others.
pub(super) const META: Key = Key { kind: 0, stream: 0, last: 0 };
/// The state of a stream that starts at this node.
pub(super) const OUTGOING: u8 = 1;
/// The state of a stream that ends at this node.
pub(super) const INCOMING: u8 = 2;
/// At the sender: a batch of messages that have no outcome yet.
pub(super) const MESSAGES: u8 = 3;
/// At the sender: a batch of outcomes that the writer has not forgotten.
pub(super) const OUTCOMES: u8 = 4;
/// At the receiver: a batch of outcomes that the sender has not confirmed.
pub(super) const SETTLEMENTS: u8 = 5;

/// Names an entry of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// What kind of value the entry holds.
    pub kind: u8,
    /// The stream that the entry belongs to.
    pub stream: StreamId,
    /// The last sequence number of a batch, or zero for a stream's state.
    pub last: u64,
}

impl Key {
    pub(super) fn state(kind: u8, stream: StreamId) -> Self {
        Self { kind, stream, last: 0 }
    }

    pub(super) fn is_state(self) -> bool {
        self.kind == OUTGOING || self.kind == INCOMING
    }

    /// Covers the key as well as the value, so that a value under the wrong key is noticed.
    pub(super) fn checksum(self, value: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(
            [self.kind.into(), self.stream, self.last].map(u64::to_le_bytes).as_flattened(),
        );
        hasher.update(value);
        hasher.finalize().to_le_bytes()
    }

    /// The error for an entry that is missing or cannot be decoded.
    pub(super) fn damaged(self) -> StoreError {
        let Self { kind, stream, last } = self;
        StoreError::Damaged(format!(
            "entry {kind}.{last} of stream {stream:016x} is lost or altered"
        ))
    }
}
