//! One attachment of a listener: its greeting, its streams, and the offers in its ring.

use alloc::collections::BTreeSet;
use alloc::string::String;

use super::log::{IncomingState, ListenerIdentity};
use crate::collections::{RunList, RunValue};
use crate::durable::StreamId;

/// A message that has been written to a listener's ring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Offered {
    /// Zero if the offer is void.
    pub(super) stream: StreamId,
    pub(super) sequence: u64,
}

impl RunValue for Offered {
    fn step(self, steps: u64) -> Self {
        Self { sequence: self.sequence.wrapping_add(steps), ..self }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// The listener has not finished its greeting, and is offered nothing.
    #[default]
    Greeting,
    Ready,
    /// The listener will take no more messages, but may still settle those that it has.
    Stopped,
}

/// What the inbox knows of one attachment. A listener that attaches again gets a new one.
#[derive(Default)]
pub(super) struct Attachment {
    service: String,
    /// `None` until the first greeting.
    identity: Option<ListenerIdentity>,
    phase: Phase,
    streams: BTreeSet<StreamId>,
    /// The streams that wait for room in the listener's ring.
    blocked: BTreeSet<StreamId>,
    /// The offers that the listener has not taken, by their index among all its offers.
    offers: RunList<Offered>,
    /// How many offers the listener has taken.
    taken: u64,
}

impl Attachment {
    pub(super) fn new(service: &str) -> Self {
        Self { service: service.into(), ..Self::default() }
    }

    pub(super) fn identity(&self) -> Option<ListenerIdentity> {
        self.identity
    }

    pub(super) fn is_ready(&self) -> bool {
        self.phase == Phase::Ready
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    /// Whether the listener could be given a stream for `service` now.
    pub(super) fn serves(&self, service: &str) -> bool {
        self.is_ready() && self.service == service
    }

    /// Whether the stream's messages were last handed over to this listener.
    #[inline]
    pub(super) fn is_holder_of(&self, state: &IncomingState) -> bool {
        self.identity.is_some()
            && state.holder == self.identity
            && state.origin.service == self.service
    }

    pub(super) fn stream_count(&self) -> usize {
        self.streams.len()
    }

    /// Returns whether the stream is new to this attachment.
    pub(super) fn add_stream(&mut self, stream: StreamId) -> bool {
        self.streams.insert(stream)
    }

    pub(super) fn remove_stream(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
    }

    /// Notes that a stream waits for room in the ring.
    pub(super) fn block(&mut self, stream: StreamId) {
        self.blocked.insert(stream);
    }

    /// Moves the streams that waited for room to `active`.
    pub(super) fn unblock_into(&mut self, active: &mut BTreeSet<StreamId>) {
        active.append(&mut self.blocked);
    }

    #[inline]
    pub(super) fn record_offer(&mut self, stream: StreamId, sequence: u64) {
        let index = self.offers.back().map_or(self.taken, |last| last.numbers.end);
        self.offers.push(index..index + 1, Offered { stream, sequence });
    }

    /// Removes the first run of offers that `cursor` has passed, and returns the run's last offer.
    pub(super) fn pop_taken(&mut self, cursor: u64) -> Option<Offered> {
        let run = self.offers.take_first_in(&(0..cursor))?;
        self.taken = run.numbers.end;
        Some(run.value.step(run.len() - 1))
    }

    /// Starts a greeting, which voids the offers that are still in the ring. Returns false, and
    /// does nothing, if the attachment is stopped or belongs to another listener.
    pub(super) fn start_greeting(&mut self, identity: ListenerIdentity) -> bool {
        let is_valid = *self.identity.get_or_insert(identity) == identity && !self.is_stopped();
        if is_valid {
            self.phase = Phase::Greeting;
            self.offers.values_mut().for_each(|offer| offer.stream = 0);
        }
        is_valid
    }

    /// Ends a greeting and returns who made it, or `None` if none was under way.
    pub(super) fn finish_greeting(&mut self) -> Option<ListenerIdentity> {
        let identity = self.identity.filter(|_| self.phase == Phase::Greeting)?;
        self.phase = Phase::Ready;
        Some(identity)
    }

    /// Makes no more offers, and returns the streams that the attachment had.
    pub(super) fn stop(&mut self) -> BTreeSet<StreamId> {
        (self.phase, self.offers) = (Phase::Stopped, RunList::default());
        core::mem::take(&mut self.streams)
    }
}
