//! One incarnation of an initiator: Shankar's figure 7, with rules 5, 8, 12 and 13.

use super::outbox::Outbox;
use crate::context::Cx;
use crate::link::{CongestionState, LinkIndex, Sendable};
use crate::sabotage::flawed;
use crate::window::{Duplex, OutgoingChunk};
use crate::wire::{Chunk, Envelope, Head, Quiet, Request, Terms, Writer};
use crate::{Admission, Full, Identity, NodeId, Reason, ResponderIncarnation, Span, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    /// CR heads every chunk.
    Opening,
    /// CRR has come. CRRACK heads every chunk until the responder is heard again.
    Handshaking(ResponderIncarnation),
    Open(ResponderIncarnation),
    /// The responder has refused or reset it. What arrived before that is yet to be read.
    Ended {
        refusal: Option<Reason>,
        assurance: Assurance,
    },
}

/// What an answer's quiet time proves (rule 12).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Assurance {
    quiet: Span,
    heard: Time,
    /// Why the responder lost track of the connection, if it is known not to have restarted.
    cause: Option<Reason>,
}

impl Assurance {
    /// For a responder that has fallen silent, and so vouches for nothing.
    pub(super) fn of_silence() -> Self {
        Self { cause: Some(Reason::Unreachable), ..Self::default() }
    }

    /// The reason for the messages that it does not cover.
    pub(super) fn doubt(self) -> Reason {
        self.cause.unwrap_or(Reason::PeerRestarted)
    }

    pub(super) fn covers(self, first_sent: Time) -> bool {
        self.quiet > self.heard - first_sent
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Connection {
    pub(super) identity: Identity,
    pub(super) link: LinkIndex,
    pub(super) phase: Phase,
    /// The node to which its messages are transmitted.
    pub(super) node: Option<NodeId>,
    /// When it began, or when its responder first answered.
    began: Time,
    /// Whether that node takes data in a first flight.
    pub(super) warms: bool,
    /// Whether its responder is stopping, and so drops every segment on purpose (rule 15).
    pub(super) is_frozen: bool,
    pub(super) duplex: Duplex,
    /// Whether it had anything unsettled when last advanced.
    pub(super) busy: bool,
    /// When replies last waited for the application to make room: `Time::NEVER` while they do.
    unread_until: Option<Time>,
    /// Silence counts from here.
    pub(super) heard: Time,
    /// When either stream last moved.
    pub(super) progress: Time,
    /// When the last probe went, how many have gone since progress, and whether one is due.
    probed: Time,
    probes: u32,
    pub(super) probe_due: bool,
}

impl Connection {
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
            began: cx.now,
            warms: false,
            is_frozen: false,
            duplex: Duplex::new(cx.params),
            busy: true,
            unread_until: None,
            heard: cx.now,
            progress: cx.now,
            probed: cx.now,
            probes: 0,
            probe_due: false,
        };
        this.probe_due = !this.carries_data(cx);
        this
    }

    /// Rule 5: a cold id sends no data before the connection is open.
    fn carries_data(&self, cx: &Cx<'_>) -> bool {
        match self.phase {
            Phase::Opening => self.node.is_some() || flawed!(cx.params, ColdFirstFlight),
            Phase::Handshaking(_) | Phase::Open(_) => true,
            Phase::Ended { .. } => false,
        }
    }

    /// Whether its request, which carries no data, has gone unanswered for too long for a shutdown
    /// to wait. A peer that has announced a shutdown of its own gets less time.
    pub(super) fn is_peer_absent(&self, cx: &Cx<'_>, congestion: &CongestionState) -> bool {
        let timeout = match congestion.go_away() {
            Some(_) => cx.params.go_away_timeout(congestion.rtt().srtt()),
            None => cx.params.wait / 10,
        };
        self.phase == Phase::Opening && self.node.is_none() && cx.now >= self.began + timeout
    }

    pub(super) fn responder(&self) -> Option<ResponderIncarnation> {
        match self.phase {
            Phase::Handshaking(responder) | Phase::Open(responder) => Some(responder),
            Phase::Opening | Phase::Ended { .. } => None,
        }
    }

