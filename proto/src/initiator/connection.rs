//! One incarnation of an initiator: Shankar's figure 7, with rules 5, 8, 12 and 13.

use super::outbox::Outbox;
use crate::context::Cx;
use crate::link::{CongestionState, LinkIndex, Sendable};
use crate::sabotage::flawed;
use crate::trace::trace;
use crate::window::{Duplex, OutgoingChunk};
use crate::wire::{Chunk, Envelope, Head, Quiet, Request, Terms, Writer};
use crate::{Admission, Full, Identity, NodeId, Reason, ResponderIncarnation, Span, Time};

/// The state of an outgoing connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    /// The request is unanswered. Every chunk starts with CR.
    Opening,
    /// CRR has come. Every chunk starts with CRRACK until the responder sends data.
    Handshaking(ResponderIncarnation),
    /// The responder is known to be open.
    Open(ResponderIncarnation),
    /// The responder has refused or reset the connection. What arrived before that is yet to be
    /// read.
    Ended { refusal: Option<Reason>, proof: QuietTimeProof },
}

/// What an answer's quiet time proves (rule 12).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct QuietTimeProof {
    /// For how long before the answer the responder handed over nothing from this initiator, less
    /// the drift margin.
    quiet: Span,
    /// When the answer arrived.
    answered_at: Time,
    /// Why the responder lost track of the connection, if it is known not to have restarted.
    cause: Option<Reason>,
}

impl QuietTimeProof {
    /// The proof for a responder that has fallen silent, which covers no message.
    fn unreachable() -> Self {
        Self { cause: Some(Reason::Unreachable), ..Self::default() }
    }

    /// The reason to report for the messages that the proof does not cover.
    pub(super) fn unknown_reason(self) -> Reason {
        self.cause.unwrap_or(Reason::PeerRestarted)
    }

    /// Whether a message that was first sent at `first_sent` is sure not to have been handed over.
    pub(super) fn covers(self, first_sent: Time) -> bool {
        self.quiet > self.answered_at - first_sent
    }
}

/// One outgoing connection: its handshake, its windows and its probes. Its sender owns it, and
/// lends it the outbox at each call.
#[derive(Clone, Debug, Hash)]
pub(super) struct Connection {
    identity: Identity,
    link: LinkIndex,
    phase: Phase,
    /// The node to which messages are transmitted. A cold id has none until the responder answers.
    node: Option<NodeId>,
    /// When the request began, or when the responder first answered.
    started_at: Time,
    /// Whether `node` accepts data in a first flight.
    accepts_first_flight: bool,
    /// Whether the responder is shutting down, and so drops every segment on purpose (rule 15).
    is_peer_draining: bool,
    duplex: Duplex,
    /// Whether any message was unsettled when the connection was last advanced.
    busy: bool,
    /// When replies last waited for the application to make room: `Time::NEVER` while they do.
    unread_until: Option<Time>,
    /// The start of the present silence: the last chunk received, or when the connection became
    /// busy.
    last_received: Time,
    /// When either stream last moved.
    last_progress: Time,
    /// When the last probe was sent, or the last progress was made.
    last_probe_at: Time,
    /// How many probes have been sent since the last progress.
    probe_count: u32,
    probe_due: bool,
}

impl Connection {
    /// Starts a request. `node` is the node that a warm id expects at this address.
    pub(super) fn new(
        cx: &Cx<'_>,
        identity: Identity,
        link: LinkIndex,
        node: Option<NodeId>,
    ) -> Self {
        let mut this = Self {
            identity,
            link,
            phase: Phase::Opening,
            node,
            started_at: cx.now,
            accepts_first_flight: false,
            is_peer_draining: false,
            duplex: Duplex::new(cx.params, identity.trace_id()),
            busy: true,
            unread_until: None,
            last_received: cx.now,
            last_progress: cx.now,
            last_probe_at: cx.now,
            probe_count: 0,
            probe_due: false,
        };
        this.probe_due = !this.carries_data(cx);
        this
    }

    #[inline]
    pub(super) fn identity(&self) -> Identity {
        self.identity
    }

    #[inline]
    pub(super) fn link(&self) -> LinkIndex {
        self.link
    }

