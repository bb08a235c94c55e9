//! One link: what it has to send, and how it frames a datagram.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use super::fragments::{Joining, Splitting};
use super::parting::Parting;
use super::security::Security;
use super::session::{PREAMBLE, TAG};
use super::size::Size;
use super::{Flow, Keyring, Path, PeerReport, Transmit};
use crate::collections::Line;
use crate::context::Cx;
use crate::wire::{Direction, Envelope, Frame, Header, Kind, Writer};
use crate::{Admission, Params, Reason, Span, Time};

#[derive(Clone, Debug, Hash)]
pub(crate) struct Link {
    /// The header of the datagrams that this end sends.
    pub(super) header: Header,
    pub(crate) path: Path,
    pub(crate) flow: Flow,
    pub(super) size: Size,
    /// `None` if it is plain.
    pub(super) security: Option<Box<Security>>,
    /// The last that the server said of why it cannot read this end, and when.
    pub(super) hint: Option<(Reason, Time)>,
    pub(super) signals: Signals,
    pub(super) splitting: Option<Box<Splitting>>,
    pub(super) joining: Joining,
    /// Chunks that belong to no connection here.
    pub(super) answers: VecDeque<Envelope<'static>>,
    /// Connections with something to say that the congestion window does not hold back.
    pub(super) urgent: Line,
    /// Connections with segments to send, in turn.
    pub(super) sending: Line,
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
    pub(super) response: Option<u64>,
    pub(super) size_ack: Option<u16>,
    pub(super) leaving: Option<u64>,
    pub(super) leaving_ack: Option<u64>,
    pub(super) finishing: Option<bool>,
}

impl Signals {
    fn any(&self) -> bool {
        self.congested
            || self.response.is_some()
            || self.size_ack.is_some()
            || self.leaving.is_some()
            || self.leaving_ack.is_some()
            || self.finishing.is_some()
    }

    #[inline]
    pub(super) fn write(&mut self, out: &mut Writer<'_>) {
        if self.any() {
            let Self { congested, response, size_ack, leaving, leaving_ack, finishing } =
                core::mem::take(self);
            let congested = congested.then_some(Frame::Congested);
            let frames = [
                congested,
                response.map(Frame::Response),
                size_ack.map(Frame::SizeAck),
                leaving.map(Frame::Leaving),
                leaving_ack.map(Frame::LeavingAck),
                finishing.map(Frame::Finishing),
            ];
            frames.into_iter().flatten().for_each(|frame| frame.write(out));
        }
    }
}

impl Link {
    pub(super) fn new(params: &Params, header: Header, path: Path, encrypted: bool) -> Self {
        let (mut flow, mut size) = (Flow::new(params), Size::new(params, path.remote.is_ipv6()));
        if path.is_local() {
            size.bytes = params.datagram_size;
            flow.set_packet(size.bytes);
        }
        Self {
            header,
            path,
            flow,
            size,
            security: encrypted.then(Box::default),
            hint: None,
            signals: Signals::default(),
            splitting: None,
            joining: Joining::default(),
            answers: VecDeque::new(),
            urgent: Line::default(),
            sending: Line::default(),
            parting: Parting::default(),
            users: 0,
            was_used: false,
            expires: Time::NEVER,
        }
    }

    pub(super) fn is_outgoing(&self) -> bool {
        self.header.direction == Direction::ToServer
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

    /// `silence`, unless the server has lately given a better reason for it.
    pub(crate) fn explain(&self, cx: &Cx<'_>, silence: Reason) -> Reason {
        self.hint.filter(|&(_, at)| cx.now - at <= cx.params.wait).map_or(silence, |hint| hint.0)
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
        self.urgent.front().or(self.sending.front().filter(|_| self.flow.opens_at() <= now))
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
            // A server can only wait for its client to shake hands again.
            Some(_) => Time::NEVER,
            None if self.has_urgent() => Time(0),
            None if self.sending.is_empty() => self.size.deadline(),
            None => self.size.deadline().min(self.flow.opens_at()),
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

    /// Writes a datagram of the link's own, if one is due: a Hello, a challenge or a size probe.
    #[inline]
    pub(super) fn errand(
        &mut self,
        cx: &mut Cx<'_>,
        keys: Option<&Keyring>,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let own = keys.and_then(|keys| match self.header.direction {
            Direction::ToServer => self.hello(cx, keys, buffer),
            Direction::ToClient => self.challenge(cx, buffer),
        });
        own.or_else(|| (self.size.deadline() <= cx.now).then(|| self.probe_size(cx, buffer))?)
    }

    #[inline]
    fn hello(&mut self, cx: &mut Cx<'_>, keys: &Keyring, buffer: &mut [u8]) -> Option<Transmit> {
        let has_talkers = self.has_talkers();
        let Security { dialler, sessions, .. } = self.security.as_deref_mut()?;
        if has_talkers {
            dialler.sent(cx);
        }
        if sessions.usable().is_none() {
            // Nobody waits for these, so they are not worth a handshake.
            self.answers.clear();
        }
        let is_needed = has_talkers || (dialler.in_doubt && sessions.usable().is_some());
        if !is_needed
            || cx.now < dialler.next_hello
            || !dialler.wants_new(cx, keys, sessions.usable())
        {
            return None;
        }
        let hello = &dialler.hello(cx, keys, self.header, &self.flow.rtt).0;
        buffer[..hello.len()].copy_from_slice(hello);
        let len = hello.len();
        if let Some(absence) = self.flow.absence {
            let gap = absence.retry_cap(cx.params, cx.now).max(self.flow.rtt.timeout());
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
        let size = self.size.advance(cx, &self.flow.rtt);
        self.flow.set_packet(self.size.bytes);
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
            rtt: (self.flow.rtt.least() > Span::ZERO).then(|| self.flow.rtt.smoothed()),
            datagram_size: self.size.bytes,
            window: self.flow.window(),
            in_flight: self.flow.in_flight(),
            queued: self.flow.queued,
            segments_sent: self.flow.segments_sent,
            segments_lost: self.flow.segments_lost,
        }
    }
}
