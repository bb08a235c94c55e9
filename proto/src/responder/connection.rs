//! One incoming connection: handing its messages over, and carrying their settlements back.

use alloc::boxed::Box;
use core::net::SocketAddr;

use super::cache::Entry;
use super::leaving::Standing;
use super::listeners::{Binding, Held, Listeners};
use crate::bounds::MAX_WAIT;
use crate::collections::Run;
use crate::context::Cx;
use crate::link::{CongestionState, LinkIndex, Sendable};
use crate::sabotage::flawed;
use crate::window::{BufferTrimmer, BufferedRecord, Duplex, OutgoingChunk, SendBuffer};
use crate::wire::{Body, Envelope, Head, Record, Request, Writer};
use crate::{
    Admission, Apps, Delivery, DeliveryBatch, Full, Incarnation, InitiatorId, NodeId, Params,
    Reason, ResponderIncarnation, Span, Stamp, Time, Verdict,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    /// CRR has gone, and CRRACK has not come.
    HalfOpen,
    /// Opened by the 3-way handshake.
    Verified,
    /// Opened by its first flight. CRACK heads every chunk.
    Admitted,
    /// The initiator has shown that it got CRACK.
    Confirmed,
}

/// The initiator's stream makes no sense.
pub(super) struct Corrupt;

/// What a connection needs in order to hand messages over.
pub(super) struct Desk<'a, A> {
    pub(super) listeners: &'a mut Listeners,
    pub(super) apps: &'a mut A,
    /// Until then, a service with no listener may be about to get its old one back.
    pub(super) grace_ends: Time,
    pub(super) index: usize,
    pub(super) from: SocketAddr,
}

/// The stream back to the initiator.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Replies {
    pub(super) stream: SendBuffer,
    /// The latest run of settlements, kept out of the stream while it may still grow.
    run: Option<Run<Verdict>>,
}

impl Replies {
    fn settle(&mut self, first: u64, count: u64, verdict: Verdict) {
        let numbers = first..first + count;
        if !self.run.as_mut().is_some_and(|run| run.try_extend(&numbers, verdict)) {
            self.flush();
            self.run = Some(Run { numbers, value: verdict });
        }
    }

