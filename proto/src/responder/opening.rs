//! How a responder answers chunks: Shankar's figure 8, with rules 3 and 6 to 10.

use super::Responder;
use super::connection::{Connection, Phase};
use super::leaving::Standing;
use crate::context::Cx;
use crate::link::{LinkIndex, Links};
use crate::sabotage::flawed;
use crate::wire::{Chunk, Envelope, Head, Quiet, Request};
use crate::{Admission, Identity, Reason, ResponderIncarnation, Span};

/// A chunk, and the link that brought it.
struct Arrival<'a, 'b> {
    links: &'a mut Links,
    link: LinkIndex,
    chunk: &'a Chunk<'b>,
}

impl Arrival<'_, '_> {
    fn answer(&mut self, cx: &mut Cx<'_>, head: Head<'static>) {
        let Chunk { initiator, number, .. } = *self.chunk;
        self.links.answer(cx, self.link, Envelope { initiator, number, head });
    }
}

impl Responder {
    pub(crate) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        chunk: &Chunk<'_>,
    ) {
        let mut arrival = Arrival { links, link, chunk };
        let live = self.by_id.get(&chunk.initiator).copied();
        let known = live.map(|index| (index, &self.connections[index])).and_then(|(index, it)| {
            (it.number == chunk.number && Some(it.responder) == chunk.head.responder())
                .then_some((index, it.phase))
        });
        match (chunk.head, known) {
            (Head::Cr(request), _) => self.request(cx, &mut arrival, &request, live),
            (Head::CrrAck { .. }, Some((index, Phase::HalfOpen))) => {
                self.open(index, Phase::Verified);
                self.carry(cx, &mut arrival, index);
            }
            (Head::Data { .. }, Some((index, Phase::Admitted))) => {
                self.connections[index].phase = Phase::Confirmed;
                self.carry(cx, &mut arrival, index);
            }
            (Head::CrrAck { .. }, Some((index, Phase::Verified)))
            | (Head::Data { .. }, Some((index, Phase::Verified | Phase::Confirmed))) => {
                self.carry(cx, &mut arrival, index);
            }
            (Head::CrrAck { responder } | Head::Data { responder }, None) => {
                cx.counters.resets_sent += 1;
                arrival.answer(cx, Head::Reset { responder, quiet: self.quiet(cx, chunk) });
            }
            (Head::Dr { responder, confirm }, _) => {
                if let Some((index, _)) = known {
                    self.remove(cx, arrival.links, index);
                }
                if confirm {
                    arrival.answer(cx, Head::DrAck { responder });
                }
            }
            _ => cx.counters.dropped_stale += 1,
        }
    }

    fn request(
        &mut self,
        cx: &mut Cx<'_>,
        arrival: &mut Arrival<'_, '_>,
        request: &Request<'_>,
        live: Option<usize>,
    ) {
        let Chunk { initiator, number, .. } = *arrival.chunk;
        let by_clock = cx.params.admission == Admission::Clock;
        if by_clock && request.stamp > self.high && !flawed!(cx.params, AnswerAboveHigh) {
            // No answer could be final: after a restart, `low` would lie below this stamp.
            cx.counters.dropped_clock_skew += 1;
            self.skewed = Some((arrival.links[arrival.link].remote(), request.stamp));
            return;
        }
        if let Some(reason) = request.terms.mismatch(cx.params) {
            return self.refuse(cx, arrival, reason);
        }
        let mut reused = None;
        if let Some(index) = live {
            let old = &self.connections[index];
            if (old.number, old.stamp) == (number, request.stamp) {
                return self.repeat(cx, arrival, index);
            }
            if !old.yields_to(cx.params, number, request.stamp) {
                return cx.counters.dropped_stale += 1;
            }
            reused = Some(old.responder).filter(|_| flawed!(cx.params, ReuseResponderIncarnation));
            self.remove(cx, arrival.links, index);
        }

        let turns_away = self.turns_away(cx, arrival.links, arrival.link, initiator);
        // Rule 15: a cold id has sent no data, so it can wait for the next run.
        if turns_away && request.node.is_none() {
            return arrival.links.defer_request(arrival.link);
        }
        self.cache.expire(cx);
        let addressed = request.node == Some(self.node) || flawed!(cx.params, IgnoreAddressee);
        let admitted =
            self.cache.admit(cx, Identity { initiator, number, stamp: request.stamp }) && addressed;
        if self.connections.len() >= cx.params.max_connections {
            return self.refuse(cx, arrival, Reason::Busy);
        }
        // An admitted connection refuses message by message, which keeps its id warm.
        if !admitted && cx.now >= self.grace_ends && !self.listeners.serves(request.service) {
            return self.refuse(cx, arrival, Reason::NoService);
        }
        let responder = reused.unwrap_or_else(|| self.next_incarnation());
        let index = self.connections.insert(
            Connection::new(cx, arrival.link, (initiator, number, responder), request).into(),
        );
        if turns_away {
            self.connections[index].standing = Standing::Frozen(cx.now);
        }
        self.by_id.insert(initiator, index);
        arrival.links.retain(arrival.link);
        if admitted {
            cx.counters.cache_hits += 1;
            self.open(index, Phase::Admitted);
        } else {
            cx.counters.cache_misses += 1;
        }
        self.repeat(cx, arrival, index);
    }

    /// Answers a request of the incarnation that the responder has.
    fn repeat(&mut self, cx: &mut Cx<'_>, arrival: &mut Arrival<'_, '_>, index: usize) {
        let connection = &mut self.connections[index];
        match connection.phase {
            Phase::HalfOpen => {
                connection.heard = cx.now;
                let (responder, mut admission) = (connection.responder, cx.params.admission);
                // Until clocks pass the last run's `high`, a first flight could only be put in
                // doubt.
                if admission == Admission::Clock && connection.stamp <= self.cache.floor.low {
                    admission = Admission::Handshake;
                }
                let quiet = self.quiet(cx, arrival.chunk);
                arrival.answer(cx, Head::Crr { responder, admission, quiet });
                self.dirty.push(index);
            }
            // Rule 7: this data has been numbered afresh, or given up.
            Phase::Verified if !flawed!(cx.params, KeepFirstFlight) => {
                cx.counters.dropped_stale += 1
            }
            Phase::Verified | Phase::Admitted | Phase::Confirmed => self.carry(cx, arrival, index),
        }
    }

    fn refuse(&mut self, cx: &mut Cx<'_>, arrival: &mut Arrival<'_, '_>, reason: Reason) {
        cx.counters.refusals_sent += 1;
        arrival.answer(cx, Head::Rej { reason, quiet: self.quiet(cx, arrival.chunk) });
    }

    fn open(&mut self, index: usize, phase: Phase) {
        let connection = &mut self.connections[index];
        connection.phase = phase;
        connection.entry =
            Some(self.cache.take(connection.initiator, connection.number, connection.stamp));
    }

    fn carry(&mut self, cx: &mut Cx<'_>, arrival: &mut Arrival<'_, '_>, index: usize) {
        let connection = &mut self.connections[index];
        connection.receive(
            cx,
            arrival.links[connection.link].congestion_mut(),
            &arrival.chunk.body,
        );
        self.dirty.push(index);
    }

    fn next_incarnation(&mut self) -> ResponderIncarnation {
        self.incarnation.0 = self.incarnation.0.wrapping_add(1);
        self.incarnation
    }

    fn quiet(&self, cx: &Cx<'_>, &Chunk { initiator, number, .. }: &Chunk<'_>) -> Quiet {
        let connection = self.by_id.get(&initiator).map(|&index| &self.connections[index]);
        let is_open = connection.is_some_and(|connection| connection.phase != Phase::HalfOpen);
        let time = if is_open { Span::ZERO } else { self.cache.quiet_time(cx, initiator, number) };
        Quiet { node: self.node, time }
    }
}