    /// Returns whether the chunk, which bears this incarnation's number, was heeded.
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
                self.prove(cx, congestion, outbox, self.assurance(cx, quiet, uptime));
                self.learn(cx, quiet.node, admission);
                (self.phase, self.is_frozen) = (Phase::Handshaking(responder), false);
            }
            (Phase::Opening, Head::CrAck { responder, admission, node }) => {
                self.learn(cx, node, admission);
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
                self.phase = Phase::Open(responder)
            }
            (Phase::Open(_), Head::Data { .. } | Head::CrAck { .. }) if matches => {}
            _ => return false,
        }
        self.heard = cx.now;
        if matches!(self.phase, Phase::Open(_)) && self.duplex.receive(cx, congestion, &chunk.body)
        {
            self.note_progress(cx.now);
        }
        true
    }

    /// The 3-way handshake discards the first flight, so what is safe is numbered afresh (rule 7).
    fn prove(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        outbox: &mut Outbox,
        assurance: Assurance,
    ) {
        if self.probes == 1 && self.duplex.transmitted() == 0 {
            congestion.sample_rtt(cx.now - self.probed);
        }
        outbox.restart(assurance.doubt(), |first_sent| assurance.covers(first_sent));
        core::mem::replace(&mut self.duplex, Duplex::new(cx.params)).abandon(congestion);
        self.note_progress(cx.now);
    }

    fn learn(&mut self, cx: &Cx<'_>, node: NodeId, admission: Admission) {
        (self.node, self.began) = (Some(node), cx.now);
        self.warms = admission != Admission::Handshake || flawed!(cx.params, WarmUnderHandshake);
    }

    fn end(&mut self, cx: &Cx<'_>, refusal: Option<Reason>, quiet: Quiet, uptime: Option<Span>) {
        self.phase = Phase::Ended { refusal, assurance: self.assurance(cx, quiet, uptime) };
    }

    fn assurance(
        &self,
        cx: &Cx<'_>,
        Quiet { node, time }: Quiet,
        uptime: Option<Span>,
    ) -> Assurance {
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
                Some(uptime) => uptime + cx.params.drift(uptime) > cx.now - self.began,
                // A responder of an earlier release sends no uptime. If it keeps cache entries, it
                // gives no quiet time only when it remembers this very connection.
                None => is_open && self.warms && time == Span::ZERO,
            };
        // A responder drops an open connection when it cannot hear its initiator, cannot get
        // through to it, or has had no room for its replies for a whole wait.
        let is_recent = |until: Time| cx.now - until.min(cx.now) < cx.params.retry_cap();
        let cause = match is_open {
            true if self.unread_until.is_some_and(is_recent) => Reason::NotReading,
            true => Reason::Unreachable,
            false => Reason::PeerForgot,
        };
        Assurance { quiet, heard: cx.now, cause: is_same_run.then_some(cause) }
    }

    /// Notes whether replies are waiting for the application to make room for them.
    #[inline]
    pub(super) fn note_unread(&mut self, cx: &Cx<'_>, is_unread: bool) {
        if is_unread || self.unread_until == Some(Time::NEVER) {
            self.unread_until = Some(if is_unread { Time::NEVER } else { cx.now });
        }
    }

    fn note_progress(&mut self, now: Time) {
        (self.progress, self.probed, self.probes, self.probe_due) = (now, now, 0, false);
    }

    /// When it is given up (rule 13) or, if idle, dropped (rule 14).
    pub(super) fn expires(&self, cx: &Cx<'_>) -> Time {
        match self.busy {
            true if self.is_frozen => self.heard + cx.params.wait,
            true => (self.heard + cx.params.wait).min(self.duplex.blocked_until(cx.params.wait)),
            false => self.heard + cx.params.idle_time(cx.params.wait),
        }
    }

    fn probe_at(&self, cx: &Cx<'_>, congestion: &CongestionState, outbox: &Outbox) -> Time {
        if !self.busy || self.probe_due {
            return Time::NEVER;
        }
        // With segments in flight, or a listener at work, a probe only shows that the peer lives.
        let stuck = !self.carries_data(cx) || self.duplex.awaits_credit(outbox.stream.end());
        let least = if stuck { cx.params.reply_time } else { cx.params.wait / 200 };
        let (first, mut cap) = (congestion.rtt().pto().max(least), cx.params.retry_cap());
        if let Some(go_away) = congestion.go_away().filter(|_| self.phase == Phase::Opening) {
            cap = cap.min(go_away.retry_cap(cx.params, self.probed).max(first));
        }
        self.probed + first.backed_off(self.probes, cap)
    }

    pub(super) fn advance(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        outbox: &Outbox,
    ) {
        if outbox.is_busy() && !self.busy {
            self.heard = cx.now;
            self.note_progress(cx.now);
        }
        // Rule 15: a responder that puts a cold id off is not silent.
        if self.node.is_none()
            && let Some(go_away) = congestion.go_away()
        {
            self.heard = self.heard.max(go_away.last_heard());
        }
        self.busy = outbox.is_busy();
        self.duplex.advance(cx, congestion, &outbox.stream);
        self.probe_due =
            self.busy && (self.probe_due || self.probe_at(cx, congestion, outbox) <= cx.now);
    }

    /// What it has to send, and when it next needs attention.
    pub(super) fn plan(
        &self,
        cx: &Cx<'_>,
        congestion: &CongestionState,
        outbox: &Outbox,
    ) -> (Sendable, Time) {
        if matches!(self.phase, Phase::Ended { .. }) {
            return (Sendable::default(), Time::NEVER);
        }
        let end = if self.carries_data(cx) { outbox.stream.end() } else { 0 };
        let mut sendable = self.duplex.sendable(cx, end);
        sendable.urgent |= self.probe_due;
        let deadline =
            self.duplex.deadline(cx, congestion, end).min(self.probe_at(cx, congestion, outbox));
        (sendable, deadline.min(self.expires(cx)))
    }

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
        let stream = self.carries_data(cx).then_some(&outbox.stream);
        let envelope = Envelope { initiator, number, head };
        self.duplex.write(
            cx,
            congestion,
            OutgoingChunk { envelope, stream, probe: self.probe_due },
            out,
        )?;
        outbox.mark_transmitted(cx.now, self.duplex.transmitted());
        if core::mem::take(&mut self.probe_due) {
            cx.counters.probes_sent += 1;
            (self.probed, self.probes) = (cx.now, self.probes + 1);
        }
        Ok(())
    }
}
