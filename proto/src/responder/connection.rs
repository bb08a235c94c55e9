//! One incoming connection: handing its messages over, and carrying their settlements back.

use alloc::boxed::Box;
use core::net::SocketAddr;

use super::cache::Entry;
use super::listeners::{Binding, Listeners, UnsettledDelivery};
use crate::bounds::MAX_WAIT;
use crate::collections::Run;
use crate::context::Cx;
use crate::link::{CongestionState, LinkIndex, Sendable};
use crate::sabotage::flawed;
use crate::trace::trace;
use crate::window::{BufferTrimmer, BufferedRecord, Duplex, OutgoingChunk, SendBuffer};
use crate::wire::{Body, Envelope, Head, Record, Request, Writer};
use crate::{
    Admission, Apps, Delivery, DeliveryBatch, Full, Identity, Incarnation, NodeId, Params, Reason,
    ResponderIncarnation, Span, Stamp, Time, Verdict,
};

/// The state of an incoming connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    /// CRR has gone, and CRRACK has not come.
    HalfOpen,
    /// Opened by the 3-way handshake.
    Verified,
    /// Opened by the first flight. Every chunk starts with CRACK.
    Admitted,
    /// The initiator has shown that it got CRACK.
    Confirmed,
}

/// How far a connection has got in its node's shutdown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum DrainState {
    /// No shutdown affects the connection.
    Serving,
    /// No segment has been accepted since this time. What had arrived is still handed over.
    Draining(Time),
    /// The go-away record was written at this time, and nothing more is handed over.
    GoAwaySent(Time),
}

/// The initiator's stream is malformed.
pub(super) struct Corrupt;

/// What a connection needs in order to hand messages over.
pub(super) struct DeliveryContext<'a, A> {
    pub(super) listeners: &'a mut Listeners,
    pub(super) apps: &'a mut A,
    /// The end of `startup_grace`. Until then, a service with no listener may be about to get its
    /// old one back.
    pub(super) grace_ends: Time,
    /// The connection's index in the responder's table.
    pub(super) index: usize,
    pub(super) from: SocketAddr,
}

/// The stream back to the initiator.
#[derive(Clone, Debug, Default, Hash)]
struct Replies {
    stream: SendBuffer,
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

/// One incoming connection: its windows, the replies that it has yet to send, and its choice of
/// listener. [`Responder`](super::Responder) owns it, passes it chunks and settlements, and
/// advances it after each.
#[derive(Clone, Debug, Hash)]
pub(super) struct Connection {
    /// The initiator's incarnation.
    identity: Identity,
    responder: ResponderIncarnation,
    link: LinkIndex,
    phase: Phase,
    drain_state: DrainState,
    /// The initiator's cache entry, or `None` while the connection is half-open (rule 11).
    entry: Option<Entry>,
    /// When the last chunk arrived.
    last_received: Time,
    /// How long the initiator may be silent: the paper's W_S.
    idle_timeout: Span,
    service: Box<str>,
    binding: Option<Binding>,
    duplex: Duplex,
    replies: Replies,
    /// The number of the next message in the stream.
    next_number: u64,
    /// How many messages have been handed over and not settled.
    unsettled: u64,
    /// Since when a listener has waited for the initiator to take its replies.
    stalled_since: Option<Time>,
    /// When to stop holding messages for a service that has no listener yet.
    held_until: Time,
    trim: BufferTrimmer,
}

impl Connection {
    pub(super) fn new(
        cx: &Cx<'_>,
        link: LinkIndex,
        identity: Identity,
        responder: ResponderIncarnation,
        request: &Request<'_>,
    ) -> Self {
        Self {
            identity,
            responder,
            link,
            phase: Phase::HalfOpen,
            drain_state: DrainState::Serving,
            entry: None,
            last_received: cx.now,
            idle_timeout: cx
                .params
                .responder_wait(request.terms.wait.clamp(cx.params.wait, MAX_WAIT)),
            service: request.service.into(),
            binding: None,
            duplex: Duplex::new(cx.params, identity.trace_id()),
            replies: Replies::default(),
            next_number: 0,
            unsettled: 0,
            stalled_since: None,
            held_until: Time::NEVER,
            trim: BufferTrimmer::default(),
        }
    }

