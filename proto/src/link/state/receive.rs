//! What one link does with the datagrams, frames and notices that arrive for it.

use alloc::vec::Vec;

use super::{LastHeard, Link, MismatchNotice};
use crate::context::Cx;
use crate::link::acceptor::{AcceptedSession, LastHandshake, Origin};
use crate::link::noise::HandshakeMessage;
use crate::link::session::{OpenError, Opened};
use crate::trace::trace;
use crate::wire::Fragment;
use crate::{Keyring, Path, Reason, Time};

impl Link {
    /// A datagram that this link accepts has come by `arrival`.
    #[inline]
    pub(in crate::link) fn on_peer_heard(&mut self, now: Time, arrival: Path) {
        if self.is_outgoing() {
            self.choose_local_port(arrival);
        }
        (self.mismatch, self.last_heard) = (None, LastHeard(now));
    }

    /// An initiator moves to a temporary port only when its usual port gets no answers, and goes
    /// back as soon as that one does.
    #[inline]
    fn choose_local_port(&mut self, arrival: Path) {
        if arrival.has_temporary_port() {
            if self.silence.is_probing(self.last_heard()) {
                self.path.local = arrival.local;
            }
        } else if self.path.has_temporary_port() {
            self.path = Path::to(self.path.remote);
        }
    }

    /// On a plain link, answers go to the initiator's latest address, which a NAT may change.
    #[inline]
    pub(in crate::link) fn follow_initiator(&mut self, origin: Origin) {
        (self.path, self.header) = (origin.path, origin.header.reversed());
    }

    /// A datagram has come with an ECN mark, which this end must echo.
    pub(in crate::link) fn on_congestion_mark(&mut self) {
        self.pending_frames.congested = true;
    }

    pub(in crate::link) fn on_congestion_echo(&mut self, now: Time) {
        self.congestion.on_ecn_echo(now);
        trace!("congestion mark echoed", peer = self.remote(), cwnd = self.congestion.cwnd());
    }

    pub(in crate::link) fn on_path_challenge(&mut self, token: u64) {
        self.pending_frames.response = Some(token);
    }

    /// Moves to the path that was challenged with `token`. Returns whether there is one.
    pub(in crate::link) fn on_path_response(&mut self, cx: &mut Cx<'_>, token: u64) -> bool {
        let validated = self.security.as_mut().and_then(|it| it.take_validated_path(token));
        let Some(path) = validated else { return false };
        trace!("peer moved", peer = path.remote, from = self.remote());
        self.path = path;
        cx.counters.peers_moved += 1;
        true
    }

    pub(in crate::link) fn on_mtu_probe(&mut self, size: usize) {
        self.pending_frames.size_ack = u16::try_from(size).ok();
    }

    pub(in crate::link) fn on_mtu_probe_acked(&mut self, now: Time, size: usize) {
        trace!("size probe acknowledged", peer = self.remote(), size = size);
        self.mtu.on_probe_acked(now, size, self.congestion.rtt_mut());
        self.congestion.set_datagram_size(self.mtu.datagram_size());
    }

    /// Returns the chunk that the fragment completes, if any.
    pub(in crate::link) fn on_fragment(&mut self, fragment: Fragment<'_>) -> Option<Vec<u8>> {
        self.reassembler.add(fragment)
    }

    pub(in crate::link) fn on_mismatch_notice(&mut self, now: Time, reason: Reason) {
        trace!("mismatch notice received", peer = self.remote(), reason = reason);
        self.mismatch = Some(MismatchNotice { reason, received_at: now });
    }

    /// The responder says that it has no keys for `session`. Returns whether that one is in use.
    pub(in crate::link) fn on_session_lost(&mut self, session: u32) -> bool {
        self.security.as_mut().is_some_and(|security| security.on_session_lost(session))
    }

    pub(in crate::link) fn is_session_in_doubt(&self) -> bool {
        self.security.as_ref().is_some_and(|security| security.handshake().is_session_in_doubt())
    }

    #[inline]
    pub(in crate::link) fn knows_session(&self, session: u32) -> bool {
        self.security.as_ref().is_some_and(|security| security.knows_session(session))
    }

    /// Decrypts in place a datagram of a session that this link knows.
    #[inline]
    pub(in crate::link) fn open<'a>(
        &mut self,
        session: u32,
        datagram: &'a mut [u8],
    ) -> Result<Opened<'a>, OpenError> {
        self.security.as_mut().ok_or(OpenError::Forged)?.open(session, datagram)
    }

    /// A datagram that came by `path` has opened with `session`. `is_latest` says that no
    /// datagram sealed after it has come. Returns whether the initiator seems to have moved, in
    /// which case a challenge may be due.
    #[inline]
    pub(in crate::link) fn on_authenticated(
        &mut self,
        cx: &Cx<'_>,
        keys: &Keyring,
        path: Path,
        session: u32,
        is_latest: bool,
    ) -> bool {
        let is_outgoing = self.is_outgoing();
        let security = self.security.as_mut().filter(|it| it.is_current_session(session));
        let Some(security) = security else { return false };
        if is_outgoing {
            security.handshake_mut().on_answer();
            return false;
        }
        let has_moved = is_latest && path != self.path;
        if has_moved {
            security.challenge_path(cx, keys, path);
        }
        has_moved
    }

    /// At a responder: the handshake that gave the current session.
    pub(in crate::link) fn last_handshake(&self) -> Option<LastHandshake> {
        Some(LastHandshake { path: self.path, attempt: self.security.as_ref()?.accepted_attempt() })
    }

    /// At a responder: takes a session into use, unless a later handshake has given one already.
    pub(in crate::link) fn install_session(
        &mut self,
        accepted: AcceptedSession,
    ) -> Result<(), OpenError> {
        let security = self.security.as_mut().ok_or(OpenError::Replayed)?;
        security.install_session(accepted.session, accepted.attempt)?;
        self.path = accepted.path;
        trace!("session established", peer = self.remote());
        Ok(())
    }

    /// At an initiator: completes the handshake that is under way.
    pub(in crate::link) fn on_welcome(
        &mut self,
        cx: &Cx<'_>,
        keys: &Keyring,
        arrival: Path,
        welcome: &HandshakeMessage,
    ) -> Result<(), OpenError> {
        let security = self.security.as_mut().ok_or(OpenError::Replayed)?;
        security.on_welcome(cx, keys, welcome, self.congestion.rtt_mut())?;
        self.on_peer_heard(cx.now, arrival);
        trace!("session established", peer = self.remote());
        Ok(())
    }
}