    fn flush(&mut self) {
        if let Some(run) = self.run.take() {
            let (first, count, verdict) = (run.numbers.start, run.len(), run.value);
            self.stream.push(Record::Settled { first, count, verdict }, &[]);
        }
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Connection {
    pub(super) initiator: InitiatorId,
    pub(super) number: Incarnation,
    pub(super) stamp: Stamp,
    pub(super) responder: ResponderIncarnation,
    pub(super) link: LinkIndex,
    pub(super) phase: Phase,
    pub(super) standing: Standing,
    /// `None` while half-open.
    pub(super) entry: Option<Entry>,
    pub(super) heard: Time,
    /// W_S.
    patience: Span,
    service: Box<str>,
    pub(super) binding: Option<Binding>,
    pub(super) duplex: Duplex,
    pub(super) replies: Replies,
    next_number: u64,
    unsettled: u64,
    /// Since when a listener has waited for this caller to take its replies.
    stalled_since: Option<Time>,
    /// When to look again for a listener.
    held_until: Time,
    trim: BufferTrimmer,
}

impl Connection {
    pub(super) fn new(
        cx: &Cx<'_>,
        link: LinkIndex,
        (initiator, number, responder): (InitiatorId, Incarnation, ResponderIncarnation),
        request: &Request<'_>,
    ) -> Self {
        Self {
            initiator,
            number,
            stamp: request.stamp,
            responder,
            link,
            phase: Phase::HalfOpen,
            standing: Standing::Served,
            entry: None,
            heard: cx.now,
            patience: cx.params.responder_wait(request.terms.wait.clamp(cx.params.wait, MAX_WAIT)),
            service: request.service.into(),
            binding: None,
            duplex: Duplex::new(cx.params),
            replies: Replies::default(),
            next_number: 0,
            unsettled: 0,
            stalled_since: None,
            held_until: Time::NEVER,
            trim: BufferTrimmer::default(),
        }
    }

    /// Whether a request of the same initiator is of a later incarnation.
    pub(super) fn yields_to(&self, params: &Params, number: Incarnation, stamp: Stamp) -> bool {
        match params.admission {
            Admission::Clock => stamp > self.stamp,
            Admission::Cached | Admission::Handshake => {
                params.incarnation_modulus.is_newer(number, self.number, params.reach())
            }
        }
    }

    pub(super) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        body: &Body<'_>,
    ) {
        self.heard = cx.now;
        if self.standing == Standing::Served {
            self.duplex.receive(cx, congestion, body);
        } else {
            // Rule 15: what is not acknowledged stays in the initiator's buffer, for the next run.
            self.duplex.receive(cx, congestion, &Body { segment: None, ..*body });
        }
        if self.duplex.acked() > self.replies.stream.base() {
            self.replies.stream.release(self.duplex.acked());
            self.stalled_since = None;
        }
    }

    /// When it is dropped. One caller that takes no replies must not hold a listener for ever.
    pub(super) fn expires(&self, cx: &Cx<'_>) -> Time {
        let stalled = self.stalled_since.map_or(Time::NEVER, |since| since + cx.params.wait);
        stalled.min(self.heard + self.patience).min(self.duplex.blocked_until(cx.params.wait))
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.stalled_since.is_some()
    }

    /// Whether every message that has arrived whole is settled.
    pub(super) fn is_drained(&mut self, params: &Params) -> bool {
        self.unsettled == 0 && matches!(self.duplex.receive_buffer().peek(params), Ok(None))
    }

    /// Tells the initiator which messages no listener has, and keeps it so.
    pub(super) fn dismiss(&mut self, now: Time) {
        self.replies.flush();
        self.replies.stream.push(Record::GoAway { next: self.next_number }, &[]);
        (self.standing, self.held_until) = (Standing::Dismissed(now), Time::NEVER);
    }

    /// Settles `count` messages from `first` with no reply.
    pub(super) fn settle(&mut self, first: u64, count: u64, verdict: Verdict) {
        self.unsettled -= count;
        self.replies.settle(first, count, verdict);
    }

    pub(super) fn reply(&mut self, cx: &Cx<'_>, number: u64, reply: &[u8]) -> Result<(), Full> {
        if reply.len() > cx.params.max_message {
            self.settle(number, 1, Verdict::Unknown(Reason::ReplyTooLarge));
            return Ok(());
        }
        if self.replies.stream.len() >= cx.params.reply_buffer {
            self.stalled_since.get_or_insert(cx.now);
            return Err(Full);
        }
        self.unsettled -= 1;
        self.replies.flush();
        self.replies.stream.push(Record::Reply { number, len: reply.len() as u64 }, reply);
        Ok(())
    }

    pub(super) fn advance(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        desk: &mut Desk<'_, impl Apps>,
    ) -> Result<(), Corrupt> {
        let (stream, inbox) = (&mut self.replies.stream, self.duplex.receive_buffer());
        if self.trim.is_due(
            cx.now,
            stream.len() + inbox.len(),
            stream.capacity() + inbox.capacity(),
        ) {
            stream.shrink();
            self.duplex.shrink();
        }
        let is_dismissed = matches!(self.standing, Standing::Dismissed(_));
        if !is_dismissed || flawed!(cx.params, HandOverAfterLeaving) {
            self.hand_over(cx, desk)?;
        }
        self.replies.flush();
        self.duplex.advance(cx, congestion, &self.replies.stream);
        Ok(())
    }

    fn hand_over(
        &mut self,
        cx: &mut Cx<'_>,
        desk: &mut Desk<'_, impl Apps>,
    ) -> Result<(), Corrupt> {
        self.binding = self.binding.filter(|&binding| desk.listeners.holds(binding));
        self.held_until = Time::NEVER;
        let inbox = self.duplex.receive_buffer();
        let mut moved = false;
        // A caller that takes no replies gets no more work done, so its replies stay bounded.
        while self.unsettled < cx.params.max_unsettled
            && self.replies.stream.len() <= cx.params.receive_buffer
            && let Some(BufferedRecord { record, payload, mut size }) =
                inbox.peek(cx.params).map_err(|_| Corrupt)?
        {
            let number = self.next_number;
            let call = match record {
                Record::Message { call, .. } if number < Record::NUMBER_LIMIT => call,
                Record::Number(next) if next >= number => {
                    self.next_number = next;
                    inbox.consume(size);
                    continue;
                }
                _ => return Err(Corrupt),
            };
            if self.binding.is_none() {
                self.binding = desk.listeners.bind(&self.service);
            }
            match (payload, self.binding) {
                (None, _) => {
                    self.replies.settle(number, 1, Verdict::NotDelivered(Reason::TooLarge))
                }
                (_, None) if cx.now < desk.grace_ends => {
                    self.held_until = desk.grace_ends;
                    break;
                }
                (_, None) => {
                    let is_served = self.standing == Standing::Served;
                    let reason = if is_served { Reason::NoService } else { Reason::PeerRestarted };
                    self.replies.settle(number, 1, Verdict::NotDelivered(reason))
                }
                (Some(payload), Some(Binding { listener: id, .. })) => {
                    let listener = &mut desk.listeners.table[id.0];
                    let delivery =
                        Delivery { from: desk.from, initiator: self.initiator, call, payload };
                    if listener.blocked || desk.apps.deliver(id, delivery).is_err() {
                        let had_turn = !core::mem::replace(&mut listener.blocked, true);
                        desk.listeners.wait(id, desk.index, had_turn && !moved);
                        break;
                    }
                    let most = (cx.params.max_unsettled - self.unsettled)
                        .min(Record::NUMBER_LIMIT - number);
                    let (records, max_len) =
                        (&inbox.unread()[size as usize..], cx.params.max_message as u64);
                    let mut more = DeliveryBatch { records, call, max_len, left: most - 1 };
                    if !records.is_empty() {
                        desk.apps.deliver_more(id, delivery, &mut more);
                    }
                    let count = most - more.left;
                    size += (records.len() - more.records.len()) as u64;
                    let held =
                        Held { connection: desk.index, responder: self.responder, number, call };
                    listener.held.push(listener.delivered..listener.delivered + count, held);
                    listener.delivered += count;
                    self.unsettled += count;
                    self.next_number += count - 1;
                    cx.counters.messages_delivered += count;
                    moved = true;
                    if let Some(entry) = &mut self.entry {
                        entry.quiet_since = cx.now;
                    }
                }
            }
            self.next_number += 1;
            inbox.consume(size);
        }
        Ok(())
    }

    /// What it has to send, and when it next needs attention.
    pub(super) fn plan(&self, cx: &Cx<'_>, congestion: &CongestionState) -> (Sendable, Time) {
        let end = self.replies.stream.end();
        let own = self.expires(cx).min(self.held_until).min(self.trim.deadline());
        (self.duplex.sendable(cx, end), own.min(self.duplex.deadline(cx, congestion, end)))
    }

    pub(super) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        node: NodeId,
        out: &mut Writer<'_>,
    ) -> Result<(), Full> {
        let responder = self.responder;
        let head = match self.phase {
            Phase::HalfOpen => return Ok(()),
            Phase::Admitted => Head::CrAck { responder, admission: cx.params.admission, node },
            Phase::Verified | Phase::Confirmed => Head::Data { responder },
        };
        let envelope = Envelope { initiator: self.initiator, number: self.number, head };
        let chunk = OutgoingChunk { envelope, stream: Some(&self.replies.stream), probe: false };
        self.duplex.write(cx, congestion, chunk, out)
    }
}
