//! The encryption state of one link: its sessions, its handshakes, and path validation.

use alloc::boxed::Box;

use super::handshake::HandshakeInitiator;
use super::keys::{KeyId, Keyring, prefix};
use super::noise::HandshakeMessage;
use super::rtt::RttEstimator;
use super::session::{OpenError, Opened, Session, Sessions};
use crate::context::Cx;
use crate::{Path, Time};

/// What an encrypted link has beyond a plain one. Only its [`Link`](super::state::Link) calls it.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct LinkSecurity {
    sessions: Sessions,
    /// At an initiator: whether to send even an empty datagram, so that the responder takes the new
    /// session into use.
    must_confirm: bool,
    /// Used only at an initiator.
    handshake: HandshakeInitiator,
    /// At a responder: the number of the handshake attempt that gave the current session.
    accepted_attempt: u32,
    /// At a responder: where the initiator seems to have moved.
    candidate: Option<PathCandidate>,
}

/// A new address, which gets nothing but challenges until it has answered one. Each challenge
/// answers a datagram from there, and is less than three times as long as the shortest datagram.
#[derive(Clone, Copy, Debug, Hash)]
struct PathCandidate {
    path: Path,
    token: u64,
    is_challenge_due: bool,
    challenged_at: Time,
}

impl LinkSecurity {
    #[inline]
    pub(super) fn handshake(&self) -> &HandshakeInitiator {
        &self.handshake
    }

    #[inline]
    pub(super) fn handshake_mut(&mut self) -> &mut HandshakeInitiator {
        &mut self.handshake
    }

    #[inline]
    pub(super) fn can_seal(&self) -> bool {
        self.sessions.usable().is_some()
    }

    #[inline]
    pub(super) fn seal(&mut self, datagram: &mut [u8]) {
        self.sessions.seal(datagram);
    }

    #[inline]
    pub(super) fn knows_session(&self, id: u32) -> bool {
        self.sessions.contains(id)
    }

    #[inline]
    pub(super) fn open<'a>(
        &mut self,
        id: u32,
        datagram: &'a mut [u8],
    ) -> Result<Opened<'a>, OpenError> {
        self.sessions.find(id).ok_or(OpenError::Forged)?.open(datagram)
    }

    #[inline]
    pub(super) fn is_current_session(&self, id: u32) -> bool {
        self.sessions.is_current(id)
    }

    pub(super) fn retain_sessions(&mut self, keep: impl Fn(KeyId) -> bool) {
        self.sessions.retain(keep);
    }

    pub(super) fn take_must_confirm(&mut self) -> bool {
        core::mem::take(&mut self.must_confirm)
    }

    /// Whether to send a Hello now. A link with no traffic does so only to replace a session that
    /// the responder seems to have lost.
    #[inline]
    pub(super) fn is_hello_due(&self, cx: &Cx<'_>, keys: &Keyring, has_traffic: bool) -> bool {
        let session = self.sessions.usable();
        (has_traffic || (self.handshake.is_session_in_doubt() && session.is_some()))
            && cx.now >= self.handshake.next_hello()
            && self.handshake.needs_new_session(cx, keys, session)
    }

    /// The responder says that it has no keys for session `id`. Returns whether that one is in use.
    pub(super) fn on_session_lost(&mut self, id: u32) -> bool {
        let is_in_use = self.sessions.usable().is_some_and(|session| session.id() == id);
        if is_in_use {
            self.handshake.doubt_session();
        }
        is_in_use
    }

    pub(super) fn on_welcome(
        &mut self,
        cx: &Cx<'_>,
        keys: &Keyring,
        welcome: &HandshakeMessage,
        rtt: &mut RttEstimator,
    ) -> Result<(), OpenError> {
        if !self.handshake.is_under_way() {
            return Err(OpenError::Replayed);
        }
        let session = self.handshake.on_welcome(cx, keys, welcome, rtt).ok_or(OpenError::Forged)?;
        self.sessions.rotate(Box::new(session));
        self.must_confirm = true;
        Ok(())
    }

    pub(super) fn accepted_attempt(&self) -> u32 {
        self.accepted_attempt
    }

    pub(super) fn install_session(
        &mut self,
        session: Box<Session>,
        attempt: u32,
    ) -> Result<(), OpenError> {
        if attempt <= self.accepted_attempt {
            return Err(OpenError::Replayed);
        }
        self.sessions.rotate(session);
        (self.accepted_attempt, self.candidate) = (attempt, None);
        Ok(())
    }

    /// The initiator's latest datagram has come by `path`, which is not the link's.
    pub(super) fn challenge_path(&mut self, cx: &Cx<'_>, keys: &Keyring, path: Path) {
        if self.candidate.is_some_and(|old| cx.now - old.challenged_at < cx.params.reply_time) {
            return;
        }
        let same = self.candidate.filter(|old| old.path == path).map(|old| old.token);
        let token = same.unwrap_or_else(|| u64::from_le_bytes(prefix(keys.random().bytes())));
        self.candidate =
            Some(PathCandidate { path, token, is_challenge_due: true, challenged_at: cx.now });
    }

    /// The path and token of a challenge that is due.
    #[inline]
    pub(super) fn take_path_challenge(&mut self) -> Option<(Path, u64)> {
        let candidate = self.candidate.as_mut().filter(|it| it.is_challenge_due)?;
        candidate.is_challenge_due = false;
        Some((candidate.path, candidate.token))
    }

    /// The path that was challenged with `token`, which the initiator has echoed.
    pub(super) fn take_validated_path(&mut self, token: u64) -> Option<Path> {
        self.candidate.take_if(|candidate| candidate.token == token).map(|it| it.path)
    }
}
