//! Pending entries: the library's records of the messages that await their outcomes.
//!
//! The daemon names a message by its sender's slot and its number. Each sender's
//! [`AwaitedMessages`] maps that number to an entry in the client's [`PendingTable`], where the
//! outcome is kept until the caller collects it.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use amo_ring::{Reason, Verdict};
use slab::Slab;

/// The daemon enforces deadlines. If it is this late with one, it must be paused or stuck, and the
/// library ends the message itself.
pub(super) const DEADLINE_GRACE: Duration = Duration::from_secs(1);
/// The least time between two searches for overdue entries.
const MIN_SWEEP_INTERVAL: Duration = Duration::from_millis(50);

/// One message of a pending entry.
#[derive(Clone, Copy)]
pub(super) struct MessageRef {
    /// The entry's key in the [`PendingTable`].
    pub(super) key: usize,
    /// The message's index in its batch, or zero for a single message.
    pub(super) index: usize,
}

/// The outcomes that an entry has gathered.
#[derive(Default)]
pub(super) struct Results {
    pub(super) reply: Vec<u8>,
    /// The indices of the messages that are not `Done`.
    pub(super) failures: Vec<(Range<usize>, Verdict)>,
}

impl Results {
    /// Results in which every message, however many there are, has this verdict.
    pub(super) fn all(verdict: Verdict) -> Self {
        Self { reply: Vec::new(), failures: vec![(0..usize::MAX, verdict)] }
    }

    /// The verdict of a single message.
    pub(super) fn verdict(&self) -> Verdict {
        self.failures.first().map_or(Verdict::Done, |&(_, verdict)| verdict)
    }
}

/// One submission: a message, or a batch of them.
#[derive(Default)]
struct PendingEntry {
    slot: usize,
    /// How many of its messages have no outcome yet.
    undecided: usize,
    deadline: Option<Instant>,
    results: Results,
    /// A driver must report its key when it next progresses.
    is_watched: bool,
    /// Its handle has been dropped, so it is removed at its last outcome.
    is_abandoned: bool,
}

/// Messages of one sender and one entry, with consecutive numbers and indices.
struct Run {
    numbers: Range<u64>,
    first: MessageRef,
}

impl Run {
    #[inline]
    fn is_followed_by(&self, number: u64, message: MessageRef) -> bool {
        self.first.key == message.key
            && self.numbers.end == number
            && self.first.index + (number - self.numbers.start) as usize == message.index
    }
}

/// The messages of one sender that await their outcomes, in the order of their numbers.
#[derive(Default)]
pub(super) struct AwaitedMessages(VecDeque<Run>);

impl AwaitedMessages {
    #[inline]
    pub(super) fn push(&mut self, number: u64, message: MessageRef) {
        match self.0.back_mut() {
            Some(last) if last.is_followed_by(number, message) => last.numbers.end += 1,
            _ => self.0.push_back(Run { numbers: number..number + 1, first: message }),
        }
    }

    /// The position of the first run that ends after `number`.
    fn position(&self, number: u64) -> usize {
        match self.0.front() {
            Some(first) if first.numbers.end > number => 0,
            _ => self.0.partition_point(|run| run.numbers.end <= number),
        }
    }

    /// The key of a message's entry, if the message has no outcome yet.
    pub(super) fn key_of(&self, number: u64) -> Option<usize> {
        self.0
            .get(self.position(number))
            .filter(|run| run.numbers.contains(&number))
            .map(|run| run.first.key)
    }

    /// The first run of an entry's messages that has no outcome yet.
    pub(super) fn first_run_of(&self, key: usize) -> Option<Range<u64>> {
        self.0.iter().find(|run| run.first.key == key).map(|run| run.numbers.clone())
    }

