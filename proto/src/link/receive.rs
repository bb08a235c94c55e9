//! Taking a datagram apart: finding its link, opening it, and acting on its frames.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::noise::Greeting;
use super::session::{Opened, Session, Unopened};
use super::{Arrival, LinkIndex, Links, Path};
use crate::context::Cx;
use crate::wire::{Direction, Frame, Header, Kind, Notice, WireError};
use crate::{Reason, Span};

/// What a datagram means to the connections.
pub(crate) enum Received<'a> {
    Nothing,
    /// Those of a link can reach a responder again that had lost its keys, so has likely restarted.
    Reconnected(LinkIndex),
    Chunks {
        link: LinkIndex,
        header: Header,
        /// One that has been put together from fragments.
        joined: Option<Vec<u8>>,
        rest: &'a [u8],
        /// How long the peer has been running, if the datagram says.
        uptime: Option<Span>,
    },
}

impl Links {
    #[inline]
    pub(crate) fn receive<'a>(
        &mut self,
        cx: &mut Cx<'_>,
        arrival: Arrival,
        datagram: &'a mut [u8],
    ) -> Result<Received<'a>, WireError> {
        let (path, len) = (arrival.path, datagram.len());
        if path.remote.port() == 0 && !path.is_local() {
            return Err(WireError::Invalid("source port"));
        }
        // A temporary port takes answers only, so that it opens no way past a firewall.
        if path.has_temporary_port()
            && !Header::parse_any_version(datagram)
                .is_ok_and(|(header, _)| header.direction == Direction::ToInitiator)
        {
            return Err(WireError::Invalid("destination port"));
        }
        let (header, kind, rest) =
            Header::parse(datagram).inspect_err(|&error| self.refuse(cx, path, datagram, error))?;
        let opened = match (kind, self.encrypts(path)) {
            (Kind::Notice, _) => {
                self.heed(cx, path, header, Notice::parse(rest)?);
                None
            }
            (Kind::Plain, false) if rest.is_empty() => return Err(WireError::Truncated),
            (Kind::Plain, false) => {
                self.accept_plain(cx, header, path).map(|link| (link, &datagram[Header::SIZE..]))
            }
            (Kind::Sealed, true) => {
                self.unseal(cx, (path, header, Session::named_by(datagram)?), datagram)
            }
            (Kind::Handshake, true) => {
                return Ok(self.greeted(cx, path, header, &Greeting::parse(datagram)?));
            }
            (Kind::Plain, true) => {
                cx.counters.dropped_key_required += 1;
                self.mismatch(cx, path, (header, len), Reason::KeyRequired);
                None
            }
            (Kind::Sealed | Kind::Handshake, false) => {
                cx.counters.dropped_no_key += 1;
                self.mismatch(cx, path, (header, len), Reason::PeerHasNoKey);
                None
            }
        };
        let Some((link, mut rest)) = opened else { return Ok(Received::Nothing) };
        let known = &mut self[link];
        if known.is_outgoing() {
            known.follow_answer(path);
        }
        (known.hint, known.parting.heard) = (None, cx.now);
        if arrival.congested {
            cx.counters.congestion_marks += 1;
            self[link].signals.congested = true;
            self.wake(link);
        }
        let (mut joined, mut uptime) = (None, None);
        while let Some(frame) = Frame::take(&mut rest)? {
            if let Frame::Uptime(span) = frame {
                uptime = Some(span);
            }
            joined = self.act_on(cx, link, frame, len).or(joined);
        }
        Ok(Received::Chunks { link, header, joined, rest, uptime })
    }

    /// Returns the chunk that it completes, if any. `len` is that of its datagram.
    fn act_on(
        &mut self,
        cx: &mut Cx<'_>,
        ix: LinkIndex,
        frame: Frame<'_>,
        len: usize,
    ) -> Option<Vec<u8>> {
        let link = &mut self[ix];
        match frame {
            Frame::Congested => link.congestion.congested(cx.now),
            Frame::Challenge(token) => link.signals.response = Some(token),
            Frame::Response(token) => {
                let candidate = &mut link.security.as_mut()?.candidate;
                link.path = candidate.take_if(|candidate| candidate.token == token)?.path;
                cx.counters.peers_moved += 1;
            }
            Frame::SizeProbe => link.signals.size_ack = u16::try_from(len).ok(),
            Frame::SizeAck(size) => {
                link.size.acked(cx.now, size.into(), &mut link.congestion.rtt);
                link.congestion.set_packet(link.size.bytes);
            }
            Frame::Fragment(fragment) => return link.joining.add(fragment),
            Frame::GoAway(token) => self.hear_leaving(cx.now, ix, token),
            Frame::GoAwayAck(token) => self.hear_leaving_ack(ix, token),
            Frame::Finishing(has_more) => self.hear_finishing(cx, ix, has_more),
            Frame::Uptime(_) | Frame::Other => {}
        }
        self.wake(ix);
        None
    }

    /// Tells an initiator of another version so, and heeds the same from a responder.
    #[cold]
    fn refuse(&mut self, cx: &mut Cx<'_>, path: Path, datagram: &[u8], error: WireError) {
        match (error, Header::parse_any_version(datagram)) {
            (WireError::Version(_), Ok((header, Some(Kind::Notice)))) => {
                self.heed(cx, path, header, Notice::Mismatch(Reason::VersionMismatch));
            }
            (WireError::Version(_), Ok((header, _))) => {
                self.mismatch(cx, path, (header, datagram.len()), Reason::VersionMismatch);
            }
            _ => {}
        }
    }

    fn mismatch(
        &mut self,
        cx: &mut Cx<'_>,
        path: Path,
        (header, len): (Header, usize),
        why: Reason,
    ) {
        if header.direction == Direction::ToResponder && len >= Notice::SIZE {
            self.gate.notify(cx, path, header, Notice::Mismatch(why));
        }
    }

    /// Anyone can forge a notice, so one may start a handshake or explain a silence, and no more.
    fn heed(&mut self, cx: &mut Cx<'_>, path: Path, header: Header, notice: Notice) {
        let Some(ix) = self.find(header).filter(|&ix| self[ix].path.remote == path.remote) else {
            return cx.counters.dropped_unknown_link += 1;
        };
        let link = &mut self.links[ix.0];
        match (notice, &mut link.security) {
            (Notice::Mismatch(reason), _) => {
                cx.counters.mismatch_notices += 1;
                link.hint = Some((reason, cx.now));
            }
            (Notice::Lost { session }, Some(security))
                if security.sessions.usable().is_some_and(|it| it.id == session) =>
            {
                security.dialler.in_doubt = true;
                self.ready.push(ix.0);
            }
            (Notice::Lost { .. }, _) => cx.counters.dropped_unknown_session += 1,
        }
    }

    fn accept_plain(&mut self, cx: &mut Cx<'_>, header: Header, path: Path) -> Option<LinkIndex> {
        match (self.find(header), header.direction) {
            (None, Direction::ToResponder) => self.insert(cx, header.reversed(), path),
            (Some(link), direction) if self[link].path.is_local() == path.is_local() => {
                if direction == Direction::ToResponder {
                    // Answers follow the initiator, whose address a NAT may change.
                    (self[link].path, self[link].header) = (path, header.reversed());
                }
                Some(link)
            }
            _ => {
                cx.counters.dropped_unknown_link += 1;
                None
            }
        }
    }

    #[inline]
    fn unseal<'a>(
        &mut self,
        cx: &mut Cx<'_>,
        (path, header, id): (Path, Header, u32),
        datagram: &'a mut [u8],
    ) -> Option<(LinkIndex, &'a [u8])> {
        let Some(ix) = self.find(header) else {
            return self.take_up(cx, (path, header, id), datagram);
        };
        let link = &mut self.links[ix.0];
        let Some((session, is_current)) =
            link.security.as_mut().and_then(|it| it.sessions.find(id))
        else {
            return self.take_up(cx, (path, header, id), datagram);
        };
        let opened = session.open(datagram).map_err(|why| match why {
            Unopened::Replayed => cx.counters.dropped_replayed += 1,
            Unopened::Forged => cx.counters.dropped_forged += 1,
        });
        let Opened { payload, is_latest } = opened.ok()?;
        let (security, keys) = (link.security.as_mut()?, self.keys.as_ref()?);
        match header.direction {
            Direction::ToInitiator if is_current => security.dialler.heard(),
            Direction::ToResponder if is_current && is_latest && path != link.path => {
                security.moved(cx, keys, path);
                self.ready.push(ix.0);
            }
            _ => {}
        }
        Some((ix, payload))
    }

    /// A responder gives a link its session at the first datagram that opens with it.
    #[cold]
    fn take_up<'a>(
        &mut self,
        cx: &mut Cx<'_>,
        (path, header, id): (Path, Header, u32),
        datagram: &'a mut [u8],
    ) -> Option<(LinkIndex, &'a [u8])> {
        if header.direction == Direction::ToInitiator {
            cx.counters.dropped_unknown_session += 1;
            return None;
        }
        let (pending, opened) = self.gate.redeem(cx, (path, header, id), datagram)?;
        let ix = self.find(header).or_else(|| self.insert(cx, header.reversed(), pending.path))?;
        let link = &mut self.links[ix.0];
        let Some(security) = link.security.as_mut().filter(|it| it.attempt < pending.attempt)
        else {
            cx.counters.dropped_replayed += 1;
            return None;
        };
        cx.counters.handshakes_completed += 1;
        security.sessions.renew(pending.session);
        (security.attempt, security.candidate) = (pending.attempt, None);
        link.path = pending.path;
        self.rest(cx, ix);
        self.wake(ix);
        Some((ix, opened.payload))
    }

    #[cold]
    fn greeted(
        &mut self,
        cx: &mut Cx<'_>,
        path: Path,
        header: Header,
        greeting: &Greeting,
    ) -> Received<'static> {
        let ix = self.find(header);
        let Some(keys) = &self.keys else { return Received::Nothing };
        let link = ix.map(|ix| &mut self.links[ix.0]);
        if header.direction == Direction::ToResponder {
            let known = link.and_then(|link| Some((link.path, link.security.as_ref()?.attempt)));
            self.gate.hello(cx, keys, (path, header, greeting), known);
            return Received::Nothing;
        }
        let waiting = link.and_then(|link| {
            let security = link.security.as_mut().filter(|it| it.dialler.is_waiting())?;
            Some((security, &mut link.congestion.rtt, &mut link.hint))
        });
        let (Some(ix), Some((security, rtt, hint))) = (ix, waiting) else {
            cx.counters.dropped_replayed += 1;
            return Received::Nothing;
        };
        let was_in_doubt = security.dialler.in_doubt;
        let Some(session) = security.dialler.welcome(cx, keys, greeting, rtt) else {
            cx.counters.dropped_forged += 1;
            return Received::Nothing;
        };
        cx.counters.handshakes_completed += 1;
        security.sessions.renew(Box::new(session));
        (security.must_confirm, *hint) = (true, None);
        self[ix].follow_answer(path);
        self[ix].parting.heard = cx.now;
        self.ready.push(ix.0);
        if was_in_doubt { Received::Reconnected(ix) } else { Received::Nothing }
    }
}
