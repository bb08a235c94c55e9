//! Receiving a datagram: finding its link, decrypting it, and acting on its frames.

use alloc::vec::Vec;

use super::acceptor::Origin;
use super::noise::HandshakeMessage;
use super::session::{OpenError, Session};
use super::{LinkIndex, Links};
use crate::context::Cx;
use crate::wire::{Direction, Frame, Header, Kind, Notice, WireError};
use crate::{Arrival, Path, Reason, Span};

/// What a datagram means to the connections.
pub(crate) enum Received<'a> {
    Nothing,
    /// The link has new keys, because its responder had lost the old ones and so has probably
    /// restarted. The link's connections should probe it.
    Reconnected(LinkIndex),
    Chunks {
        link: LinkIndex,
        header: Header,
        /// A chunk that this datagram's fragment has completed.
        joined: Option<Vec<u8>>,
        /// The chunks that follow the frames.
        rest: &'a [u8],
        /// How long the peer has been running, if the datagram says.
        uptime: Option<Span>,
    },
}

impl Links {
    /// Acts on the link's part of a datagram, and returns the connections' part.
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
        let (header, kind, rest) = Header::parse(datagram)
            .inspect_err(|&error| self.on_bad_header(cx, path, datagram, error))?;
        let origin = Origin { path, header };
        let opened = match (kind, self.encrypts(path)) {
            (Kind::Notice, _) => {
                self.on_notice(cx, origin, Notice::parse(rest)?);
                None
            }
            (Kind::Plain, false) if rest.is_empty() => return Err(WireError::Truncated),
            (Kind::Plain, false) => {
                self.accept_plain(cx, origin).map(|index| (index, &datagram[Header::SIZE..]))
            }
            (Kind::Sealed, true) => {
                self.open_sealed(cx, origin, Session::parse_id(datagram)?, datagram)
            }
            (Kind::Handshake, true) => {
                return Ok(self.on_handshake(cx, origin, &HandshakeMessage::parse(datagram)?));
            }
            (Kind::Plain, true) => {
                cx.counters.dropped_key_required += 1;
                self.notify_mismatch(cx, origin, len, Reason::KeyRequired);
                None
            }
            (Kind::Sealed | Kind::Handshake, false) => {
                cx.counters.dropped_no_key += 1;
                self.notify_mismatch(cx, origin, len, Reason::PeerHasNoKey);
                None
            }
        };
        let Some((link, mut rest)) = opened else { return Ok(Received::Nothing) };
        self[link].on_peer_heard(cx.now, path);
        if arrival.congested {
            cx.counters.congestion_marks += 1;
            self[link].on_congestion_mark();
            self.wake(link);
        }
        let (mut joined, mut uptime) = (None, None);
        while let Some(frame) = Frame::take(&mut rest)? {
            if let Frame::Uptime(span) = frame {
                uptime = Some(span);
            }
            joined = self.on_frame(cx, link, frame, len).or(joined);
        }
        Ok(Received::Chunks { link, header, joined, rest, uptime })
    }

    /// Returns the chunk that the frame completes, if any.
    fn on_frame(
        &mut self,
        cx: &mut Cx<'_>,
        index: LinkIndex,
        frame: Frame<'_>,
        datagram_len: usize,
    ) -> Option<Vec<u8>> {
        let link = &mut self.links[index.0];
        match frame {
            Frame::Congested => link.on_congestion_echo(cx.now),
            Frame::Challenge(token) => link.on_path_challenge(token),
            Frame::Response(token) => {
                if !link.on_path_response(cx, token) {
                    return None;
                }
            }
            Frame::SizeProbe => link.on_mtu_probe(datagram_len),
            Frame::SizeAck(size) => link.on_mtu_probe_acked(cx.now, size.into()),
            Frame::Fragment(fragment) => return link.on_fragment(fragment),
            Frame::GoAway(token) => {
                if link.on_go_away(cx.now, token) {
                    self.go_aways.push(index.0);
                }
            }
            Frame::GoAwayAck(token) if self.go_away_token == Some(token) => link.on_go_away_acked(),
            Frame::Finishing(has_more) => link.on_finishing(cx, has_more),
            Frame::GoAwayAck(_) | Frame::Uptime(_) | Frame::Other => {}
        }
        self.wake(index);
        None
    }

    /// Tells an initiator that its wire version differs, or takes the same notice from a responder.
    #[cold]
    fn on_bad_header(&mut self, cx: &mut Cx<'_>, path: Path, datagram: &[u8], error: WireError) {
        let WireError::Version(_) = error else { return };
        let Ok((header, kind)) = Header::parse_any_version(datagram) else { return };
        let origin = Origin { path, header };
        if kind == Some(Kind::Notice) {
            self.on_notice(cx, origin, Notice::Mismatch(Reason::VersionMismatch));
        } else {
            self.notify_mismatch(cx, origin, datagram.len(), Reason::VersionMismatch);
        }
    }

    /// Tells an initiator why its datagram of `len` bytes is unreadable, unless the notice is
    /// longer.
    fn notify_mismatch(&mut self, cx: &mut Cx<'_>, origin: Origin, len: usize, reason: Reason) {
        if origin.header.direction == Direction::ToResponder && len >= Notice::SIZE {
            self.acceptor.notify(cx, origin, Notice::Mismatch(reason));
        }
    }

    /// Anyone can forge a notice, so it may start a handshake or explain a silence, and no more.
    fn on_notice(&mut self, cx: &mut Cx<'_>, origin: Origin, notice: Notice) {
        let is_from_peer = |&index: &LinkIndex| self[index].remote() == origin.path.remote;
        let Some(index) = self.find(origin.header).filter(is_from_peer) else {
            return cx.counters.dropped_unknown_link += 1;
        };
        match notice {
            Notice::Mismatch(reason) => {
                cx.counters.mismatch_notices += 1;
                self[index].on_mismatch_notice(cx.now, reason);
            }
            Notice::Lost { session } => {
                if self[index].on_session_lost(session) {
                    self.ready.push(index.0);
                } else {
                    cx.counters.dropped_unknown_session += 1;
                }
            }
        }
    }

    /// The link of a plain datagram. A responder makes one at the first datagram.
    fn accept_plain(&mut self, cx: &mut Cx<'_>, origin: Origin) -> Option<LinkIndex> {
        let Origin { path, header } = origin;
        match (self.find(header), header.direction) {
            (None, Direction::ToResponder) => self.insert(cx, header.reversed(), path),
            (Some(index), direction) if self[index].is_local() == path.is_local() => {
                if direction == Direction::ToResponder {
                    self[index].follow_initiator(origin);
                }
                Some(index)
            }
            _ => {
                cx.counters.dropped_unknown_link += 1;
                None
            }
        }
    }

    /// Decrypts a datagram in place, and returns its link and its payload.
    #[inline]
    fn open_sealed<'a>(
        &mut self,
        cx: &mut Cx<'_>,
        origin: Origin,
        session: u32,
        datagram: &'a mut [u8],
    ) -> Option<(LinkIndex, &'a [u8])> {
        let Some(index) = self.find(origin.header).filter(|&it| self[it].knows_session(session))
        else {
            return self.open_with_pending_session(cx, origin, session, datagram);
        };
        let (link, keys) = (&mut self.links[index.0], self.keys.as_ref()?);
        let opened = link.open(session, datagram).map_err(|error| error.count(cx)).ok()?;
        if link.on_authenticated(cx, keys, origin.path, session, opened.is_latest) {
            self.ready.push(index.0);
        }
        Some((index, opened.payload))
    }

    /// A responder gives a link its session at the first datagram that opens with that session.
    #[cold]
    fn open_with_pending_session<'a>(
        &mut self,
        cx: &mut Cx<'_>,
        origin: Origin,
        session: u32,
        datagram: &'a mut [u8],
    ) -> Option<(LinkIndex, &'a [u8])> {
        let header = origin.header;
        if header.direction == Direction::ToInitiator {
            cx.counters.dropped_unknown_session += 1;
            return None;
        }
        let (accepted, payload) = self.acceptor.confirm(cx, origin, session, datagram)?;
        let index =
            self.find(header).or_else(|| self.insert(cx, header.reversed(), accepted.path))?;
        self[index].install_session(accepted).map_err(|error| error.count(cx)).ok()?;
        cx.counters.handshakes_completed += 1;
        self.linger_if_unused(cx, index);
        self.wake(index);
        Some((index, payload))
    }

    /// Takes a Hello at a responder, or a Welcome at an initiator.
    #[cold]
    fn on_handshake(
        &mut self,
        cx: &mut Cx<'_>,
        origin: Origin,
        message: &HandshakeMessage,
    ) -> Received<'static> {
        let index = self.find(origin.header);
        let Some(keys) = &self.keys else { return Received::Nothing };
        if origin.header.direction == Direction::ToResponder {
            let existing = index.and_then(|index| self.links[index.0].last_handshake());
            self.acceptor.on_hello(cx, keys, origin, message, existing);
            return Received::Nothing;
        }
        let Some(index) = index else {
            OpenError::Replayed.count(cx);
            return Received::Nothing;
        };
        let link = &mut self.links[index.0];
        let was_session_lost = link.is_session_in_doubt();
        if let Err(error) = link.on_welcome(cx, keys, origin.path, message) {
            error.count(cx);
            return Received::Nothing;
        }
        cx.counters.handshakes_completed += 1;
        self.ready.push(index.0);
        if was_session_lost { Received::Reconnected(index) } else { Received::Nothing }
    }
}
