//! A sender's messages, from their submission to their outcomes.

use alloc::collections::VecDeque;
use core::ops::Range;

use crate::collections::{Run, RunList, RunValue};
use crate::context::Cx;
use crate::window::SendBuffer;
use crate::wire::Record;
use crate::{
    Apps, Full, MESSAGE_OVERHEAD, Message, Params, Reason, SenderId, Span, SubmitError, Time,
    Verdict,
};

/// With this many runs of messages unsettled, a sender gets no more room.
const MAX_LEDGER: usize = 1 << 20;

/// A message whose bytes are still held.
#[derive(Clone, Copy, Debug, Hash)]
struct Queued {
    number: u64,
    /// The stream offset at which it ends.
    end: u64,
    deadline: Time,
    len: u32,
    call: bool,
}

impl Queued {
    fn cost(&self) -> u64 {
        u64::from(self.len) + MESSAGE_OVERHEAD
    }
}

/// A message that has been transmitted, in part at least, and is not settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Unsettled {
    first_sent: Time,
    deadline: Time,
}

impl RunValue for Unsettled {}

#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Outbox {
    pub(super) stream: SendBuffer,
    queue: VecDeque<Queued>,
    /// How many of the queue have been transmitted, and where the last of them ends.
    transmitted: usize,
    transmitted_end: u64,
    /// All of these were last sent on the present connection, so to one node.
    ledger: RunList<Unsettled>,
    /// Outcomes that are decided, and wait for room at the host.
    reports: RunList<Verdict>,
    /// The number that the stream's reader will give the next message, if it is told no other.
    implied: Option<u64>,
    least_number: u64,
    /// Totals, in bytes with overhead.
    accepted: u64,
    freed: u64,
    /// When to look for messages past their deadlines.
    expiry: Option<Time>,
}

impl Outbox {
    /// Whether anything is yet to be received or settled.
    pub(super) fn is_busy(&self) -> bool {
        !self.queue.is_empty() || !self.ledger.is_empty()
    }

    /// Whether the host has every outcome.
    pub(super) fn is_settled(&self) -> bool {
        !self.is_busy() && self.reports.is_empty()
    }

    /// Whether no message that awaits its outcome can have reached a listener.
    pub(super) fn is_untransmitted(&self) -> bool {
        self.transmitted_end == 0 && self.ledger.is_empty()
    }

    pub(super) fn freed(&self) -> u64 {
        self.freed
    }

    pub(super) fn deadline(&self) -> Time {
        self.expiry.unwrap_or(Time::NEVER)
    }

    #[inline(always)]
    pub(crate) fn submit(
        &mut self,
        params: &Params,
        message: Message<'_>,
    ) -> Result<(), SubmitError> {
        if !(self.least_number..Record::NUMBER_LIMIT).contains(&message.number) {
            return Err(SubmitError::Number);
        }
        if message.payload.len() > params.max_message {
            return Err(SubmitError::TooLarge);
        }
        if self.accepted - self.freed >= params.send_buffer as u64 {
            return Err(SubmitError::Overrun);
        }
        self.least_number = message.number + 1;
        self.accepted += message.payload.len() as u64 + MESSAGE_OVERHEAD;
        if message.deadline < self.deadline() {
            self.expiry = Some(message.deadline);
        }
        self.append(message);
        Ok(())
    }

    #[inline(always)]
    fn append(&mut self, Message { number, call, deadline, payload }: Message<'_>) {
        if self.implied.replace(number + 1) != Some(number) {
            self.renumber(number);
        }
        self.stream.push(Record::Message { call, len: payload.len() as u64 }, payload);
        let (end, len) = (self.stream.end(), payload.len() as u32);
        self.queue.push_back(Queued { number, end, deadline, len, call });
    }

    #[cold]
    fn renumber(&mut self, next: u64) {
        self.stream.push(Record::Number(next), &[]);
    }

    /// The stream before `offset` is leaving this node.
    pub(super) fn mark_transmitted(&mut self, now: Time, offset: u64) {
        while self.transmitted_end < offset {
            let Queued { number: first, mut end, deadline, .. } = self.queue[self.transmitted];
            let mut next = first + 1;
            for queued in self.queue.range(self.transmitted + 1..) {
                if end >= offset || queued.number != next || queued.deadline != deadline {
                    break;
                }
                (next, end) = (next + 1, queued.end);
            }
            self.ledger.push(first..next, Unsettled { first_sent: now, deadline });
            self.transmitted += (next - first) as usize;
            self.transmitted_end = end;
        }
    }

    /// The stream before `offset` has been received. Whole messages in it are freed.
    pub(super) fn release(&mut self, offset: u64) {
        let received = self.queue.iter().take_while(|queued| queued.end <= offset);
        let (count, cost, end) =
            received.fold((0, 0, 0), |(count, cost, _), it| (count + 1, cost + it.cost(), it.end));
        if count > 0 && self.ledger.len() < MAX_LEDGER {
            self.queue.drain(..count);
            self.freed += cost;
            self.transmitted -= count;
            self.stream.release(end);
        }
    }

