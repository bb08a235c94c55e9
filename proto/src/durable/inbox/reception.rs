//! One incoming stream's messages on their way to a listener, and its outcomes on their way back.
//!
//! The messages are only in memory: their sender keeps each until it has its outcome.

use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;

use super::head::{Holder, Position};
use super::listeners::Listener;
use super::{Offer, Source};
use crate::durable::flaw::flawed;
use crate::durable::lot::{Draft, Lot, Run, Runs};
use crate::durable::store::{Disk, SETTLEMENTS};
use crate::durable::wire::{Answer, OVERHEAD};
use crate::durable::{Context, Fault, Ports};
use crate::{Reason, Span, Stamp, Time, Verdict};

/// The most messages that are handed over at a time, and how fast that number may grow.
const MAX_GRANT: u64 = 1 << 14;
const GROWTH: u64 = 8;
/// How many lots' worth of outcomes make a full answer.
const ANSWER_LOTS: usize = 4;

#[derive(Default)]
struct Round {
    /// Zero if there is none.
    id: u64,
    /// The last message that has come, and the last outcome that has gone.
    received: u64,
    reported: u64,
    /// The sender's `max_message`.
    limit: usize,
    lots: VecDeque<Lot>,
    bytes: usize,
}

pub(super) struct Inflow {
    pub(super) position: Position,
    round: Round,
    /// The calls of this round that have no answer yet. The last is kept until there is news.
    pub(super) calls: VecDeque<usize>,
    /// The attachment of the holder, if it has one and has said what it has taken.
    pub(super) listener: Option<u64>,
    /// The next message to offer it, and the last that it may have taken.
    next: u64,
    pub(super) took: u64,
    /// The messages that it said it would settle, when it last greeted.
    pub(super) held: BTreeSet<u64>,
    is_introduced: bool,
    /// How many messages are handed over next; how many were last, and when they were offered.
    grant: u64,
    granted: Option<(u64, Option<Time>)>,
}

impl Inflow {
    pub(super) fn new(position: Position) -> Self {
        Self {
            position,
            round: Round::default(),
            calls: VecDeque::new(),
            listener: None,
            next: 0,
            took: 0,
            held: BTreeSet::new(),
            is_introduced: false,
            grant: 1,
            granted: None,
        }
    }

    pub(super) fn is_in(&self, round: u64) -> bool {
        round != 0 && round == self.round.id
    }

    pub(super) fn start_round(&mut self, (id, settled, limit): (u64, u64, u64)) {
        let limit = limit.try_into().unwrap_or(usize::MAX);
        // A sender that asks for what it has confirmed is a late one, or has been rolled back.
        let id = if settled < self.position.head.confirmed { 0 } else { id };
        self.round = Round { id, received: settled, reported: settled, limit, ..Round::default() };
    }

    pub(super) fn end_round(&mut self, answers: &mut Vec<(usize, Vec<u8>)>) {
        answers.extend(self.calls.drain(..).map(|ticket| (ticket, Answer::Again.encode())));
        self.round = Round::default();
    }

    /// Returns whether it has changed.
    pub(super) fn set_source(&mut self, source: Source) -> bool {
        let has_moved = core::mem::replace(&mut self.position.head.source, source) != source;
        self.is_introduced &= !has_moved;
        has_moved
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.round.bytes
    }

    pub(super) fn has_news(&self) -> bool {
        self.round.reported < self.position.settled
    }

    /// Whether a message that has come has no outcome.
    pub(super) fn has_work(&self) -> bool {
        self.round.received > self.position.settled
    }

    /// The listener that may have some of its messages, if that is not attached.
    pub(super) fn absent_holder(&self) -> Option<Holder> {
        let Position { head, settled, .. } = &self.position;
        head.holder.filter(|_| self.listener.is_none() && *settled < head.handed)
    }

    /// Returns whether these are the next messages of the round.
    pub(super) fn receive(&mut self, term: u64, messages: Runs<'_>, window: usize) -> bool {
        self.let_go();
        let Round { received, reported, lots, bytes, .. } = &mut self.round;
        // The sender skips those whose outcomes it has.
        let is_next =
            (*received..=(*received).max(*reported)).contains(&messages.first.wrapping_sub(1));
        let is_single = |run: Run<'_>| run.first == run.last;
        let Some(last) = messages.check().filter(|_| is_next && messages.clone().all(is_single))
        else {
            return false;
        };
        if last >= messages.first && last > self.position.settled {
            if *bytes >= 2 * window {
                return false;
            }
            let mut draft = Draft::new(messages.first, term, Stamp(0));
            draft.extend(messages, last);
            *bytes += draft.size();
            lots.push_back(draft.finish());
        }
        *received = last;
        true
    }

    fn let_go(&mut self) {
        let Round { lots, bytes, .. } = &mut self.round;
        while let Some(lot) = lots.front().filter(|lot| lot.last <= self.position.settled) {
            *bytes -= lot.size();
            lots.pop_front();
        }
    }

    /// Gives it to a listener that has been shown nothing beyond `shown`.
    pub(super) fn attach<D: Disk>(&mut self, cx: &mut Context<D>, key: u64, holder: Holder) {
        let last = self.position.last_outcome();
        let head = &mut self.position.head;
        head.shown = head.shown.max(last);
        (head.handed, head.holder, self.took) = (head.shown, Some(holder), head.shown);
        (self.listener, self.next, self.is_introduced) = (Some(key), 0, false);
        (self.grant, self.granted) = (1, None);
        if !holder.redelivers {
            self.give_up(cx);
        }
    }

