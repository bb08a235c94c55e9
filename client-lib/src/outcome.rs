//! What becomes of a message.

use std::fmt;
use std::ops::Range;

use amo_ring::{Reason, Verdict};

/// What became of a message. There will never be a fourth kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "the message may not have been delivered"]
pub enum Outcome<T = ()> {
    /// The receiving application took it and settled it. A call has its reply.
    Done(T),
    /// No application has seen it, and none ever will. It may be retried freely.
    NotDelivered(Reason),
    /// It was or will be seen once, or never. Retry it only if a repeat is harmless.
    Unknown(Reason),
}

/// An [`Outcome`] other than `Done`, as an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// No application has seen the message, and none ever will.
    #[error("not delivered: {0}")]
    NotDelivered(Reason),
    /// The message was or will be seen once, or never.
    #[error("outcome unknown: {0}")]
    Unknown(Reason),
}

impl<T> Outcome<T> {
    pub(crate) fn new(verdict: Verdict, done: impl FnOnce() -> T) -> Self {
        match verdict {
            Verdict::Done => Self::Done(done()),
            Verdict::NotDelivered(reason) => Self::NotDelivered(reason),
            Verdict::Unknown(reason) => Self::Unknown(reason),
        }
    }

    /// Whether it is `Done`.
    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done(_))
    }

    /// Why it is not `Done`.
    pub fn reason(&self) -> Option<Reason> {
        match *self {
            Self::Done(_) => None,
            Self::NotDelivered(reason) | Self::Unknown(reason) => Some(reason),
        }
    }

    /// Changes the reply, if there is one.
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Outcome<U> {
        match self {
            Self::Done(reply) => Outcome::Done(change(reply)),
            Self::NotDelivered(reason) => Outcome::NotDelivered(reason),
            Self::Unknown(reason) => Outcome::Unknown(reason),
        }
    }

    /// The same as a `Result`, for use with `?`.
    pub fn into_result(self) -> Result<T, Failure> {
        match self {
            Self::Done(reply) => Ok(reply),
            Self::NotDelivered(reason) => Err(Failure::NotDelivered(reason)),
            Self::Unknown(reason) => Err(Failure::Unknown(reason)),
        }
    }
}

impl<T> fmt::Display for Outcome<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Done(_) => f.write_str("done"),
            Self::NotDelivered(reason) => Failure::NotDelivered(reason).fmt(f),
            Self::Unknown(reason) => Failure::Unknown(reason).fmt(f),
        }
    }
}

/// The outcomes of a [`Batch`](crate::Batch), in the order of its messages.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "the messages may not have been delivered"]
pub struct Outcomes {
    len: usize,
    /// The runs of messages that are not done, in order.
    failures: Vec<(Range<usize>, Verdict)>,
}

impl Outcomes {
    pub(crate) fn new(len: usize, mut failures: Vec<(Range<usize>, Verdict)>) -> Self {
        failures.retain(|(indices, _)| indices.start < len);
        failures.sort_unstable_by_key(|(indices, _)| indices.start);
        Self { len, failures }
    }

    /// Whether every message is `Done`.
    pub fn all_done(&self) -> bool {
        self.failures.is_empty()
    }

    /// Each message's outcome.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Outcome> {
        (0..self.len).map(|index| {
            let next = self.failures.partition_point(|(indices, _)| indices.end <= index);
            let failure = self.failures.get(next).filter(|(indices, _)| indices.contains(&index));
            Outcome::new(failure.map_or(Verdict::Done, |&(_, verdict)| verdict), || ())
        })
    }
}