    /// Passes on the responder's word. Numbers that have their outcome already are skipped, so this
    /// may be repeated after [`Full`].
    pub(super) fn settle(
        &mut self,
        numbers: Range<u64>,
        mut tell: impl FnMut(Range<u64>) -> Result<(), Full>,
    ) -> Result<(), Full> {
        while let Some(run) = self.ledger.first_in(&numbers) {
            tell(run.numbers)?;
            self.ledger.take_first_in(&numbers);
        }
        Ok(())
    }

    /// Tells the host the outcomes that were decided here.
    pub(super) fn report(
        &mut self,
        cx: &mut Cx<'_>,
        apps: &mut impl Apps,
        sender: SenderId,
    ) -> Result<(), Full> {
        while let Some(Run { numbers, value: verdict }) = self.reports.front().cloned() {
            super::tell(cx, apps, sender, numbers, verdict, &[])?;
            self.reports.pop_front();
        }
        Ok(())
    }

    /// Ends the messages that are past their deadlines.
    pub(super) fn expire(&mut self, now: Time, reason: impl FnOnce() -> Reason) {
        if now < self.deadline() {
            return;
        }
        let reason = reason();
        let mut earliest = Time::NEVER;
        let mut lives = |deadline: Time| {
            if deadline > now {
                earliest = earliest.min(deadline);
            }
            deadline > now
        };
        self.ledger.retain(|run| {
            lives(run.value.deadline) || {
                self.reports.push(run.numbers.clone(), Verdict::Unknown(reason));
                false
            }
        });
        if self.queue.range(self.transmitted..).filter(|queued| !lives(queued.deadline)).count() > 0
        {
            self.withdraw(reason, |deadline| deadline <= now);
        }
        // A scan costs in proportion to what is held, so the pause before the next one does too.
        let pause = Span::millis(1) + Span(200) * (self.queue.len() + self.ledger.len()) as u64;
        self.expiry = (earliest != Time::NEVER).then(|| earliest.max(now + pause));
    }

    /// Ends every message that has not been transmitted.
    pub(super) fn refuse(&mut self, reason: Reason) {
        self.withdraw(reason, |_| true);
    }

    /// Ends the untransmitted messages whose deadlines `unwanted` picks.
    fn withdraw(&mut self, reason: Reason, unwanted: impl Fn(Time) -> bool) {
        for queued in
            self.queue.range(self.transmitted..).filter(|queued| unwanted(queued.deadline))
        {
            self.reports.push(queued.number..queued.number + 1, Verdict::NotDelivered(reason));
        }
        self.rewrite(|message| !unwanted(message.deadline));
    }

    /// Gives the host back as many untransmitted messages as it has room for, oldest first.
    #[cold]
    pub(super) fn give_back(&mut self, cx: &mut Cx<'_>, apps: &mut impl Apps, sender: SenderId) {
        // Outcomes go first, so that every gap in the numbers given back has had its own.
        if self.report(cx, apps, sender).is_ok() {
            let mut is_full = false;
            self.rewrite(|message| {
                is_full = is_full || apps.give_back(sender, message).is_err();
                is_full
            });
        }
    }

    /// Writes the untransmitted end of the stream again, with only the messages to keep.
    fn rewrite(&mut self, mut keep: impl FnMut(Message<'_>) -> bool) {
        let start = self.transmitted_end;
        let bytes = self.stream.split_off(start);
        self.implied = None;
        for queued in self.queue.split_off(self.transmitted) {
            let Queued { number, call, deadline, end, len } = queued;
            let end = (end - start) as usize;
            let message =
                Message { number, call, deadline, payload: &bytes[end - len as usize..end] };
            match keep(message) {
                true => self.append(message),
                false => self.freed += queued.cost(),
            }
        }
    }

    /// Ends as `Unknown` the transmitted messages that are numbered below `next`.
    pub(super) fn doubt_before(&mut self, next: u64, doubt: Reason) {
        while let Some(run) = self.ledger.take_first_in(&(0..next)) {
            self.reports.push(run.numbers, Verdict::Unknown(doubt));
        }
    }

    /// Starts the stream afresh, for a new window (rule 12). A transmitted message that `is_safe`,
    /// given when it was first sent, counts as never transmitted. Any other is `Unknown`.
    pub(super) fn restart(&mut self, doubt: Reason, is_safe: impl Fn(Time) -> bool) {
        if self.transmitted_end == 0 {
            return;
        }
        let mut safe = core::mem::take(&mut self.ledger);
        safe.retain(|run| {
            is_safe(run.value.first_sent) || {
                self.reports.push(run.numbers.clone(), Verdict::Unknown(doubt));
                false
            }
        });
        let gone = 0..self.queue.front().map_or(u64::MAX, |queued| queued.number);
        while let Some(run) = safe.take_first_in(&gone) {
            self.reports.push(run.numbers, Verdict::NotDelivered(doubt));
        }
        let untransmitted = self.queue.get(self.transmitted).map_or(u64::MAX, |q| q.number);
        let base = self.stream.base();
        self.queue.iter_mut().for_each(|queued| queued.end -= base);
        self.stream.rewind();
        (self.transmitted, self.transmitted_end) = (0, 0);
        self.rewrite(|Message { number, .. }| {
            number >= untransmitted || safe.first_in(&(number..number + 1)).is_some()
        });
    }

    pub(super) fn shrink(&mut self) {
        self.stream.shrink();
        self.queue.shrink_to_fit();
        self.ledger.shrink();
        self.reports.shrink();
    }
}
