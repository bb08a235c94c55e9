//! What an encrypted link has besides what a plain one does.

use super::Path;
use super::dialler::Dialler;
use super::keys::{Keyring, prefix};
use super::session::Sessions;
use crate::Time;
use crate::context::Cx;

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Security {
    pub(super) sessions: Sessions,
    /// Whether to send even with nothing to say, so that the responder takes up a new session.
    pub(super) must_confirm: bool,
    /// At an initiator.
    pub(super) dialler: Dialler,
    /// At a responder: the attempt that gave the present session.
    pub(super) attempt: u32,
    /// At a responder: where the initiator seems to have moved.
    pub(super) candidate: Option<Candidate>,
}

/// A new address, which gets nothing but challenges until it has answered one. Each is sent for a
/// datagram from there, and is less than three times as long as the shortest.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Candidate {
    pub(super) path: Path,
    pub(super) token: u64,
    pub(super) is_due: bool,
    asked: Time,
}

impl Security {
    /// The initiator's latest datagram has come by a path that is not the link's.
    pub(super) fn moved(&mut self, cx: &Cx<'_>, keys: &Keyring, path: Path) {
        if self.candidate.is_some_and(|old| cx.now - old.asked < cx.params.reply_time) {
            return;
        }
        let same = self.candidate.filter(|old| old.path == path).map(|old| old.token);
        let token = same.unwrap_or_else(|| u64::from_le_bytes(prefix(&*keys.random().0)));
        self.candidate = Some(Candidate { path, token, is_due: true, asked: cx.now });
    }
}
