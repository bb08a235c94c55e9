//! Handling many messages in a row, with one settlement for each run of them.

use amo_ring::{Reason, Up};

use super::inbox::{Inbox, Token, settle};
use crate::session::{Guard, Session};

/// The settlements that a batch owes. It pays them even if its handler panics.
pub(super) struct Owed<'a> {
    pub(super) session: &'a Session<Inbox>,
    /// The first of a run of messages that are done, and how many.
    pub(super) acks: Option<(Token, u64)>,
    /// The message that the handler has.
    pub(super) in_hand: Option<Token>,
}

impl<'a> Owed<'a> {
    /// The handler has returned; a call has a reply.
    #[inline]
    pub(super) fn handled(
        &mut self,
        mut state: Guard<'a, Inbox>,
        reply: Option<&[u8]>,
    ) -> Guard<'a, Inbox> {
        let Some(token) = self.in_hand.take() else { return state };
        if let (Some((first, count)), None) = (&mut self.acks, reply)
            && token == (Token { index: first.index + *count, ..*first })
        {
            *count += 1;
            return state;
        }
        state = self.pay(state);
        let Some(reply) = reply else {
            self.acks = Some((token, 1));
            return state;
        };
        let record = (Up::Reply { index: token.index }, reply.len());
        settle(self.session, state, token, record, |place| place.copy_from_slice(reply))
    }

    pub(super) fn pay(&mut self, state: Guard<'a, Inbox>) -> Guard<'a, Inbox> {
        let Some((token, count)) = self.acks.take() else { return state };
        settle(self.session, state, token, (Up::Ack { first: token.index, count }, 0), |_| ())
    }
}

impl Drop for Owed<'_> {
    fn drop(&mut self) {
        if let Some(token) = self.in_hand.take()
            && let Ok(state) = self.session.lock()
        {
            let state = self.pay(state);
            let record = (Up::Abandon { index: token.index, reason: Reason::Dropped }, 0);
            drop(settle(self.session, state, token, record, |_| ()));
        }
    }
}
