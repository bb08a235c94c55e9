//! A batch: consecutive messages of one stream, or their outcomes, stored and sent together.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::RangeInclusive;

use super::codec::{Fields, Put};
use crate::{Reason, Stamp, Verdict};

/// The bytes that a batch counts in a quota, beyond its runs.
pub(super) const BATCH_OVERHEAD: u64 = 96;

/// One message, or one outcome that consecutive messages share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run<'a> {
    /// The sequence number of the first message.
    pub first: u64,
    /// The sequence number of the last message.
    pub last: u64,
    /// For a message, whether it is a call. For an outcome, zero for `Done`, or 1 + the reason.
    tag: u64,
    /// The message, or the reply.
    pub bytes: &'a [u8],
}

impl<'a> Run<'a> {
    pub(super) fn message(sequence: u64, call: bool, bytes: &'a [u8]) -> Self {
        Self { first: sequence, last: sequence, tag: call.into(), bytes }
    }

    pub(super) fn outcome(
        sequences: RangeInclusive<u64>,
        verdict: Verdict,
        bytes: &'a [u8],
    ) -> Self {
        let tag = match verdict {
            Verdict::Done => 0,
            Verdict::NotDelivered(reason) | Verdict::Unknown(reason) => 1 + reason as u64,
        };
        Self { first: *sequences.start(), last: *sequences.end(), tag, bytes }
    }

    /// The outcome. A stream never gives up, so it is never `NotDelivered`.
    pub fn verdict(&self) -> Verdict {
        match self.tag {
            0 => Verdict::Done,
            tag => Verdict::Unknown(Reason::from_code((tag - 1).try_into().unwrap_or(0))),
        }
    }

    pub(super) fn is_call(&self) -> bool {
        self.tag != 0
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.numbers([self.tag, self.last - self.first]).field(self.bytes);
    }

    /// The most bytes that [`Run::encode`] writes.
    pub(super) fn max_encoded_len(&self) -> usize {
        self.bytes.len() + 24
    }
}

/// Encoded runs, end to end. Iterating decodes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct EncodedRuns<'a> {
    /// The first sequence number of the next run.
    pub(super) first: u64,
    pub(super) bytes: &'a [u8],
}

impl EncodedRuns<'_> {
    /// The last sequence number, if every run is well formed.
    pub(super) fn validate(mut self) -> Option<u64> {
        self.by_ref().for_each(drop);
        self.first.checked_sub(1).filter(|_| self.bytes.is_empty())
    }
}

impl<'a> Iterator for EncodedRuns<'a> {
    type Item = Run<'a>;

    #[inline]
    fn next(&mut self) -> Option<Run<'a>> {
        let mut fields = Fields::new(self.bytes);
        let ([tag, more], bytes) = (fields.numbers()?, fields.field()?);
        let last = self.first.checked_add(more).filter(|&last| last < 1 << 63)?;
        let first = core::mem::replace(&mut self.first, last + 1);
        self.bytes = fields.rest();
        Some(Run { first, last, tag, bytes })
    }
}

/// A finished batch. It shares its encoded bytes with the store, so a clone is cheap.
#[derive(Clone, Debug)]
pub struct Batch {
    first: u64,
    last: u64,
    term: u64,
    stamp: Stamp,
    /// The stored value: `first`, `term` and `stamp`, and then the runs. `last` is in the key.
    value: Rc<Vec<u8>>,
    /// The offset of the runs in `value`.
    start: usize,
}

impl Batch {
    pub(super) fn decode(last: u64, value: Rc<Vec<u8>>) -> Option<Self> {
        let mut fields = Fields::new(&value);
        let [first, term, stamp] = fields.numbers()?;
        let start = value.len() - fields.rest().len();
        Some(Self { first, last, term, stamp: Stamp(stamp), value, start })
    }

    pub(super) fn first(&self) -> u64 {
        self.first
    }

    pub(super) fn last(&self) -> u64 {
        self.last
    }

    /// Identifies the run of the daemon that stored these messages.
    pub(super) fn term(&self) -> u64 {
        self.term
    }

    /// When the first message was stored, by the wall clock.
    pub(super) fn stamp(&self) -> Stamp {
        self.stamp
    }

