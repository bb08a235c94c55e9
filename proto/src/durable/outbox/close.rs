//! Telling a receiver that a stream has been dropped.

use alloc::string::String;
use alloc::vec::Vec;

use super::{INITIAL_BACKOFF, MAX_BACKOFF};
use crate::Time;
use crate::durable::wire::Request;
use crate::durable::{Output, StreamId};

/// How many times a `Close` is sent before the sender gives up.
const MAX_ATTEMPTS: u32 = 12;

/// A stream that has been dropped, and whose receiver may not know. The outbox keeps it in memory
/// until a `Close` gets a response, or has failed `MAX_ATTEMPTS` times.
pub(super) struct PendingClose {
    address: String,
    attempts: u32,
    /// When to try next, or `None` while a call is in flight.
    retry_at: Option<Time>,
}

impl PendingClose {
    pub(super) fn new(address: String) -> Self {
        Self { address, attempts: 0, retry_at: Some(Time(0)) }
    }

    pub(super) fn on_response(&mut self, now: Time, has_succeeded: bool) {
        if self.retry_at.is_none() {
            self.attempts = if has_succeeded { MAX_ATTEMPTS } else { self.attempts + 1 };
            self.retry_at = Some(now + INITIAL_BACKOFF.backed_off(self.attempts, MAX_BACKOFF));
        }
    }

    /// Sends a `Close` if one is due. Returns when to call this again, or `None` if it is finished.
    pub(super) fn emit(
        &mut self,
        now: Time,
        id: StreamId,
        output: &mut impl Output,
    ) -> Option<Time> {
        if self.retry_at.is_some_and(|at| at <= now) && self.attempts < MAX_ATTEMPTS {
            let mut request = Vec::new();
            Request::Close.encode(id, &mut request);
            output.cancel_calls(id);
            let sent = output.call(id, &self.address, &request);
            self.retry_at = sent.err().map(|_| now + INITIAL_BACKOFF);
        }
        (self.attempts < MAX_ATTEMPTS).then(|| self.retry_at.unwrap_or(Time::NEVER))
    }
}
