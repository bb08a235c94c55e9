//! A sender's messages, from their submission to their outcomes.

use alloc::collections::VecDeque;
use core::ops::Range;

use crate::collections::{Run, RunList, RunValue};
use crate::context::Cx;
use crate::trace::{TraceId, trace};
use crate::window::SendBuffer;
use crate::wire::Record;
use crate::{
    Apps, Full, MESSAGE_OVERHEAD, Message, Params, Reason, SenderId, Span, SubmitError, Time,
    Verdict,
};

/// Once this many runs of messages are unsettled, no more bytes are freed, so the sender gets no
/// more room.
const MAX_UNSETTLED_RUNS: usize = 1 << 20;

/// A message whose bytes are still held.
#[derive(Clone, Copy, Debug, Hash)]
struct Queued {
    number: u64,
    /// The stream offset at which the message ends.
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

/// One sender's messages. It holds a message's bytes until the responder has received them, and
/// remembers the message until the host has its outcome. Its sender owns it, and it outlives each
/// connection.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Outbox {
    stream: SendBuffer,
    /// The messages in `stream`, in order.
    queue: VecDeque<Queued>,
    /// How many messages of `queue` have been transmitted, and the offset at which the last ends.
    transmitted: usize,
    transmitted_end: u64,
    /// The transmitted messages that have no outcome yet. All were last sent on the present
    /// connection, and so to one node.
    unsettled: RunList<Unsettled>,
    /// Outcomes that are decided, and wait for room at the host.
    pending_outcomes: RunList<Verdict>,
    /// The number that the responder will give the next message unless a `Number` record precedes
    /// it.
    implied_number: Option<u64>,
    /// The lowest number that the next submission may have.
    min_number: u64,
    /// How much has been accepted and freed in all, in bytes with overhead.
    accepted: u64,
    freed: u64,
    /// When to look for messages past their deadlines.
    expiry: Option<Time>,
    /// The sender's latest connection, under which the outcomes decided here are traced.
    trace_id: TraceId,
}

impl Outbox {
    pub(super) fn set_trace_id(&mut self, id: TraceId) {
        self.trace_id = id;
    }

    /// The bytes that the connection transmits.
    #[inline]
    pub(super) fn stream(&self) -> &SendBuffer {
        &self.stream
    }

    /// Whether anything is yet to be received or settled.
    pub(super) fn is_busy(&self) -> bool {
        !self.queue.is_empty() || !self.unsettled.is_empty()
    }

    /// Whether the host has every outcome.
    pub(super) fn is_settled(&self) -> bool {
        !self.is_busy() && self.pending_outcomes.is_empty()
    }

    /// Whether no message that awaits its outcome can have reached a listener.
    pub(super) fn is_untransmitted(&self) -> bool {
        self.transmitted_end == 0 && self.unsettled.is_empty()
    }

    /// How many bytes have left the buffer in all, with overhead.
    pub(super) fn freed(&self) -> u64 {
        self.freed
    }

    /// When to call [`Outbox::expire`] next.
    pub(super) fn deadline(&self) -> Time {
        self.expiry.unwrap_or(Time::NEVER)
    }

    #[inline(always)]
    pub(crate) fn submit(
        &mut self,
        params: &Params,
        message: Message<'_>,
    ) -> Result<(), SubmitError> {
        if !(self.min_number..Record::NUMBER_LIMIT).contains(&message.number) {
            return Err(SubmitError::Number);
        }
        if message.payload.len() > params.max_message {
            return Err(SubmitError::TooLarge);
        }
        if self.accepted - self.freed >= params.send_buffer as u64 {
            return Err(SubmitError::Overrun);
        }
        self.min_number = message.number + 1;
        self.accepted += message.payload.len() as u64 + MESSAGE_OVERHEAD;
        if message.deadline < self.deadline() {
            self.expiry = Some(message.deadline);
        }
        self.append(message);
        Ok(())
    }

    #[inline(always)]
    fn append(&mut self, Message { number, call, deadline, payload }: Message<'_>) {
        if self.implied_number.replace(number + 1) != Some(number) {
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

    /// Records that the stream before `offset` is being transmitted.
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
            self.unsettled.push(first..next, Unsettled { first_sent: now, deadline });
            self.transmitted += (next - first) as usize;
            self.transmitted_end = end;
        }
    }

    /// Frees the whole messages before `offset`, which the responder has received.
    pub(super) fn release(&mut self, offset: u64) {
        let received = self.queue.iter().take_while(|queued| queued.end <= offset);
        let (count, cost, end) =
            received.fold((0, 0, 0), |(count, cost, _), it| (count + 1, cost + it.cost(), it.end));
        if count > 0 && self.unsettled.len() < MAX_UNSETTLED_RUNS {
            self.queue.drain(..count);
            self.freed += cost;
            self.transmitted -= count;
            self.stream.release(end);
        }
    }

