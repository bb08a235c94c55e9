//! What a listener is told about a durable message.

use std::sync::Arc;

use amo_ring::durable::StreamOrigin;

/// A message's place in a durable [`Stream`](crate::Stream). Only the daemon can give it one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Durable {
    origin: Arc<StreamOrigin>,
    stream: u64,
    sequence: u64,
    redelivery: bool,
}

impl Durable {
    #[inline]
    pub(super) fn new(
        origin: Arc<StreamOrigin>,
        stream: u64,
        sequence: u64,
        redelivery: bool,
    ) -> Self {
        Self { origin, stream, sequence, redelivery }
    }

    #[inline]
    pub(crate) fn origin(&self) -> &StreamOrigin {
        &self.origin
    }

    /// The stream's id, which is random, below 2⁶³, and the same for as long as the stream lasts.
    /// Keep positions under this, since names are unique only for one user of one host.
    pub fn stream(&self) -> u64 {
        self.stream
    }

    /// The stream's name.
    pub fn name(&self) -> &str {
        &self.origin.name
    }

    /// The message's number in its stream. The first is 1.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Whether a listener may have been shown it before. That is never so unless this one has
    /// asked for it, with [`Options::redeliver`](crate::Options::redeliver).
    pub fn is_redelivery(&self) -> bool {
        self.redelivery
    }
}
