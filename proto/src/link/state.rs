//! One link: what it has to send, and how it frames a datagram.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::net::SocketAddr;

use super::fragments::{Joining, Splitting};
use super::parting::Parting;
use super::security::Security;
use super::session::{PREAMBLE, TAG};
use super::silence::SilenceDetector;
use super::size::Size;
use super::{CongestionState, Keyring, Path, PeerReport, Transmit};
use crate::collections::IndexList;
use crate::context::Cx;
use crate::wire::{Direction, Envelope, Frame, Head, Header, Kind, Writer};
use crate::{Admission, Params, Reason, Span, Time};

/// Any responder echoes a challenge, and an initiator has no other use for the echo.
const PING: Frame<'static> = Frame::Challenge(0);
/// At least as many answers as fit one datagram of the default size.
const ANSWERS_PER_DATAGRAM: usize = 256;

#[derive(Clone, Debug, Hash)]
pub(crate) struct Link {
    /// The header of the datagrams that this end sends.
    pub(super) header: Header,
    pub(crate) path: Path,
    pub(crate) congestion: CongestionState,
    pub(super) size: Size,
    /// `None` if it is plain.
    pub(super) security: Option<Box<Security>>,
    /// The last that the responder said of why it cannot read this end, and when.
    pub(super) hint: Option<(Reason, Time)>,
    silence: SilenceDetector,
    /// Whether the Hello that has just gone is to be repeated from a new port.
    is_hello_copy_due: bool,
    pub(super) signals: Signals,
    pub(super) splitting: Option<Box<Splitting>>,
    pub(super) joining: Joining,
    /// Chunks that belong to no connection here.
    pub(super) answers: VecDeque<Envelope<'static>>,
    /// Connections with something to say that the congestion window does not hold back.
    pub(super) urgent: IndexList,
    /// Connections with segments to send, in turn.
    pub(super) sending: IndexList,
    pub(super) parting: Parting,
    pub(super) users: u32,
    pub(super) was_used: bool,
    /// With no users, it is dropped at this time.
    pub(super) expires: Time,
}

/// The frames that are owed to the peer. None is sent again: what caused it will recur.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Signals {
    pub(super) congested: bool,
    pub(super) ping: bool,
    pub(super) response: Option<u64>,
    pub(super) size_ack: Option<u16>,
    pub(super) leaving: Option<u64>,
    pub(super) leaving_ack: Option<u64>,
    pub(super) finishing: Option<bool>,
}

impl Signals {
    fn any(&self) -> bool {
        self.congested
            || self.ping
            || self.response.is_some()
            || self.size_ack.is_some()
            || self.leaving.is_some()
            || self.leaving_ack.is_some()
            || self.finishing.is_some()
    }

    #[inline]
    pub(super) fn write(&mut self, out: &mut Writer<'_>) {
        if self.any() {
            let Self { congested, ping, response, size_ack, leaving, leaving_ack, finishing } =
                core::mem::take(self);
            let congested = congested.then_some(Frame::Congested);
            let frames = [
                congested,
                ping.then_some(PING),
                response.map(Frame::Response),
                size_ack.map(Frame::SizeAck),
                leaving.map(Frame::GoAway),
                leaving_ack.map(Frame::GoAwayAck),
                finishing.map(Frame::Finishing),
            ];
            frames.into_iter().flatten().for_each(|frame| frame.write(out));
        }
    }
}

impl Link {
    pub(super) fn new(params: &Params, header: Header, path: Path, encrypted: bool) -> Self {
        let (mut congestion, mut size) =
            (CongestionState::new(params), Size::new(params, path.remote.is_ipv6()));
        if path.is_local() {
            size.bytes = params.datagram_size;
            congestion.set_packet(size.bytes);
        }
        Self {
            header,
            path,
            congestion,
            size,
            security: encrypted.then(Box::default),
            hint: None,
            silence: SilenceDetector::default(),
            is_hello_copy_due: false,
            signals: Signals::default(),
            splitting: None,
            joining: Joining::default(),
            answers: VecDeque::new(),
            urgent: IndexList::default(),
            sending: IndexList::default(),
            parting: Parting::default(),
            users: 0,
            was_used: false,
            expires: Time::NEVER,
        }
    }

    pub(crate) fn remote(&self) -> SocketAddr {
        self.path.remote
    }

    pub(crate) fn congestion(&self) -> &CongestionState {
        &self.congestion
    }

    pub(crate) fn congestion_mut(&mut self) -> &mut CongestionState {
        &mut self.congestion
    }

    pub(super) fn is_outgoing(&self) -> bool {
        self.header.direction == Direction::ToResponder
    }

    /// A connection's key in the lines. Senders and incoming connections count separately.
    pub(super) fn key(&self, member: usize) -> usize {
        member * 2 + usize::from(!self.is_outgoing())
    }

