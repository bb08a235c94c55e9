//! Handling many messages in a row, with one settlement for each run of them.

use std::sync::Arc;

use amo_ring::{BatchReader, Reason, Up};

use super::delivery::{DeliveryId, Settlement};
use super::inbox::Inbox;
use super::settle::settle;
use crate::sabotage::{Flaw, flawed};
use crate::session::{DoorbellSet, Guard, Session, State};

/// The most messages that are read with no lock, before their room is given back.
const MAX_UNLOCKED_READS: usize = 512;

/// Settles the messages of one `recv_batch`, with one `Ack` for each run of them. It writes what is
/// outstanding even if the handler panics.
pub(super) struct BatchSettler<'a> {
    session: &'a Session<Inbox>,
    /// The first of a run of messages that are done and not yet acknowledged, and the run's length.
    acks: Option<(DeliveryId, u64)>,
    /// The message that the handler has, and how many right before it are done and not in `acks`.
    current: Option<(DeliveryId, u64)>,
    /// Where the channel has been read to, if that is beyond what the session knows.
    reader: Option<BatchReader>,
    /// Keeps the channel open while `reader` moves its cursor, even if another thread detaches.
    doorbells: Option<Arc<DoorbellSet>>,
}

impl<'a> BatchSettler<'a> {
    pub(super) fn new(session: &'a Session<Inbox>) -> Self {
        Self { session, acks: None, current: None, reader: None, doorbells: None }
    }

    /// The handler is about to get a message, so this unlocks the session. With `may_read_on`, the
    /// messages that follow it on its channel may be taken with no lock.
    #[inline]
    pub(super) fn begin(
        &mut self,
        state: Guard<'a, Inbox>,
        delivery: DeliveryId,
        may_read_on: bool,
    ) {
        let attachment = state.connection.attachment();
        if let Some(attachment) =
            attachment.filter(|it| may_read_on && it.channels[delivery.channel].has_input())
        {
            self.reader = Some(attachment.channels[delivery.channel].reader());
            self.doorbells =
                (!flawed(Flaw::ReadWithoutDoorbells)).then(|| attachment.doorbells().clone());
        }
        self.current = Some((delivery, 0));
    }

    /// Takes and handles, with no lock, at most `limit` more messages that want no reply. Returns
    /// how many.
    #[inline]
    pub(super) fn take_following(&mut self, limit: usize, mut handle: impl FnMut(&[u8])) -> usize {
        let (Some(reader), Some((delivery, done))) = (&mut self.reader, &mut self.current) else {
            return 0;
        };
        while *done < limit.min(MAX_UNLOCKED_READS) as u64
            && !self.session.is_forked()
            && let Some(payload) = reader.take_message(delivery.index + 2)
        {
            (delivery.index, *done) = (delivery.index + 1, *done + 1);
            handle(payload);
        }
        *done as usize
    }

    /// Settles the messages that the handler has finished. `reply` is given if the last was a call.
    #[inline]
    pub(super) fn handled(
        &mut self,
        state: Guard<'a, Inbox>,
        reply: Option<&[u8]>,
    ) -> Guard<'a, Inbox> {
        let (state, delivery) = self.finish_unlocked_reads(state);
        match (delivery, reply) {
            (None, _) => state,
            (Some(delivery), None) => self.add_acks(state, delivery, 1),
            (Some(delivery), Some(reply)) => {
                let record = Up::Reply { index: delivery.index };
                let settlement = Settlement { delivery, record, reply_len: reply.len() };
                let fill = |buffer: &mut [u8]| buffer.copy_from_slice(reply);
                settle(self.session, self.write_acks(state), settlement, fill)
            }
        }
    }

    /// Tells the inbox what was read with no lock, and returns the last message that the handler
    /// had.
    #[inline]
    fn finish_unlocked_reads(
        &mut self,
        mut state: Guard<'a, Inbox>,
    ) -> (Guard<'a, Inbox>, Option<DeliveryId>) {
        let Some((delivery, done)) = self.current.take() else { return (state, None) };
        self.doorbells = None;
        if let Some(reader) = self.reader.take().filter(|_| done > 0) {
            let State { role, connection, .. } = &mut *state;
            role.resume(connection, reader, delivery);
            state =
                self.add_acks(state, DeliveryId { index: delivery.index - done, ..delivery }, done);
        }
        (state, Some(delivery))
    }

    /// Adds `count` done messages to the run, or writes the run and starts another.
    #[inline]
    fn add_acks(
        &mut self,
        state: Guard<'a, Inbox>,
        delivery: DeliveryId,
        count: u64,
    ) -> Guard<'a, Inbox> {
        if let Some((first, pending)) = &mut self.acks
            && delivery == (DeliveryId { index: first.index + *pending, ..*first })
        {
            *pending += count;
            return state;
        }
        let state = self.write_acks(state);
        self.acks = Some((delivery, count));
        state
    }

    pub(super) fn write_acks(&mut self, state: Guard<'a, Inbox>) -> Guard<'a, Inbox> {
        let Some((delivery, count)) = self.acks.take() else { return state };
        let record = Up::Ack { first: delivery.index, count };
        settle(self.session, state, Settlement { delivery, record, reply_len: 0 }, |_| ())
    }
}

impl Drop for BatchSettler<'_> {
    fn drop(&mut self) {
        if (self.current.is_some() || self.acks.is_some())
            && let Ok(state) = self.session.lock()
        {
            let (state, current) = self.finish_unlocked_reads(state);
            let state = self.write_acks(state);
            if let Some(delivery) = current {
                let record = Up::Abandon { index: delivery.index, reason: Reason::Dropped };
                let settlement = Settlement { delivery, record, reply_len: 0 };
                drop(settle(self.session, state, settlement, |_| ()));
            }
        }
    }
}
