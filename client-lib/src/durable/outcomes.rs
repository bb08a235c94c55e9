//! The outcomes that a stream's handle has fetched from the daemon.

use std::collections::VecDeque;

use amo_ring::Verdict;

use crate::Outcome;

/// The most that is kept of outcomes which were discarded unread, in bytes.
const MAX_UNREAD_BYTES: usize = 32 << 20;

/// Consecutive messages with one outcome.
struct Run {
    first: u64,
    last: u64,
    verdict: Verdict,
    reply: Vec<u8>,
    /// The run has one message, and a caller has been given its outcome.
    is_read: bool,
}

impl Run {
    fn size(&self) -> usize {
        size_of::<Self>() + self.reply.len()
    }

    fn read(&mut self) -> Outcome<Vec<u8>> {
        self.is_read = self.first == self.last;
        Outcome::new(self.verdict, || self.reply.clone())
    }
}

fn find(runs: &VecDeque<Run>, sequence: u64) -> Option<usize> {
    let index = runs.partition_point(|run| run.last < sequence);
    runs.get(index).filter(|run| run.first <= sequence).map(|_| index)
}

/// The outcomes that the outbox has received and not yet discarded, as runs in order.
#[derive(Default)]
pub(super) struct FetchedOutcomes {
    runs: VecDeque<Run>,
    /// The last outcome that the daemon need not send.
    fetched: u64,
    /// The last outcome that the daemon need not keep.
    discarded: u64,
    /// Discarded outcomes that a caller may still come for. The oldest go when there is no room.
    unread: VecDeque<Run>,
    unread_bytes: usize,
}

impl FetchedOutcomes {
    pub(super) fn fetched(&self) -> u64 {
        self.fetched
    }

    pub(super) fn discarded(&self) -> u64 {
        self.discarded
    }

    /// Adds the outcome of the messages after those fetched, up to `last`.
    pub(super) fn push(&mut self, last: u64, verdict: Verdict, reply: &[u8]) {
        if last <= self.fetched {
            return;
        }
        let first = std::mem::replace(&mut self.fetched, last) + 1;
        match self.runs.back_mut() {
            Some(run) if run.verdict == verdict && run.reply == reply => {
                (run.last, run.is_read) = (last, false);
            }
            _ => self.runs.push_back(Run {
                first,
                last,
                verdict,
                reply: reply.into(),
                is_read: false,
            }),
        }
    }

    pub(super) fn read(&mut self, sequence: u64) -> Option<Outcome<Vec<u8>>> {
        if let Some(index) = find(&self.runs, sequence) {
            return Some(self.runs[index].read());
        }
        let index = find(&self.unread, sequence)?;
        let outcome = self.unread[index].read();
        if self.unread[index].is_read {
            self.unread_bytes -= self.unread.remove(index)?.size();
        }
        Some(outcome)
    }

    /// Discards the outcomes up to this one, even those that are yet to come.
    pub(super) fn discard(&mut self, through: u64) {
        if through > self.discarded {
            (self.discarded, self.fetched) = (through, self.fetched.max(through));
            self.runs.drain(..self.runs.partition_point(|run| run.last <= through));
            self.runs.iter_mut().take(1).for_each(|run| run.first = run.first.max(through + 1));
        }
    }

    /// Discards the fetched outcomes up to this one, but keeps a copy of any that is unread.
    pub(super) fn discard_keeping_unread(&mut self, through: u64) {
        self.discarded = self.discarded.max(through.min(self.fetched));
        let count = self.runs.partition_point(|run| run.last <= self.discarded);
        for run in self.runs.drain(..count).filter(|run| !run.is_read) {
            self.unread_bytes += run.size();
            self.unread.push_back(run);
        }
        while self.unread_bytes > MAX_UNREAD_BYTES
            && let Some(oldest) = self.unread.pop_front()
        {
            self.unread_bytes -= oldest.size();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_replies(replies: impl IntoIterator<Item = Vec<u8>>) -> FetchedOutcomes {
        let mut outcomes = FetchedOutcomes::default();
        (1..).zip(replies).for_each(|(last, reply)| outcomes.push(last, Verdict::Done, &reply));
        outcomes
    }

    #[test]
    fn discarding_cuts_a_run_and_skips_what_is_yet_to_come() {
        let mut outcomes = with_replies(vec![Vec::new(); 3]);
        outcomes.discard(2);
        assert_eq!((outcomes.read(2), outcomes.read(3)), (None, Some(Outcome::Done(Vec::new()))));
        outcomes.discard(5);
        outcomes.push(6, Verdict::Done, b"six");
        assert_eq!(
            (outcomes.read(5), outcomes.read(6)),
            (None, Some(Outcome::Done(b"six".into())))
        );
    }

    #[test]
    fn only_unread_outcomes_are_kept_and_only_until_they_are_read() {
        let mut outcomes = with_replies([vec![1], vec![2]]);
        assert!(outcomes.read(2).is_some());
        outcomes.discard_keeping_unread(9);
        assert_eq!((outcomes.discarded(), outcomes.read(2)), (2, None));
        assert_eq!((outcomes.read(1), outcomes.read(1)), (Some(Outcome::Done(vec![1])), None));
        assert_eq!(outcomes.unread_bytes, 0);
    }

    #[test]
    fn the_oldest_unread_outcomes_go_at_the_limit() {
        let mut outcomes = with_replies((0..5).map(|it| vec![it; MAX_UNREAD_BYTES / 3]));
        outcomes.discard_keeping_unread(5);
        let kept: Vec<_> = (1..=5).filter(|&it| outcomes.read(it).is_some()).collect();
        assert_eq!(kept, [4, 5]);
    }
}