    /// How long it is kept with no users: for as long as an id stays warm, if it has keys to keep
    /// or may have to carry word of a stop.
    pub(super) fn linger(&self, params: &Params) -> Span {
        let is_worth_keeping = match &self.security {
            Some(security) => security.sessions.usable().is_some(),
            None => {
                self.was_used && (self.is_outgoing() || params.admission != Admission::Handshake)
            }
        };
        if is_worth_keeping { params.cache_age } else { params.wait }
    }

    /// `silence`, unless the responder has lately given a better reason for it.
    pub(crate) fn silence_reason(&self, cx: &Cx<'_>, silence: Reason) -> Reason {
        self.hint.filter(|&(_, at)| cx.now - at <= cx.params.wait).map_or(silence, |hint| hint.0)
    }

    /// When a datagram last came from the peer. It is `Time(0)` if none has.
    pub(crate) fn last_heard(&self) -> Time {
        self.parting.heard
    }

    /// The responder has been heard at `arrival`'s local end. A link moves to a temporary port only
    /// when its usual port gets no answers, and goes back as soon as that one does.
    #[inline]
    pub(super) fn follow_answer(&mut self, arrival: Path) {
        if arrival.has_temporary_port() {
            if self.silence.is_probing(self.last_heard()) {
                self.path.local = arrival.local;
            }
        } else if self.path.has_temporary_port() {
            self.path = Path::to(self.path.remote);
        }
    }

    /// Whether one of the next answers has a quiet time that does not reach back to the start of
    /// this run. Its initiator needs the uptime to tell a restart from a connection that was
    /// dropped.
    #[inline]
    pub(super) fn answers_need(&self, uptime: Span) -> bool {
        self.answers.iter().take(ANSWERS_PER_DATAGRAM).any(|answer| match answer.head {
            Head::Crr { quiet, .. } | Head::Rej { quiet, .. } | Head::Reset { quiet, .. } => {
                quiet.time < uptime
            }
            _ => false,
        })
    }

    #[inline]
    fn has_urgent(&self) -> bool {
        !(self.answers.is_empty() && self.urgent.is_empty())
            || self.signals.any()
            || self.splitting.is_some()
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_urgent() || !self.sending.is_empty() || self.size.deadline() != Time::NEVER
    }

    #[inline]
    pub(super) fn whose_turn(&self, now: Time) -> Option<usize> {
        self.urgent.front().or(self.sending.front().filter(|_| self.congestion.opens_at() <= now))
    }

    #[inline]
    pub(super) fn may_send(&self, now: Time) -> bool {
        self.has_urgent() || self.whose_turn(now).is_some()
    }

    fn has_talkers(&self) -> bool {
        !(self.urgent.is_empty() && self.sending.is_empty())
    }

    /// When it may next have something to send, if nothing happens first.
    #[inline]
    pub(super) fn next_send(&self) -> Time {
        match self.security.as_ref().filter(|security| security.sessions.usable().is_none()) {
            Some(security) if self.is_outgoing() && self.has_talkers() => {
                security.dialler.next_hello
            }
            // A responder can only wait for its initiator to shake hands again.
            Some(_) => Time::NEVER,
            None if self.has_urgent() => Time(0),
            None if self.sending.is_empty() => self.size.deadline(),
            None => self.size.deadline().min(self.congestion.opens_at()),
        }
    }

    fn trailer(&self) -> usize {
        if self.security.is_some() { TAG } else { 0 }
    }