    #[inline]
    pub(super) fn identity(&self) -> Identity {
        self.identity
    }

    #[inline]
    pub(super) fn responder(&self) -> ResponderIncarnation {
        self.responder
    }

    #[inline]
    pub(super) fn link(&self) -> LinkIndex {
        self.link
    }

    #[inline]
    pub(super) fn phase(&self) -> Phase {
        self.phase
    }

    pub(super) fn drain_state(&self) -> DrainState {
        self.drain_state
    }

    pub(super) fn entry(&self) -> Option<Entry> {
        self.entry
    }

    pub(super) fn last_received(&self) -> Time {
        self.last_received
    }

    pub(super) fn binding(&self) -> Option<Binding> {
        self.binding
    }

    #[cfg(feature = "inspect")]
    pub(super) fn windows<'a>(&'a self, params: &'a Params) -> crate::window::inspect::Windows<'a> {
        self.duplex.view(params, &self.replies.stream)
    }

    /// Whether the initiator has yet to acknowledge any reply or settlement.
    pub(super) fn has_unacknowledged(&self) -> bool {
        self.replies.stream.len() > 0
    }

    /// Opens a half-open connection, which holds its initiator's cache entry from now on.
    pub(super) fn open(&mut self, phase: Phase, entry: Entry) {
        trace!("connection open", conn = self.identity.trace_id(), phase = phase);
        (self.phase, self.entry) = (phase, Some(entry));
    }

    /// Records that the initiator has received CRACK.
    pub(super) fn confirm(&mut self) {
        self.phase = Phase::Confirmed;
    }

    /// Keeps a half-open connection alive when its request arrives.
    pub(super) fn on_request(&mut self, now: Time) {
        self.last_received = now;
    }

    /// Accepts no more segments (rule 15).
    pub(super) fn start_draining(&mut self, now: Time) {
        self.drain_state = DrainState::Draining(now);
    }

    /// Takes the connection's share out of its link's accounts, as the connection is dropped.
    pub(super) fn abandon(&self, congestion: &mut CongestionState) {
        self.duplex.abandon(congestion);
    }

    /// Whether a request from the same initiator is of a later incarnation, and so replaces this
    /// connection.
    pub(super) fn is_superseded_by(
        &self,
        params: &Params,
        number: Incarnation,
        stamp: Stamp,
    ) -> bool {
        match params.admission {
            Admission::Clock => stamp > self.identity.stamp,
            Admission::Cached | Admission::Handshake => {
                params.incarnation_modulus.is_newer(number, self.identity.number, params.reach())
            }
        }
    }

