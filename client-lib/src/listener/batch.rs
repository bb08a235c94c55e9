//! Handling many messages in a row, with one settlement for each run of them.

use std::sync::Arc;

use amo_ring::{BatchReader, Reason, Up};

use super::inbox::{Inbox, Token, settle};
use crate::sabotage::{Flaw, flawed};
use crate::session::{Bells, Guard, Session, State};

/// The most messages that are read with no lock, before their room is given back.
const RUN: usize = 512;

/// The settlements that a batch owes. It pays them even if its handler panics.
pub(super) struct Owed<'a> {
    session: &'a Session<Inbox>,
    /// The first of a run of messages that are done, and how many.
    acks: Option<(Token, u64)>,
    /// The message that the handler has, and how many right before it are done and not in `acks`.
    in_hand: Option<(Token, u64)>,
    /// Where the channel has been read to, if that is beyond what the session knows.
    reader: Option<BatchReader>,
    /// Keeps the channel open while `reader` moves its cursor, even if another thread detaches.
    bells: Option<Arc<Bells>>,
}

impl<'a> Owed<'a> {
    pub(super) fn new(session: &'a Session<Inbox>) -> Self {
        Self { session, acks: None, in_hand: None, reader: None, bells: None }
    }

    /// The handler is about to get a message. With `goes_on`, it may then get those that follow.
    #[inline]
    pub(super) fn begin(&mut self, state: Guard<'a, Inbox>, token: Token, goes_on: bool) {
        let attachment = state.tie.attachment.as_ref();
        if let Some(attachment) =
            attachment.filter(|it| goes_on && it.channels[token.channel].has_input())
        {
            self.reader = Some(attachment.channels[token.channel].reader());
            self.bells = (!flawed(Flaw::ReadWithoutDoorbells)).then(|| attachment.bells.clone());
        }
        self.in_hand = Some((token, 0));
    }

    /// Hands over at most `limit` more messages that want no reply. Returns how many.
    #[inline]
    pub(super) fn go_on(&mut self, limit: usize, mut handle: impl FnMut(&[u8])) -> usize {
        let (Some(reader), Some((token, done))) = (&mut self.reader, &mut self.in_hand) else {
            return 0;
        };
        while *done < limit.min(RUN) as u64
            && !self.session.is_forked()
            && let Some(payload) = reader.take_message(token.index + 2)
        {
            (token.index, *done) = (token.index + 1, *done + 1);
            handle(payload);
        }
        *done as usize
    }

    /// The handler has returned; a call has a reply.
    #[inline]
    pub(super) fn handled(
        &mut self,
        state: Guard<'a, Inbox>,
        reply: Option<&[u8]>,
    ) -> Guard<'a, Inbox> {
        let (state, token) = self.catch_up(state);
        match (token, reply) {
            (None, _) => state,
            (Some(token), None) => self.owe(state, token, 1),
            (Some(token), Some(reply)) => {
                let record = (Up::Reply { index: token.index }, reply.len());
                let fill = |place: &mut [u8]| place.copy_from_slice(reply);
                settle(self.session, self.pay(state), token, record, fill)
            }
        }
    }

    /// Books what was read with no lock, and returns the message in hand.
    #[inline]
    fn catch_up(&mut self, mut state: Guard<'a, Inbox>) -> (Guard<'a, Inbox>, Option<Token>) {
        let Some((token, done)) = self.in_hand.take() else { return (state, None) };
        self.bells = None;
        if let Some(reader) = self.reader.take().filter(|_| done > 0) {
            let State { role, tie, .. } = &mut *state;
            role.resume(tie, reader, token);
            state = self.owe(state, Token { index: token.index - done, ..token }, done);
        }
        (state, Some(token))
    }

    #[inline]
    fn owe(&mut self, state: Guard<'a, Inbox>, token: Token, count: u64) -> Guard<'a, Inbox> {
        if let Some((first, owed)) = &mut self.acks
            && token == (Token { index: first.index + *owed, ..*first })
        {
            *owed += count;
            return state;
        }
        let state = self.pay(state);
        self.acks = Some((token, count));
        state
    }

    pub(super) fn pay(&mut self, state: Guard<'a, Inbox>) -> Guard<'a, Inbox> {
        let Some((token, count)) = self.acks.take() else { return state };
        settle(self.session, state, token, (Up::Ack { first: token.index, count }, 0), |_| ())
    }
}

impl Drop for Owed<'_> {
    fn drop(&mut self) {
        if (self.in_hand.is_some() || self.acks.is_some())
            && let Ok(state) = self.session.lock()
        {
            let (state, in_hand) = self.catch_up(state);
            let state = self.pay(state);
            if let Some(token) = in_hand {
                let record = (Up::Abandon { index: token.index, reason: Reason::Dropped }, 0);
                drop(settle(self.session, state, token, record, |_| ()));
            }
        }
    }
}