    pub(super) fn encoded(&self) -> Rc<Vec<u8>> {
        self.value.clone()
    }

    /// The runs from sequence number `first` on. A run that starts earlier is trimmed.
    pub fn runs(&self, first: u64) -> impl Iterator<Item = Run<'_>> {
        let runs = EncodedRuns { first: self.first, bytes: &self.value[self.start..] };
        runs.filter(move |run| run.last >= first)
            .map(move |run| Run { first: run.first.max(first), ..run })
    }

    pub(super) fn size(&self) -> usize {
        self.value.len() - self.start
    }

    /// The bytes that the batch counts in a quota.
    pub(super) fn cost(&self) -> u64 {
        self.size() as u64 + BATCH_OVERHEAD
    }
}

/// A batch that is being filled.
pub(super) struct BatchBuilder {
    first: u64,
    last: u64,
    term: u64,
    stamp: Stamp,
    value: Vec<u8>,
    start: usize,
    /// The last run, if it has no bytes, and so could be extended by an equal outcome.
    mergeable: Option<MergeableRun>,
}

#[derive(Clone, Copy)]
struct MergeableRun {
    tag: u64,
    first: u64,
    /// Where its encoding starts in the builder's value.
    offset: usize,
}

impl BatchBuilder {
    pub(super) fn new(first: u64, term: u64, stamp: Stamp) -> Self {
        let mut value = Vec::new();
        value.numbers([first, term, stamp.0]);
        Self { first, last: first - 1, term, stamp, start: value.len(), value, mergeable: None }
    }

    pub(super) fn size(&self) -> usize {
        self.value.len() - self.start
    }

    /// Whether `run` comes next, and would keep the batch within `limit` bytes.
    pub(super) fn accepts(&self, run: &Run<'_>, limit: usize) -> bool {
        run.first == self.last + 1 && self.size() + run.max_encoded_len() <= limit
    }

    #[inline]
    pub(super) fn push(&mut self, run: Run<'_>) {
        run.encode(&mut self.value);
        self.last = run.last;
    }

    /// Adds an outcome. Consecutive equal outcomes that have no reply become one run.
    #[inline]
    pub(super) fn merge(&mut self, mut run: Run<'_>) {
        let same = self.mergeable.filter(|last| last.tag == run.tag && run.bytes.is_empty());
        if let Some(MergeableRun { first, offset, .. }) = same {
            run.first = first;
            self.value.truncate(offset);
        }
        let mergeable = MergeableRun { tag: run.tag, first: run.first, offset: self.value.len() };
        self.mergeable = run.bytes.is_empty().then_some(mergeable);
        self.push(run);
    }

    /// Adds runs that have been validated, and end at `last`.
    pub(super) fn extend(&mut self, runs: EncodedRuns<'_>, last: u64) {
        self.value.extend_from_slice(runs.bytes);
        (self.last, self.mergeable) = (last, None);
    }

    pub(super) fn finish(mut self) -> Batch {
        self.value.shrink_to_fit();
        let Self { first, term, stamp, value, start, last, .. } = self;
        Batch { first, last, term, stamp, value: Rc::new(value), start }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_outcomes_share_a_run_and_replies_do_not() {
        let (done, lost) = (Verdict::Done, Verdict::Unknown(Reason::Dropped));
        let mut builder = BatchBuilder::new(5, 0, Stamp(0));
        for (n, verdict, reply) in [(5, done, ""), (6, done, ""), (7, done, "a"), (8, done, "a")] {
            builder.merge(Run::outcome(n..=n, verdict, reply.as_bytes()));
        }
        (9..900).for_each(|n| builder.merge(Run::outcome(n..=n, lost, &[])));
        let batch = builder.finish();
        let batch = Batch::decode(batch.last, batch.value).unwrap();
        let runs: Vec<_> =
            batch.runs(6).map(|it| (it.first, it.last, it.verdict(), it.bytes)).collect();
        let (none, a) = (&b""[..], &b"a"[..]);
        assert_eq!(
            runs,
            [(6, 6, done, none), (7, 7, done, a), (8, 8, done, a), (9, 899, lost, none)]
        );
    }
}
