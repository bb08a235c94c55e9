//! One incoming stream's messages on their way to a listener, and its outcomes on their way back.
//!
//! The messages are only in memory: their sender keeps each until it has its outcome.

use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;

use super::attachment::Attachment;
use super::log::{IncomingLog, IncomingState, ListenerIdentity};
use super::{Introduction, Offer, PendingResponse, Source};
use crate::durable::batch::{Batch, BatchBuilder, EncodedRuns, Run};
use crate::durable::flaw::flawed;
use crate::durable::key::SETTLEMENTS;
use crate::durable::store::Disk;
use crate::durable::wire::{MessageId, OVERHEAD, Response};
use crate::durable::{AttachmentId, CallId, Context, Output, StoreError};
use crate::{Reason, Span, Stamp, Time, Verdict};

/// The most messages that are handed over at a time.
const MAX_GRANT: u64 = 1 << 14;
/// The largest factor by which one hand-over may exceed the last.
const MAX_GRANT_GROWTH: u64 = 8;
/// How many batches' worth of outcomes make a full response.
const RESPONSE_BATCHES: usize = 4;

/// The receiving side of the round that the sender last opened.
#[derive(Default)]
struct Round {
    /// Zero if there is no round.
    id: u64,
    /// The last message that has arrived.
    received: u64,
    /// The last outcome that has been sent.
    reported: u64,
    peer_max_message: usize,
    /// The batches that may have unsettled messages, and their total size.
    batches: VecDeque<Batch>,
    bytes: usize,
}

/// One hand-over, kept to measure how fast the listener takes messages.
struct Grant {
    count: u64,
    offered_at: Option<Time>,
}

/// An incoming stream: its log, its round and its place with a listener. The inbox owns it, and
/// gives it the sender's calls and the listener's reports.
pub(super) struct IncomingStream {
    log: IncomingLog,
    round: Round,
    /// The round's calls that have no response yet. The last is held until there are outcomes.
    calls: VecDeque<CallId>,
    /// The holder's attachment, if it has one and has finished its greeting.
    attachment: Option<AttachmentId>,
    /// The next message to offer.
    next_offer: u64,
    /// The last message that the listener may have taken.
    taken: u64,
    /// The messages that the listener, in its last greeting, said it would settle.
    held: BTreeSet<u64>,
    /// Whether the listener has been told where the stream comes from.
    is_introduced: bool,
    /// How many messages the next hand-over may have.
    next_grant: u64,
    last_grant: Option<Grant>,
}

impl IncomingStream {
    pub(super) fn new(log: IncomingLog) -> Self {
        Self {
            log,
            round: Round::default(),
            calls: VecDeque::new(),
            attachment: None,
            next_offer: 0,
            taken: 0,
            held: BTreeSet::new(),
            is_introduced: false,
            next_grant: 1,
            last_grant: None,
        }
    }

    #[inline]
    pub(super) fn log(&self) -> &IncomingLog {
        &self.log
    }

    #[inline]
    pub(super) fn log_mut(&mut self) -> &mut IncomingLog {
        &mut self.log
    }

    #[inline]
    pub(super) fn state(&self) -> &IncomingState {
        self.log.state()
    }

    pub(super) fn attachment(&self) -> Option<AttachmentId> {
        self.attachment
    }

    /// The listener has taken the offers up to this message from its ring.
    pub(super) fn on_taken(&mut self, sequence: u64) {
        self.taken = self.taken.max(sequence);
    }

    /// The listener will settle this message. That is ignored unless it is handed over.
    pub(super) fn mark_held(&mut self, sequence: u64) {
        if (self.log.settled() + 1..=self.state().handed).contains(&sequence) {
            self.held.insert(sequence);
        }
    }

    pub(super) fn clear_held(&mut self) {
        self.held.clear();
    }

    /// Queues a call of this round for a response.
    pub(super) fn push_call(&mut self, call: CallId) {
        self.calls.push_back(call);
    }

    pub(super) fn is_in_round(&self, round: u64) -> bool {
        round != 0 && round == self.round.id
    }

    pub(super) fn start_round(&mut self, id: u64, settled: u64, peer_max_message: u64) {
        let peer_max_message = peer_max_message.try_into().unwrap_or(usize::MAX);
        // An `Open` that asks for outcomes which the sender has confirmed is a late one, or comes
        // from a store that has been rolled back.
        let id = if settled < self.log.state().confirmed { 0 } else { id };
        self.round = Round {
            id,
            received: settled,
            reported: settled,
            peer_max_message,
            ..Round::default()
        };
    }