    #[inline]
    pub(super) fn phase(&self) -> Phase {
        self.phase
    }

    #[inline]
    pub(super) fn duplex(&self) -> &Duplex {
        &self.duplex
    }

    #[inline]
    pub(super) fn duplex_mut(&mut self) -> &mut Duplex {
        &mut self.duplex
    }

    /// Whether any message was unsettled when the connection was last advanced.
    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.busy
    }

    /// When either stream last moved.
    #[inline]
    pub(super) fn last_progress(&self) -> Time {
        self.last_progress
    }

    /// Whether the request is unanswered and carries no data.
    pub(super) fn is_cold_request(&self) -> bool {
        self.phase == Phase::Opening && self.node.is_none()
    }

    /// Whether the request is unanswered, and may carry data.
    pub(super) fn has_unanswered_first_flight(&self) -> bool {
        self.phase == Phase::Opening && self.node.is_some()
    }

    /// The node to which the id's next connection may send a first flight (rule 5).
    pub(super) fn warm_node(&self) -> Option<NodeId> {
        self.node.filter(|_| matches!(self.phase, Phase::Open(_)) && self.accepts_first_flight)
    }

    /// Makes a busy connection probe its responder at once.
    pub(super) fn request_probe(&mut self) {
        self.probe_due |= self.busy;
    }

    /// Ends a connection whose responder has fallen silent. What has arrived can still be read.
    pub(super) fn time_out(&mut self) {
        self.phase = Phase::Ended { refusal: None, proof: QuietTimeProof::unreachable() };
    }

    /// Rule 16: the responder is shutting down. A connection that was about to send its first data
    /// ends instead, so that the sender connects again, cold.
    pub(super) fn on_go_away(&mut self) {
        (self.accepts_first_flight, self.is_peer_draining) = (false, self.node.is_some());
        let is_opening =
            self.has_unanswered_first_flight() || matches!(self.phase, Phase::Handshaking(_));
        if is_opening && self.duplex.transmitted() == 0 {
            self.phase = Phase::Ended { refusal: None, proof: QuietTimeProof::default() };
        }
    }

    /// Rule 5: a cold id sends no data before the connection is open.
    fn carries_data(&self, cx: &Cx<'_>) -> bool {
        match self.phase {
            Phase::Opening => self.node.is_some() || flawed!(cx.params, ColdFirstFlight),
            Phase::Handshaking(_) | Phase::Open(_) => true,
            Phase::Ended { .. } => false,
        }
    }

    /// Whether a cold request has gone unanswered for too long for a shutdown to wait (rule 19). A
    /// peer that has announced a shutdown of its own gets less time.
    pub(super) fn is_peer_absent(&self, cx: &Cx<'_>, congestion: &CongestionState) -> bool {
        let timeout = match congestion.go_away() {
            Some(_) => cx.params.go_away_timeout(congestion.rtt().srtt()),
            None => cx.params.wait / 10,
        };
        self.is_cold_request() && cx.now >= self.started_at + timeout
    }

    pub(super) fn responder(&self) -> Option<ResponderIncarnation> {
        match self.phase {
            Phase::Handshaking(responder) | Phase::Open(responder) => Some(responder),
            Phase::Opening | Phase::Ended { .. } => None,
        }
    }

    /// Handles a chunk that bears this incarnation's number. Returns whether it was accepted.
    pub(super) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        outbox: &mut Outbox,
        chunk: &Chunk<'_>,
        uptime: Option<Span>,
    ) -> bool {
        let matches = chunk.head.responder() == self.responder();
        match (self.phase, chunk.head) {
            (Phase::Opening, Head::Crr { responder, admission, quiet }) => {
                self.restart_window(cx, congestion, outbox, self.proof(cx, quiet, uptime));
                self.set_node(cx, quiet.node, admission);
                (self.phase, self.is_peer_draining) = (Phase::Handshaking(responder), false);
            }
            (Phase::Opening, Head::CrAck { responder, admission, node }) => {
                trace!("connection open", conn = self.identity.trace_id());
                self.set_node(cx, node, admission);
                self.phase = Phase::Open(responder);
            }
            (Phase::Opening, Head::Rej { reason, quiet }) => {
                self.end(cx, Some(reason), quiet, uptime)
            }
            (Phase::Handshaking(_) | Phase::Open(_), Head::Rej { reason, quiet })
                if flawed!(cx.params, AcceptLateRefusal) =>
            {
                self.end(cx, Some(reason), quiet, uptime);
            }
            (Phase::Handshaking(_) | Phase::Open(_), Head::Reset { quiet, .. })
                if matches || flawed!(cx.params, AcceptAnyReset) =>
            {
                self.end(cx, None, quiet, uptime);
            }
            (Phase::Handshaking(responder), Head::Data { .. }) if matches => {
                trace!("connection open", conn = self.identity.trace_id());
                self.phase = Phase::Open(responder)
            }
            (Phase::Open(_), Head::Data { .. } | Head::CrAck { .. }) if matches => {}
            _ => return false,
        }
        self.last_received = cx.now;
        if matches!(self.phase, Phase::Open(_)) && self.duplex.receive(cx, congestion, &chunk.body)
        {
            self.note_progress(cx.now);
        }
        true
    }

    /// The 3-way handshake discards the first flight, so the safe messages are sent again in a new
    /// window (rule 7).
    fn restart_window(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        outbox: &mut Outbox,
        proof: QuietTimeProof,
    ) {
        if self.probe_count == 1 && self.duplex.transmitted() == 0 {
            congestion.sample_rtt(cx.now - self.last_probe_at);
        }
        outbox.restart(proof.unknown_reason(), |first_sent| proof.covers(first_sent));
        let fresh = Duplex::new(cx.params, self.identity.trace_id());
        core::mem::replace(&mut self.duplex, fresh).abandon(congestion);
        self.note_progress(cx.now);
    }

    fn set_node(&mut self, cx: &Cx<'_>, node: NodeId, admission: Admission) {
        (self.node, self.started_at) = (Some(node), cx.now);
        self.accepts_first_flight =
            admission != Admission::Handshake || flawed!(cx.params, WarmUnderHandshake);
    }

    fn end(&mut self, cx: &Cx<'_>, refusal: Option<Reason>, quiet: Quiet, uptime: Option<Span>) {
        match refusal {
            Some(reason) => {
                trace!("connection refused", conn = self.identity.trace_id(), reason = reason)
            }
            None => trace!("connection reset", conn = self.identity.trace_id()),
        }
        self.phase = Phase::Ended { refusal, proof: self.proof(cx, quiet, uptime) };
    }

    /// Works out what the quiet time in a CRR, REJ or reset proves.
    fn proof(
        &self,
        cx: &Cx<'_>,
        Quiet { node, time }: Quiet,
        uptime: Option<Span>,
    ) -> QuietTimeProof {
        let quiet = if flawed!(cx.params, NoQuietTime) {
            Span(u64::MAX)
        } else if self.node == Some(node) || flawed!(cx.params, TrustAnyNode) {
            time - cx.params.drift(time)
        } else {
            Span::ZERO
        };
        let is_open = self.responder().is_some();
        let is_same_run = self.node == Some(node)
            && match uptime {
                Some(uptime) => uptime + cx.params.drift(uptime) > cx.now - self.started_at,
                // A responder of an earlier release sends no uptime. If it keeps cache entries, it
                // gives no quiet time only when it remembers this very connection.
                None => is_open && self.accepts_first_flight && time == Span::ZERO,
            };
        // A responder drops an open connection when it cannot hear its initiator, cannot get
        // through to it, or has had no room for its replies for a whole wait.
        let is_recent = |until: Time| cx.now - until.min(cx.now) < cx.params.retry_cap();
        let cause = match is_open {
            true if self.unread_until.is_some_and(is_recent) => Reason::NotReading,
            true => Reason::Unreachable,
            false => Reason::PeerForgot,
        };
        QuietTimeProof { quiet, answered_at: cx.now, cause: is_same_run.then_some(cause) }
    }

    /// Notes whether replies are waiting for the application to make room for them.
    #[inline]
    pub(super) fn note_unread(&mut self, cx: &Cx<'_>, is_unread: bool) {
        if is_unread || self.unread_until == Some(Time::NEVER) {
            self.unread_until = Some(if is_unread { Time::NEVER } else { cx.now });
        }
    }

    fn note_progress(&mut self, now: Time) {
        (self.last_progress, self.last_probe_at, self.probe_count, self.probe_due) =
            (now, now, 0, false);
    }

    /// When the connection is given up (rule 13) or, if idle, dropped (rule 14).
    pub(super) fn expires(&self, cx: &Cx<'_>) -> Time {
        match self.busy {
            true if self.is_peer_draining => self.last_received + cx.params.wait,
            true => {
                (self.last_received + cx.params.wait).min(self.duplex.blocked_until(cx.params.wait))
            }
            false => self.last_received + cx.params.idle_time(cx.params.wait),
        }
    }

    /// When the next probe is due.
    fn probe_at(&self, cx: &Cx<'_>, congestion: &CongestionState, outbox: &Outbox) -> Time {
        if !self.busy || self.probe_due {
            return Time::NEVER;
        }
        // With segments in flight, or a listener at work, a probe only shows that the peer lives.
        let stuck = !self.carries_data(cx) || self.duplex.awaits_credit(outbox.stream().end());
        let least = if stuck { cx.params.reply_time } else { cx.params.wait / 200 };
        let (first, mut cap) = (congestion.rtt().pto().max(least), cx.params.retry_cap());
        if let Some(go_away) = congestion.go_away().filter(|_| self.phase == Phase::Opening) {
            cap = cap.min(go_away.retry_cap(cx.params, self.last_probe_at).max(first));
        }
        self.last_probe_at + first.backed_off(self.probe_count, cap)
    }

    /// Acts on the time, and on new messages in the outbox.
    pub(super) fn advance(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        outbox: &Outbox,
    ) {
        if outbox.is_busy() && !self.busy {
            self.last_received = cx.now;
            self.note_progress(cx.now);
        }
        // Rule 15: a responder that defers a cold request with a go-away is not silent.
        if self.node.is_none()
            && let Some(go_away) = congestion.go_away()
        {
            self.last_received = self.last_received.max(go_away.last_heard());
        }
        self.busy = outbox.is_busy();
        self.duplex.advance(cx, congestion, outbox.stream());
        self.probe_due =
            self.busy && (self.probe_due || self.probe_at(cx, congestion, outbox) <= cx.now);
    }

    /// What the connection has to send, and when to advance it next.
    pub(super) fn plan(
        &self,
        cx: &Cx<'_>,
        congestion: &CongestionState,
        outbox: &Outbox,
    ) -> (Sendable, Time) {
        if matches!(self.phase, Phase::Ended { .. }) {
            return (Sendable::default(), Time::NEVER);
        }
        let end = if self.carries_data(cx) { outbox.stream().end() } else { 0 };
        let mut sendable = self.duplex.sendable(cx, end);
        sendable.urgent |= self.probe_due;
        let deadline =
            self.duplex.deadline(cx, congestion, end).min(self.probe_at(cx, congestion, outbox));
        (sendable, deadline.min(self.expires(cx)))
    }

    /// Writes the next chunk.
    pub(super) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        outbox: &mut Outbox,
        service: &str,
        out: &mut Writer<'_>,
    ) -> Result<(), Full> {
        let Identity { initiator, number, stamp } = self.identity;
        let head = match self.phase {
            Phase::Opening => {
                Head::Cr(Request { node: self.node, stamp, terms: Terms::of(cx.params), service })
            }
            Phase::Handshaking(responder) => Head::CrrAck { responder },
            Phase::Open(responder) => Head::Data { responder },
            Phase::Ended { .. } => return Ok(()),
        };
        let stream = self.carries_data(cx).then_some(outbox.stream());
        let envelope = Envelope { initiator, number, head };
        self.duplex.write(
            cx,
            congestion,
            OutgoingChunk { envelope, stream, probe: self.probe_due },
            out,
        )?;
        outbox.mark_transmitted(cx.now, self.duplex.transmitted());
        if core::mem::take(&mut self.probe_due) {
            trace!("probe sent", conn = self.identity.trace_id(), phase = self.phase);
            cx.counters.probes_sent += 1;
            (self.last_probe_at, self.probe_count) = (cx.now, self.probe_count + 1);
        }
        Ok(())
    }
}