    /// Removes the first run, or part of one, that lies within `numbers`. Returns the key of its
    /// entry and its indices there.
    fn take(&mut self, numbers: &Range<u64>) -> Option<(usize, Range<usize>)> {
        let position = self.position(numbers.start);
        let run = self
            .0
            .get_mut(position)
            .filter(|run| run.numbers.start < numbers.end && !numbers.is_empty())?;
        let Range { start, end } = run.numbers;
        let index_of = |number: u64| run.first.index + (number.clamp(start, end) - start) as usize;
        let (key, indices) = (run.first.key, index_of(numbers.start)..index_of(numbers.end));
        let rest = (numbers.end < end).then_some(Run {
            numbers: numbers.end..end,
            first: MessageRef { key, index: indices.end },
        });
        match (start < numbers.start, rest) {
            (false, None) => drop(self.0.remove(position)),
            (false, Some(rest)) => *run = rest,
            (true, rest) => {
                run.numbers.end = numbers.start;
                rest.into_iter().for_each(|rest| self.0.insert(position + 1, rest));
            }
        }
        Some((key, indices))
    }
}

/// A client's pending entries, by key. The `SenderTable` owns it, and puts outcomes in; whoever
/// holds a key takes the results out.
#[derive(Default)]
pub(super) struct PendingTable {
    entries: Slab<PendingEntry>,
    /// How many entries have a deadline.
    with_deadline: usize,
    /// The watched entries that have progressed since a driver last took their keys.
    ready_keys: Vec<usize>,
    /// No entry is overdue before this.
    next_sweep: Option<Instant>,
}

impl PendingTable {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The key that the next entry will get.
    #[inline]
    pub(super) fn next_key(&self) -> usize {
        self.entries.vacant_key()
    }

    /// Adds an entry for `count` messages of the sender in `slot`, and returns its key.
    #[inline]
    pub(super) fn insert(&mut self, slot: usize, count: usize, deadline: Option<Instant>) -> usize {
        self.with_deadline += usize::from(deadline.is_some());
        self.entries.insert(PendingEntry {
            slot,
            undecided: count,
            deadline,
            ..PendingEntry::default()
        })
    }

    #[inline]
    pub(super) fn remove(&mut self, key: usize) -> Results {
        let entry = self.entries.remove(key);
        self.with_deadline -= usize::from(entry.deadline.is_some());
        entry.results
    }

    /// Nobody will collect this entry, so it is removed once it is complete.
    pub(super) fn abandon(&mut self, key: usize) {
        self.entries[key].is_abandoned = true;
        if self.is_complete(key) {
            self.remove(key);
        }
    }

    /// Whether each of the entry's messages has its outcome.
    #[inline]
    pub(super) fn is_complete(&self, key: usize) -> bool {
        self.entries[key].undecided == 0
    }

    #[inline]
    pub(super) fn deadline(&self, key: usize) -> Option<Instant> {
        self.entries[key].deadline
    }

    #[inline]
    pub(super) fn has_deadlines(&self) -> bool {
        self.with_deadline > 0
    }

    /// The slot of the entry's sender, unless the entry has been removed.
    pub(super) fn slot(&self, key: usize) -> Option<usize> {
        self.entries.get(key).map(|entry| entry.slot)
    }

    /// Gives the entry an empty buffer to put its reply in.
    #[inline]
    pub(super) fn set_reply_buffer(&mut self, key: usize, buffer: Vec<u8>) {
        self.entries[key].results.reply = buffer;
    }

    /// Has the entry's key reported once, when it next progresses.
    pub(super) fn watch(&mut self, key: usize) {
        self.entries[key].is_watched = true;
    }

    /// Notes that the entry has progressed: it has left the queue, or is complete.
    #[inline]
    pub(super) fn mark_ready(&mut self, key: usize) {
        if std::mem::take(&mut self.entries[key].is_watched) {
            self.ready_keys.push(key);
        }
    }

    pub(super) fn take_ready_keys(&mut self, keys: &mut Vec<usize>) {
        keys.append(&mut self.ready_keys);
    }