    pub(super) fn end_round(&mut self, responses: &mut Vec<PendingResponse>) {
        responses.extend(self.calls.drain(..).map(PendingResponse::round_over));
        self.round = Round::default();
    }

    /// Returns whether the source has changed. The listener is then told of it again.
    pub(super) fn set_source(&mut self, source: Source) -> bool {
        let has_moved = self.log.set_source(source);
        self.is_introduced &= !has_moved;
        has_moved
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.round.bytes
    }

    pub(super) fn has_unreported_outcomes(&self) -> bool {
        self.round.reported < self.log.settled()
    }

    /// Whether a message that has arrived has no outcome.
    pub(super) fn has_unsettled_messages(&self) -> bool {
        self.round.received > self.log.settled()
    }

    /// The listener that may have some of the stream's messages, if it is not attached.
    pub(super) fn absent_holder(&self) -> Option<ListenerIdentity> {
        let state = self.state();
        state.holder.filter(|_| self.attachment.is_none() && self.log.settled() < state.handed)
    }

    /// Buffers messages. Returns false if they are malformed, are not the round's next, or overrun
    /// the window.
    pub(super) fn receive(&mut self, term: u64, messages: EncodedRuns<'_>, window: usize) -> bool {
        self.drop_settled_batches();
        let Round { received, reported, batches, bytes, .. } = &mut self.round;
        // The sender skips messages whose outcomes it has.
        let is_next =
            (*received..=(*received).max(*reported)).contains(&messages.first.wrapping_sub(1));
        let is_single = |run: Run<'_>| run.first == run.last;
        let Some(last) = messages.validate().filter(|_| is_next && messages.clone().all(is_single))
        else {
            return false;
        };
        if last >= messages.first && last > self.log.settled() {
            if *bytes >= 2 * window {
                return false;
            }
            let mut builder = BatchBuilder::new(messages.first, term, Stamp(0));
            builder.extend(messages, last);
            *bytes += builder.size();
            batches.push_back(builder.finish());
        }
        *received = last;
        true
    }

    fn drop_settled_batches(&mut self) {
        let Round { batches, bytes, .. } = &mut self.round;
        while let Some(batch) = batches.front().filter(|batch| batch.last() <= self.log.settled()) {
            *bytes -= batch.size();
            batches.pop_front();
        }
    }

