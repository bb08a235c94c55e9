//! How a responder answers chunks: Shankar's figure 8, with rules 3 and 6 to 10.

use super::Responder;
use super::connection::{Connection, Phase};
use crate::context::Cx;
use crate::link::{LinkIndex, Links};
use crate::sabotage::flawed;
use crate::trace::{TraceId, trace};
use crate::wire::{Chunk, Envelope, Head, Quiet, Request};
use crate::{Admission, Identity, Reason, ResponderIncarnation, Span};

/// A chunk, and the link that brought it.
struct IncomingChunk<'a, 'b> {
    links: &'a mut Links,
    link: LinkIndex,
    chunk: &'a Chunk<'b>,
}

impl IncomingChunk<'_, '_> {
    fn trace_id(&self) -> TraceId {
        TraceId::new(self.chunk.initiator, self.chunk.number)
    }

    fn answer(&mut self, cx: &mut Cx<'_>, head: Head<'static>) {
        let Chunk { initiator, number, .. } = *self.chunk;
        self.links.answer(cx, self.link, Envelope { initiator, number, head });
    }
}

impl Responder {
    /// Handles a chunk from an initiator.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        chunk: &Chunk<'_>,
    ) {
        let mut incoming = IncomingChunk { links, link, chunk };
        let live = self.by_id.get(&chunk.initiator).copied();
        let known = live.map(|index| (index, &self.connections[index])).and_then(|(index, it)| {
            (it.identity().number == chunk.number && Some(it.responder()) == chunk.head.responder())
                .then_some((index, it.phase()))
        });
        match (chunk.head, known) {
            (Head::Cr(request), _) => self.on_request(cx, &mut incoming, &request, live),
            (Head::CrrAck { .. }, Some((index, Phase::HalfOpen))) => {
                self.open(index, Phase::Verified);
                self.receive_body(cx, &mut incoming, index);
            }
            (Head::Data { .. }, Some((index, Phase::Admitted))) => {
                self.connections[index].confirm();
                self.receive_body(cx, &mut incoming, index);
            }
            (Head::CrrAck { .. }, Some((index, Phase::Verified)))
            | (Head::Data { .. }, Some((index, Phase::Verified | Phase::Confirmed))) => {
                self.receive_body(cx, &mut incoming, index);
            }
            (Head::CrrAck { responder } | Head::Data { responder }, None) => {
                trace!("connection reset", conn = incoming.trace_id());
                cx.counters.resets_sent += 1;
                incoming.answer(cx, Head::Reset { responder, quiet: self.quiet(cx, chunk) });
            }
            (Head::Dr { responder, confirm }, _) => {
                if let Some((index, _)) = known {
                    self.remove(cx, incoming.links, index);
                }
                if confirm {
                    incoming.answer(cx, Head::DrAck { responder });
                }
            }
            _ => cx.counters.dropped_stale += 1,
        }
    }

    /// Handles CR. `live` is the connection that the same initiator id has already, if any.
    fn on_request(
        &mut self,
        cx: &mut Cx<'_>,
        incoming: &mut IncomingChunk<'_, '_>,
        request: &Request<'_>,
        live: Option<usize>,
    ) {
        let Chunk { initiator, number, .. } = *incoming.chunk;
        let identity = Identity { initiator, number, stamp: request.stamp };
        let by_clock = cx.params.admission == Admission::Clock;
        if by_clock && request.stamp > self.high && !flawed!(cx.params, AnswerAboveHigh) {
            // No answer could be final: after a restart, `low` would lie below this stamp.
            cx.counters.dropped_clock_skew += 1;
            self.clock_skew = Some((incoming.links[incoming.link].remote(), request.stamp));
            return;
        }
        if let Some(reason) = request.terms.mismatch(cx.params) {
            return self.refuse(cx, incoming, reason);
        }
        let mut reused = None;
        if let Some(index) = live {
            let old = &self.connections[index];
            if old.identity() == identity {
                return self.answer_request(cx, incoming, index);
            }
            if !old.is_superseded_by(cx.params, number, request.stamp) {
                return cx.counters.dropped_stale += 1;
            }
            reused =
                Some(old.responder()).filter(|_| flawed!(cx.params, ReuseResponderIncarnation));
            self.remove(cx, incoming.links, index);
        }

        let is_draining = self.is_draining_for(cx, incoming.links, incoming.link, initiator);
        // Rule 15: a cold id has sent no data, so it can wait for the next run.
        if is_draining && request.node.is_none() {
            return incoming.links.defer_request(incoming.link);
        }
        self.cache.expire(cx);
        let addressed = request.node == Some(self.node) || flawed!(cx.params, IgnoreAddressee);
        let admitted = self.cache.admit(cx, identity) && addressed;
        if self.connections.len() >= cx.params.max_connections {
            return self.refuse(cx, incoming, Reason::Busy);
        }
        // An admitted connection refuses message by message, which keeps its id warm.
        if !admitted && cx.now >= self.grace_ends && !self.listeners.serves(request.service) {
            return self.refuse(cx, incoming, Reason::NoService);
        }
        trace!(
            "connection requested",
            conn = incoming.trace_id(),
            peer = incoming.links[incoming.link].remote(),
            service = request.service,
        );
        let responder = reused.unwrap_or_else(|| self.next_incarnation());
        let index = self
            .connections
            .insert(Connection::new(cx, incoming.link, identity, responder, request).into());
        if is_draining {
            self.connections[index].start_draining(cx.now);
        }
        self.by_id.insert(initiator, index);
        incoming.links.retain(incoming.link);
        if admitted {
            cx.counters.cache_hits += 1;
            self.open(index, Phase::Admitted);
        } else {
            cx.counters.cache_misses += 1;
        }
        self.answer_request(cx, incoming, index);
    }

    /// Answers a request, new or repeated, of the incarnation that connection `index` has.
    fn answer_request(
        &mut self,
        cx: &mut Cx<'_>,
        incoming: &mut IncomingChunk<'_, '_>,
        index: usize,
    ) {
        let connection = &mut self.connections[index];
        match connection.phase() {
            Phase::HalfOpen => {
                connection.on_request(cx.now);
                let (responder, mut admission) = (connection.responder(), cx.params.admission);
                // Until clocks pass the last run's `high`, a first flight could only be put in
                // doubt.
                if admission == Admission::Clock
                    && connection.identity().stamp <= self.cache.floor_stamp()
                {
                    admission = Admission::Handshake;
                }
                let quiet = self.quiet(cx, incoming.chunk);
                incoming.answer(cx, Head::Crr { responder, admission, quiet });
                self.dirty.push(index);
            }
            // Rule 7: the handshake has voided this first flight, so its messages have been sent
            // again or given up.
            Phase::Verified if !flawed!(cx.params, KeepFirstFlight) => {
                cx.counters.dropped_stale += 1
            }
            Phase::Verified | Phase::Admitted | Phase::Confirmed => {
                self.receive_body(cx, incoming, index)
            }
        }
    }

    fn refuse(&mut self, cx: &mut Cx<'_>, incoming: &mut IncomingChunk<'_, '_>, reason: Reason) {
        trace!("connection refused", conn = incoming.trace_id(), reason = reason);
        cx.counters.refusals_sent += 1;
        incoming.answer(cx, Head::Rej { reason, quiet: self.quiet(cx, incoming.chunk) });
    }

    fn open(&mut self, index: usize, phase: Phase) {
        let connection = &mut self.connections[index];
        connection.open(phase, self.cache.take(connection.identity()));
    }

    /// Gives a chunk's acknowledgement and segment to its connection.
    fn receive_body(
        &mut self,
        cx: &mut Cx<'_>,
        incoming: &mut IncomingChunk<'_, '_>,
        index: usize,
    ) {
        let connection = &mut self.connections[index];
        connection.receive(
            cx,
            incoming.links[connection.link()].congestion_mut(),
            &incoming.chunk.body,
        );
        self.dirty.push(index);
    }

    fn next_incarnation(&mut self) -> ResponderIncarnation {
        self.incarnation.0 = self.incarnation.0.wrapping_add(1);
        self.incarnation
    }

    /// The node id and quiet time for an answer to the chunk's initiator.
    fn quiet(&self, cx: &Cx<'_>, &Chunk { initiator, number, .. }: &Chunk<'_>) -> Quiet {
        let connection = self.by_id.get(&initiator).map(|&index| &self.connections[index]);
        let is_open = connection.is_some_and(|connection| connection.phase() != Phase::HalfOpen);
        let time = if is_open { Span::ZERO } else { self.cache.quiet_time(cx, initiator, number) };
        Quiet { node: self.node, time }
    }
}