    pub(super) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        body: &Body<'_>,
    ) {
        self.last_received = cx.now;
        if self.drain_state == DrainState::Serving {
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

    /// When the connection is dropped. An initiator that takes no replies must not block a listener
    /// for ever.
    pub(super) fn expires(&self, cx: &Cx<'_>) -> Time {
        let stalled = self.stalled_since.map_or(Time::NEVER, |since| since + cx.params.wait);
        stalled
            .min(self.last_received + self.idle_timeout)
            .min(self.duplex.blocked_until(cx.params.wait))
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.stalled_since.is_some()
    }

    /// Whether every message that has arrived whole is settled.
    pub(super) fn is_drained(&mut self, params: &Params) -> bool {
        self.unsettled == 0 && matches!(self.duplex.receive_buffer().peek(params), Ok(None))
    }

    /// Tells the initiator the first message that no listener has, and hands over nothing more.
    pub(super) fn send_go_away(&mut self, now: Time) {
        self.replies.flush();
        self.replies.stream.push(Record::GoAway { next: self.next_number }, &[]);
        (self.drain_state, self.held_until) = (DrainState::GoAwaySent(now), Time::NEVER);
    }

    /// Settles `count` messages from `first` with no reply.
    pub(super) fn settle(&mut self, first: u64, count: u64, verdict: Verdict) {
        let conn = self.identity.trace_id();
        trace!("messages settled", conn = conn, first = first, count = count, verdict = verdict);
        self.unsettled -= count;
        self.replies.settle(first, count, verdict);
    }

    /// Settles a call with its reply. [`Full`] means that too many replies wait for the initiator.
    pub(super) fn reply(&mut self, cx: &Cx<'_>, number: u64, reply: &[u8]) -> Result<(), Full> {
        if reply.len() > cx.params.max_message {
            self.settle(number, 1, Verdict::Unknown(Reason::ReplyTooLarge));
            return Ok(());
        }
        if self.replies.stream.len() >= cx.params.reply_buffer {
            self.stalled_since.get_or_insert(cx.now);
            return Err(Full);
        }
        trace!(
            "call answered",
            conn = self.identity.trace_id(),
            number = number,
            len = reply.len()
        );
        self.unsettled -= 1;
        self.replies.flush();
        self.replies.stream.push(Record::Reply { number, len: reply.len() as u64 }, reply);
        Ok(())
    }

    /// Hands over the messages that have arrived, and acts on the time.
    pub(super) fn advance(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        target: &mut DeliveryContext<'_, impl Apps>,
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
        let has_sent_go_away = matches!(self.drain_state, DrainState::GoAwaySent(_));
        if !has_sent_go_away || flawed!(cx.params, HandOverAfterLeaving) {
            self.hand_over(cx, target)?;
        }
        self.replies.flush();
        self.duplex.advance(cx, congestion, &self.replies.stream);
        Ok(())
    }

    /// Passes whole messages to the listener, until it has no room or a limit is reached.
    fn hand_over(
        &mut self,
        cx: &mut Cx<'_>,
        target: &mut DeliveryContext<'_, impl Apps>,
    ) -> Result<(), Corrupt> {
        self.binding = self.binding.filter(|&binding| target.listeners.is_bound(binding));
        self.held_until = Time::NEVER;
        let inbox = self.duplex.receive_buffer();
        let mut has_delivered = false;
        // An initiator that takes no replies has no more messages handed over, so its replies stay
        // bounded.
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
                self.binding = target.listeners.bind(&self.service);
            }
            match (payload, self.binding) {
                (None, _) => {
                    self.replies.settle(number, 1, Verdict::NotDelivered(Reason::TooLarge))
                }
                (_, None) if cx.now < target.grace_ends => {
                    self.held_until = target.grace_ends;
                    break;
                }
                (_, None) => {
                    let is_served = self.drain_state == DrainState::Serving;
                    let reason = if is_served { Reason::NoService } else { Reason::PeerRestarted };
                    self.replies.settle(number, 1, Verdict::NotDelivered(reason))
                }
                (Some(payload), Some(Binding { listener: id, .. })) => {
                    let delivery = Delivery {
                        from: target.from,
                        initiator: self.identity.initiator,
                        call,
                        payload,
                    };
                    if target.listeners.is_blocked(id) || target.apps.deliver(id, delivery).is_err()
                    {
                        target.listeners.block(id, target.index, has_delivered);
                        break;
                    }
                    let limit = (cx.params.max_unsettled - self.unsettled)
                        .min(Record::NUMBER_LIMIT - number);
                    let (records, max_len) =
                        (&inbox.unread()[size as usize..], cx.params.max_message as u64);
                    let mut more = DeliveryBatch::new(records, call, max_len, limit - 1);
                    if !records.is_empty() {
                        target.apps.deliver_more(id, delivery, &mut more);
                    }
                    let count = limit - more.messages_left();
                    size += (records.len() - more.bytes_left()) as u64;
                    let delivered = UnsettledDelivery {
                        connection: target.index,
                        responder: self.responder,
                        number,
                        call,
                    };
                    target.listeners.record_deliveries(id, delivered, count);
                    let conn = self.identity.trace_id();
                    trace!("messages handed over", conn = conn, first = number, count = count);
                    self.unsettled += count;
                    self.next_number += count - 1;
                    cx.counters.messages_delivered += count;
                    has_delivered = true;
                    if let Some(entry) = &mut self.entry {
                        entry.on_hand_over(cx.now);
                    }
                }
            }
            self.next_number += 1;
            inbox.consume(size);
        }
        Ok(())
    }

    /// What the connection has to send, and when to advance it next.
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
        let envelope =
            Envelope { initiator: self.identity.initiator, number: self.identity.number, head };
        let chunk = OutgoingChunk { envelope, stream: Some(&self.replies.stream), probe: false };
        self.duplex.write(cx, congestion, chunk, out)
    }
}
