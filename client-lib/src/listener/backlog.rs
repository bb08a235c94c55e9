//! Settlements that wait for room on behalf of callers that may not block.

use std::collections::VecDeque;

use amo_ring::Up;

use super::inbox::{Inbox, Token, is_ready, write};
use crate::driven::Drivable;
use crate::session::Tie;

/// While it holds any, the listener takes no message. So it holds at most one for each message
/// that the application had.
#[derive(Default)]
pub(super) struct Backlog(VecDeque<(Token, Up, Vec<u8>)>);

impl Backlog {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[cold]
    pub(super) fn push(
        &mut self,
        token: Token,
        (record, len): (Up, usize),
        fill: impl FnOnce(&mut [u8]),
    ) {
        let mut payload = vec![0; len];
        fill(&mut payload);
        self.0.push_back((token, record, payload));
    }

    /// Writes those that fit. Returns whether that was all.
    #[cold]
    pub(super) fn advance(&mut self, tie: &mut Tie) -> bool {
        while let Some((token, record, payload)) = self.0.front()
            && is_ready(tie, *token, payload.len())
        {
            write(tie, *token, (*record, payload.len()), |to| to.copy_from_slice(payload));
            self.0.pop_front();
        }
        self.is_empty()
    }
}

impl Drivable for Inbox {
    fn is_held_up(&self) -> bool {
        !self.backlog.is_empty() || self.ledger.is_blocked()
    }

    fn is_flushed(&self, tie: &mut Tie) -> bool {
        self.backlog.is_empty() && self.ledger.is_stable(tie)
    }
}