    /// Gives an outcome to those of a sender's `numbers` that have none yet.
    #[inline]
    pub(super) fn resolve(
        &mut self,
        awaited: &mut AwaitedMessages,
        numbers: Range<u64>,
        verdict: Verdict,
        reply: &[u8],
    ) {
        while let Some((key, indices)) = awaited.take(&numbers) {
            self.decide(key, indices, verdict, reply);
        }
    }

    /// Ends a message that was never written, and so has no number.
    pub(super) fn refuse(&mut self, MessageRef { key, index }: MessageRef, reason: Reason) {
        self.decide(key, index..index + 1, Verdict::NotDelivered(reason), &[]);
    }

    fn decide(&mut self, key: usize, indices: Range<usize>, verdict: Verdict, reply: &[u8]) {
        let entry = &mut self.entries[key];
        entry.undecided -= indices.len();
        if entry.is_abandoned {
            return self.abandon(key);
        }
        let results = &mut entry.results;
        match (verdict, results.failures.last_mut()) {
            (Verdict::Done, _) => results.reply.extend_from_slice(reply),
            (_, Some((last, same))) if last.end == indices.start && *same == verdict => {
                last.end = indices.end
            }
            _ => results.failures.push((indices, verdict)),
        }
        if entry.is_watched && entry.undecided == 0 {
            self.mark_ready(key);
        }
    }

    /// When to call [`sweep`](Self::sweep) next, if that is known.
    pub(super) fn next_sweep(&self) -> Option<Instant> {
        self.next_sweep
    }

    /// The keys of the incomplete entries that are more than [`DEADLINE_GRACE`] past their deadlines.
    /// It searches only if a search is due.
    pub(super) fn sweep(&mut self) -> Vec<usize> {
        if !self.has_deadlines() {
            self.next_sweep = None;
            return Vec::new();
        }
        let now = Instant::now();
        if self.next_sweep.is_some_and(|next| now < next) {
            return Vec::new();
        }
        // No entry that is yet to be added can be overdue sooner than this.
        let (mut next, mut overdue) = (now + DEADLINE_GRACE, Vec::new());
        for (key, entry) in self.entries.iter().filter(|(_, entry)| entry.undecided > 0) {
            match entry.deadline.and_then(|deadline| deadline.checked_add(DEADLINE_GRACE)) {
                Some(due) if due <= now => overdue.push(key),
                Some(due) => next = next.min(due),
                None => {}
            }
        }
        self.next_sweep = Some(next.max(now + MIN_SWEEP_INTERVAL));
        overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outcomes_in_any_order_reach_their_messages_once() {
        let (mut table, mut awaited) = (PendingTable::default(), AwaitedMessages::default());
        let (batch, single) = (table.insert(0, 6, None), table.insert(0, 1, None));
        // Another thread's message came in the middle of the batch.
        for (number, index) in [10, 11, 12, 13, 15, 16].into_iter().zip(0..) {
            if number == 15 {
                awaited.push(14, MessageRef { key: single, index: 0 });
            }
            awaited.push(number, MessageRef { key: batch, index });
        }
        let lost = Verdict::Unknown(Reason::Dropped);
        table.resolve(&mut awaited, 11..12, lost, &[]);
        table.resolve(&mut awaited, 14..15, Verdict::Done, b"hi");
        table.resolve(&mut awaited, 13..16, lost, &[]);
        assert_eq!(table.entries[batch].undecided, 3);
        table.resolve(&mut awaited, 0..99, Verdict::Done, &[]);

        let undecided = table.entries[batch].undecided;
        let (batch, single) = (table.remove(batch), table.remove(single));
        assert_eq!((undecided, batch.failures), (0, vec![(1..2, lost), (3..5, lost)]));
        assert_eq!((single.verdict(), &single.reply[..]), (Verdict::Done, &b"hi"[..]));
    }
}