    /// Passes the unsettled runs within `numbers` to `report_outcome`, as the responder settles
    /// them. Numbers that already have an outcome are skipped, so the call may be repeated after
    /// [`Full`].
    pub(super) fn settle(
        &mut self,
        numbers: Range<u64>,
        mut report_outcome: impl FnMut(Range<u64>) -> Result<(), Full>,
    ) -> Result<(), Full> {
        while let Some(run) = self.unsettled.first_in(&numbers) {
            report_outcome(run.numbers)?;
            self.unsettled.take_first_in(&numbers);
        }
        Ok(())
    }

    /// Gives the host the outcomes that were decided here and not by the responder.
    pub(super) fn report(
        &mut self,
        cx: &mut Cx<'_>,
        apps: &mut impl Apps,
        sender: SenderId,
    ) -> Result<(), Full> {
        while let Some(Run { numbers, value: verdict }) = self.pending_outcomes.front().cloned() {
            report_outcome(cx, apps, sender, self.trace_id, numbers, verdict, &[])?;
            self.pending_outcomes.pop_front();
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
        let mut is_live = |deadline: Time| {
            if deadline > now {
                earliest = earliest.min(deadline);
            }
            deadline > now
        };
        self.unsettled.retain(|run| {
            is_live(run.value.deadline) || {
                self.pending_outcomes.push(run.numbers.clone(), Verdict::Unknown(reason));
                false
            }
        });
        if self.queue.range(self.transmitted..).filter(|queued| !is_live(queued.deadline)).count()
            > 0
        {
            self.withdraw(reason, |deadline| deadline <= now);
        }
        // A scan costs in proportion to what is held, so the pause before the next one does too.
        let pause = Span::millis(1) + Span(200) * (self.queue.len() + self.unsettled.len()) as u64;
        self.expiry = (earliest != Time::NEVER).then(|| earliest.max(now + pause));
    }

    /// Ends as `NotDelivered` every message that has not been transmitted.
    pub(super) fn fail_untransmitted(&mut self, reason: Reason) {
        self.withdraw(reason, |_| true);
    }

    /// Ends the untransmitted messages whose deadlines `unwanted` picks.
    fn withdraw(&mut self, reason: Reason, unwanted: impl Fn(Time) -> bool) {
        for queued in
            self.queue.range(self.transmitted..).filter(|queued| unwanted(queued.deadline))
        {
            self.pending_outcomes
                .push(queued.number..queued.number + 1, Verdict::NotDelivered(reason));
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
        self.implied_number = None;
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
    pub(super) fn mark_unknown_before(&mut self, next: u64, unknown_reason: Reason) {
        while let Some(run) = self.unsettled.take_first_in(&(0..next)) {
            self.pending_outcomes.push(run.numbers, Verdict::Unknown(unknown_reason));
        }
    }

    /// Starts the stream afresh, for a new window (rule 12). `is_safe` is given the time at which a
    /// message was first sent. A safe message counts as never transmitted, and is `NotDelivered` if
    /// its bytes have been freed. Any other transmitted message is `Unknown`.
    pub(super) fn restart(&mut self, unknown_reason: Reason, is_safe: impl Fn(Time) -> bool) {
        if self.transmitted_end == 0 {
            return;
        }
        let mut safe = core::mem::take(&mut self.unsettled);
        safe.retain(|run| {
            is_safe(run.value.first_sent) || {
                self.pending_outcomes.push(run.numbers.clone(), Verdict::Unknown(unknown_reason));
                false
            }
        });
        let gone = 0..self.queue.front().map_or(u64::MAX, |queued| queued.number);
        while let Some(run) = safe.take_first_in(&gone) {
            self.pending_outcomes.push(run.numbers, Verdict::NotDelivered(unknown_reason));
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
        self.unsettled.shrink();
        self.pending_outcomes.shrink();
    }
}

/// Gives the host outcomes, and counts them.
pub(super) fn report_outcome(
    cx: &mut Cx<'_>,
    apps: &mut impl Apps,
    sender: SenderId,
    conn: TraceId,
    numbers: Range<u64>,
    verdict: Verdict,
    reply: &[u8],
) -> Result<(), Full> {
    let (first, count) = (numbers.start, numbers.end - numbers.start);
    apps.outcome(sender, numbers, verdict, reply)?;
    trace!("outcome", conn = conn, first = first, count = count, verdict = verdict);
    *match verdict {
        Verdict::Done => &mut cx.counters.outcomes_done,
        Verdict::NotDelivered(_) => &mut cx.counters.outcomes_not_delivered,
        Verdict::Unknown(_) => &mut cx.counters.outcomes_unknown,
    } += count;
    Ok(())
}