    /// Gives the stream to a listener that has been shown nothing beyond `shown`.
    pub(super) fn attach<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        key: AttachmentId,
        holder: ListenerIdentity,
    ) {
        self.log.set_holder(holder);
        self.taken = self.state().shown;
        (self.attachment, self.next_offer, self.is_introduced) = (Some(key), 0, false);
        (self.next_grant, self.last_grant) = (1, None);
        if !holder.redelivers {
            self.settle_as_unknown(cx);
        }
    }

    /// The listener will take no more, and has taken no message beyond `taken`.
    pub(super) fn detach(&mut self) {
        self.log.take_back_after(self.taken);
        self.attachment = None;
    }

    /// The holder has ended, and cannot say what it was shown.
    pub(super) fn on_holder_gone<D: Disk>(&mut self, cx: &mut Context<D>) {
        if !flawed!(cx.limits, ForgetDoubt) {
            self.log.mark_all_shown();
        }
        self.held.clear();
        if self.log.take_holder().is_some_and(|holder| !holder.redelivers) {
            self.settle_as_unknown(cx);
        }
    }

    /// Settles as `Unknown` each message that may have been shown, unless a listener will settle
    /// it.
    fn settle_as_unknown<D: Disk>(&mut self, cx: &mut Context<D>) {
        for sequence in self.log.settled() + 1..=self.log.state().shown {
            if !self.log.has_outcome(sequence) && !self.held.contains(&sequence) {
                let verdict = Verdict::Unknown(Reason::ListenerGone);
                self.log.settle(cx, Run::outcome(sequence..=sequence, verdict, &[]));
                cx.store.require_commit();
            }
        }
    }

    /// Hands over more messages, once the listener has taken all that it had: as many as it would
    /// take within `lookahead`, at the pace of the last hand-over. Returns whether the state has
    /// changed.
    pub(super) fn hand_over<D>(&mut self, cx: &Context<D>, lookahead: Span) -> bool {
        let (state, batches) = (self.log.state(), &self.round.batches);
        if self.taken < state.handed {
            return false;
        }
        if let Some(Grant { count, offered_at: Some(offered) }) = self.last_grant.take() {
            let pace = (lookahead * count).0 / (cx.now - offered).0.max(1);
            self.next_grant = pace.clamp(1, MAX_GRANT.min(count * MAX_GRANT_GROWTH));
        }
        // Outcomes must not pile up here while the sender does not take them.
        if state.is_full(&cx.limits) {
            return false;
        }
        let last = self.round.received.min(state.handed + self.next_grant);
        let batch = batches.get(batches.partition_point(|batch| batch.last() < last));
        let Some(batch) = batch.filter(|_| last > state.handed) else { return false };
        self.last_grant = Some(Grant { count: last - state.handed, offered_at: None });
        self.log.hand_over(MessageId { sequence: last, term: batch.term() });
        true
    }

    /// Writes the messages that have been handed over to the listener's ring, as far as there is
    /// room.
    pub(super) fn offer(
        &mut self,
        now: Time,
        key: AttachmentId,
        attachment: &mut Attachment,
        output: &mut impl Output,
    ) {
        self.drop_settled_batches();
        self.last_grant.iter_mut().for_each(|it| _ = it.offered_at.get_or_insert(now));
        let Self { log, round: Round { batches, .. }, next_offer, held, is_introduced, .. } = self;
        let (stream, state) = (log.id(), log.state());
        *next_offer = (*next_offer).max(log.settled() + 1);
        let first = *next_offer;
        let batches = batches.range(batches.partition_point(|batch| batch.last() < first)..);
        for run in
            batches.flat_map(|batch| batch.runs(first)).take_while(|run| run.last <= state.handed)
        {
            let (sequence, redelivery) = (run.first, run.first <= state.shown);
            if !(redelivery && (log.has_outcome(sequence) || held.contains(&sequence))) {
                let origin = Introduction {
                    source: state.source,
                    user: state.origin.user,
                    name: &state.origin.name,
                };
                let introduction = (!*is_introduced).then_some(origin);
                let (call, payload) = (run.is_call(), run.bytes);
                let offer = Offer { stream, introduction, sequence, call, redelivery, payload };
                if output.offer(key, offer).is_err() {
                    attachment.block(stream);
                    return;
                }
                attachment.record_offer(stream, sequence);
                *is_introduced = true;
            }
            *next_offer = sequence + 1;
        }
    }

    /// Responds to the calls that need not wait.
    pub(super) fn respond<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        is_ready: bool,
        output: &mut impl Output,
    ) -> Result<(), StoreError> {
        self.log.finish_batch(&mut cx.store);
        // More than this in one turn might fill the buffers of a caller that is this very thread.
        let mut budget = 2 * cx.limits.window;
        while let Some(&call) = self.calls.front() {
            let awaits_outcomes =
                self.round.reported < self.round.received && !self.has_unreported_outcomes();
            let state = self.log.state();
            let needs_confirmation =
                state.is_full(&cx.limits) && state.confirmed < self.round.reported;
            if self.calls.len() == 1 && is_ready && awaits_outcomes && !needs_confirmation {
                break;
            }
            let response = self.encode_outcomes(cx, is_ready, budget > 0)?;
            budget = budget.saturating_sub(response.len());
            output.respond(call, &response);
            self.calls.pop_front();
        }
        Ok(())
    }

    /// Encodes a response with the next outcomes, or with none unless it `has_room`.
    fn encode_outcomes<D: Disk>(
        &mut self,
        cx: &Context<D>,
        is_ready: bool,
        has_room: bool,
    ) -> Result<Vec<u8>, StoreError> {
        let (id, settled) = (self.log.id(), self.log.settled());
        let Round { reported, peer_max_message, .. } = &mut self.round;
        let outcomes = EncodedRuns { first: *reported + 1, bytes: &[] };
        let mut response = Response::Outcomes { outcomes, is_ready }.encode();
        let largest = (*peer_max_message).min(cx.limits.max_message).saturating_sub(OVERHEAD);
        let (start, room) = (response.len(), largest.min(RESPONSE_BATCHES * cx.limits.batch_bytes));
        while *reported < settled && has_room {
            let batch = cx.store.get(SETTLEMENTS, id, *reported + 1)?;
            for mut run in batch.runs(*reported + 1) {
                if run.bytes.len() > largest {
                    run = Run::outcome(
                        run.first..=run.last,
                        Verdict::Unknown(Reason::ReplyTooLarge),
                        &[],
                    );
                }
                if response.len() > start && response.len() - start + run.max_encoded_len() > room {
                    return Ok(response);
                }
                run.encode(&mut response);
                *reported = run.last;
            }
            *reported = batch.last();
        }
        Ok(response)
    }
}