    /// Its listener will take no more, and has taken none beyond `took`.
    pub(super) fn detach(&mut self) {
        let last = self.position.last_outcome();
        self.position.head.handed = self.position.head.shown.max(self.took).max(last);
        self.listener = None;
    }

    /// Its holder has ended, and cannot say what it was shown.
    pub(super) fn orphan<D: Disk>(&mut self, cx: &mut Context<D>) {
        let head = &mut self.position.head;
        if !flawed!(cx.limits, ForgetDoubt) {
            head.shown = head.handed;
        }
        self.held.clear();
        if head.holder.take().is_some_and(|holder| !holder.redelivers) {
            self.give_up(cx);
        }
    }

    /// Ends as `Unknown` what may have been shown, unless a listener will settle it.
    fn give_up<D: Disk>(&mut self, cx: &mut Context<D>) {
        for sequence in self.position.settled + 1..=self.position.head.shown {
            if !self.position.has_outcome(sequence) && !self.held.contains(&sequence) {
                let verdict = Verdict::Unknown(Reason::ListenerGone);
                self.position.settle(cx, Run::outcome(sequence..=sequence, verdict, &[]));
                cx.store.urge();
            }
        }
    }

    /// Hands over more, once the listener has taken all that it had: as many as it takes within
    /// `lookahead`, to judge by the last time. Returns whether the head has changed.
    pub(super) fn hand_over<D>(&mut self, cx: &Context<D>, lookahead: Span) -> bool {
        let (head, lots) = (&mut self.position.head, &self.round.lots);
        if self.took < head.handed {
            return false;
        }
        if let Some((count, Some(offered))) = self.granted.take() {
            let pace = (lookahead * count).0 / (cx.now - offered).0.max(1);
            self.grant = pace.clamp(1, MAX_GRANT.min(count * GROWTH));
        }
        // Outcomes must not pile up here while the sender does not take them.
        if head.is_full(&cx.limits) {
            return false;
        }
        let last = self.round.received.min(head.handed + self.grant);
        let lot = lots.get(lots.partition_point(|lot| lot.last < last));
        let Some(lot) = lot.filter(|_| last > head.handed) else { return false };
        (self.granted, head.handed) = (Some((last - head.handed, None)), last);
        head.tip = head.tip.max((last, lot.term));
        true
    }

    /// Offers what has been handed over.
    pub(super) fn offer(
        &mut self,
        now: Time,
        (key, listener): (u64, &mut Listener),
        ports: &mut impl Ports,
    ) {
        self.let_go();
        self.granted.iter_mut().for_each(|(_, offered)| _ = offered.get_or_insert(now));
        let Self { position, round: Round { lots, .. }, next, held, is_introduced, .. } = self;
        let (stream, head) = (position.id, &position.head);
        *next = (*next).max(position.settled + 1);
        let first = *next;
        let lots = lots.range(lots.partition_point(|lot| lot.last < first)..);
        for run in lots.flat_map(|lot| lot.runs(first)).take_while(|run| run.last <= head.handed) {
            let (sequence, again) = (run.first, run.first <= head.shown);
            if !(again && (position.has_outcome(sequence) || held.contains(&sequence))) {
                let origin = (head.source, head.origin.user, head.origin.name.as_str());
                let introduction = (!*is_introduced).then_some(origin);
                let (call, payload) = (run.is_call(), run.bytes);
                let offer = Offer { stream, introduction, sequence, call, again, payload };
                if ports.offer(key, offer).is_err() {
                    listener.blocked.insert(stream);
                    return;
                }
                listener.note(stream, sequence);
                *is_introduced = true;
            }
            *next = sequence + 1;
        }
    }

    /// Answers the calls that need not wait.
    pub(super) fn answer<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        is_ready: bool,
        ports: &mut impl Ports,
    ) -> Result<(), Fault> {
        self.position.seal(&mut cx.store);
        // More than this in one turn might fill the buffers of a caller that is this very thread.
        let mut budget = 2 * cx.limits.window;
        while let Some(&ticket) = self.calls.front() {
            let is_awaited = self.round.reported < self.round.received && !self.has_news();
            let head = &self.position.head;
            let needs_word = head.is_full(&cx.limits) && head.confirmed < self.round.reported;
            if self.calls.len() == 1 && is_ready && is_awaited && !needs_word {
                break;
            }
            let answer = self.news(cx, is_ready, budget > 0)?;
            budget = budget.saturating_sub(answer.len());
            ports.answer(ticket, &answer);
            self.calls.pop_front();
        }
        Ok(())
    }

    fn news<D: Disk>(
        &mut self,
        cx: &Context<D>,
        is_ready: bool,
        has_room: bool,
    ) -> Result<Vec<u8>, Fault> {
        let (Position { id, settled, .. }, Round { reported, limit, .. }) =
            (&self.position, &mut self.round);
        let outcomes = Runs { first: *reported + 1, bytes: &[] };
        let mut answer = Answer::Outcomes { outcomes, is_ready }.encode();
        let largest = (*limit).min(cx.limits.max_message).saturating_sub(OVERHEAD);
        let (start, room) = (answer.len(), largest.min(ANSWER_LOTS * cx.limits.lot));
        while *reported < *settled && has_room {
            let lot = cx.store.get(SETTLEMENTS, *id, *reported + 1)?;
            for mut run in lot.runs(*reported + 1) {
                if run.bytes.len() > largest {
                    run = Run::outcome(
                        run.first..=run.last,
                        Verdict::Unknown(Reason::ReplyTooLarge),
                        &[],
                    );
                }
                if answer.len() > start && answer.len() - start + run.size() > room {
                    return Ok(answer);
                }
                run.put(&mut answer);
                *reported = run.last;
            }
            *reported = lot.last;
        }
        Ok(answer)
    }
}