    /// Starts a datagram that may fill `buffer`. `None` if there is no key to seal it with.
    #[inline]
    pub(super) fn begin<'a>(&self, buffer: &'a mut [u8]) -> Option<Writer<'a>> {
        let end = buffer.len() - self.trailer();
        let mut out = Writer::new(&mut buffer[..end]);
        let Some(security) = &self.security else {
            self.header.write(Kind::Plain, &mut out);
            return Some(out);
        };
        security.sessions.usable()?;
        self.header.write(Kind::Sealed, &mut out);
        out.reserve(PREAMBLE - Header::SIZE);
        Some(out)
    }

    /// Completes a datagram of which `len` bytes have been written, and returns its length.
    #[inline]
    pub(super) fn finish(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8], len: usize) -> usize {
        cx.counters.datagrams_sent += 1;
        let len = len + self.trailer();
        if let Some(security) = &mut self.security {
            security.sessions.seal(&mut buffer[..len]);
        }
        len
    }

    pub(super) fn take_confirm(&mut self) -> bool {
        self.security.as_mut().is_some_and(|it| core::mem::take(&mut it.must_confirm))
    }

    /// Writes a datagram of the link's own, if one is due: a Hello, a challenge or a probe.
    #[inline]
    pub(super) fn errand(
        &mut self,
        cx: &mut Cx<'_>,
        keys: Option<&Keyring>,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let own = match (self.header.direction, keys) {
            (Direction::ToResponder, _) => self.poll_initiator_datagram(cx, keys, buffer),
            (Direction::ToInitiator, Some(_)) => self.challenge(cx, buffer),
            (Direction::ToInitiator, None) => None,
        };
        own.or_else(|| (self.size.deadline() <= cx.now).then(|| self.probe_size(cx, buffer))?)
    }

    /// A Hello, or a port probe. The order gives the usual port the advantage if both work: an
    /// initiator takes the first Welcome, and a responder answers the port of the last plain
    /// datagram.
    #[inline]
    fn poll_initiator_datagram(
        &mut self,
        cx: &mut Cx<'_>,
        keys: Option<&Keyring>,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        if core::mem::take(&mut self.is_hello_copy_due) {
            return self.copy_hello(cx, buffer);
        }
        let heard = self.last_heard();
        let is_trying = cx.params.probes_ports && (self.has_talkers() || self.signals.ping);
        let is_new_try = is_trying && self.silence.on_try(cx, heard);
        if let Some(hello) = keys.and_then(|keys| self.hello(cx, keys, buffer)) {
            self.is_hello_copy_due = self.silence.is_silent(cx, heard);
            return Some(hello);
        }
        (is_new_try && !self.path.is_local() && self.silence.is_ping_due(cx, heard))
            .then(|| self.ping_from_new_port(cx, buffer))?
    }

    #[cold]
    fn copy_hello(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let hello = &self.security.as_ref()?.dialler.last_hello()?.0;
        buffer[..hello.len()].copy_from_slice(hello);
        cx.counters.datagrams_sent += 1;
        Some(self.port_probe(cx, hello.len()))
    }

    #[cold]
    fn ping_from_new_port(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let mut out = self.begin(buffer)?;
        PING.write(&mut out);
        let len = out.len();
        let len = self.finish(cx, buffer, len);
        Some(self.port_probe(cx, len))
    }

    fn port_probe(&mut self, cx: &mut Cx<'_>, len: usize) -> Transmit {
        cx.counters.port_probes_sent += 1;
        self.silence.on_probe_sent(cx.now);
        Transmit { from_new_port: true, ..Transmit::single(self.path, len) }
    }

    #[inline]
    fn hello(&mut self, cx: &mut Cx<'_>, keys: &Keyring, buffer: &mut [u8]) -> Option<Transmit> {
        let has_talkers = self.has_talkers();
        let Security { dialler, sessions, .. } = self.security.as_deref_mut()?;
        if has_talkers {
            dialler.sent(cx);
        }
        let mut is_ping = false;
        if sessions.usable().is_none() {
            // Nobody waits for these, so they are not worth a handshake.
            self.answers.clear();
            is_ping = core::mem::take(&mut self.signals.ping);
        }
        let is_needed = has_talkers || is_ping || (dialler.in_doubt && sessions.usable().is_some());
        if !is_needed
            || cx.now < dialler.next_hello
            || !dialler.wants_new(cx, keys, sessions.usable())
        {
            return None;
        }
        let hello = &dialler.hello(cx, keys, self.header, &self.congestion.rtt).0;
        buffer[..hello.len()].copy_from_slice(hello);
        let len = hello.len();
        if let Some(go_away) = self.congestion.go_away {
            let gap = go_away.retry_cap(cx.params, cx.now).max(self.congestion.rtt.pto());
            dialler.next_hello = dialler.next_hello.min(cx.now + gap);
        }
        cx.counters.datagrams_sent += 1;
        Some(Transmit::single(self.path, len))
    }

    #[inline]
    fn challenge(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let candidate = self.security.as_mut()?.candidate.as_mut().filter(|it| it.is_due)?;
        candidate.is_due = false;
        let (path, token) = (candidate.path, candidate.token);
        let mut out = self.begin(buffer)?;
        Frame::Challenge(token).write(&mut out);
        let len = out.len();
        Some(Transmit::single(path, self.finish(cx, buffer, len)))
    }

    #[cold]
    fn probe_size(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let before = self.size.bytes;
        let size = self.size.advance(cx, &self.congestion.rtt);
        // Parts that were cut for the old size would never fit. Their segment is sent again.
        self.splitting.take_if(|_| self.size.bytes < before);
        self.congestion.set_packet(self.size.bytes);
        let mut out = self.begin(&mut buffer[..size?])?;
        Frame::SizeProbe.write(&mut out);
        out.reserve(out.room()).fill(0);
        let len = out.len();
        Some(Transmit::single(self.path, self.finish(cx, buffer, len)))
    }

    pub(super) fn report(&self) -> PeerReport {
        PeerReport {
            address: self.path.remote,
            outgoing: self.is_outgoing(),
            encrypted: self.security.is_some(),
            rtt: (self.congestion.rtt.least() > Span::ZERO).then(|| self.congestion.rtt.srtt()),
            datagram_size: self.size.bytes,
            window: self.congestion.window(),
            in_flight: self.congestion.in_flight(),
            queued: self.congestion.queued,
            segments_sent: self.congestion.segments_sent,
            segments_lost: self.congestion.segments_lost,
        }
    }
}
