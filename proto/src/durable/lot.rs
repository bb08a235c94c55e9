//! A lot: consecutive messages of one stream, or their outcomes, stored and sent as one.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::RangeInclusive;

use super::codec::{Fields, Put};
use crate::{Reason, Stamp, Verdict};

/// What a lot costs in a quota, beyond its runs.
pub(super) const LOT_COST: u64 = 96;

/// One message, or the one outcome that some messages share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run<'a> {
    /// The first one's sequence number.
    pub first: u64,
    /// The last one's.
    pub last: u64,
    pub(super) tag: u64,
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

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.numbers([self.tag, self.last - self.first]).field(self.bytes);
    }

    /// The most that [`Run::put`] writes.
    pub(super) fn size(&self) -> usize {
        self.bytes.len() + 24
    }
}

/// Runs as they are encoded, end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Runs<'a> {
    /// The first sequence number of the next.
    pub(super) first: u64,
    pub(super) bytes: &'a [u8],
}

impl Runs<'_> {
    /// The last sequence number, if they are all well formed.
    pub(super) fn check(mut self) -> Option<u64> {
        self.by_ref().for_each(drop);
        self.first.checked_sub(1).filter(|_| self.bytes.is_empty())
    }
}

impl<'a> Iterator for Runs<'a> {
    type Item = Run<'a>;

    #[inline]
    fn next(&mut self) -> Option<Run<'a>> {
        let mut fields = Fields(self.bytes);
        let ([tag, more], bytes) = (fields.numbers()?, fields.field()?);
        let last = self.first.checked_add(more).filter(|&last| last < 1 << 63)?;
        let first = core::mem::replace(&mut self.first, last + 1);
        self.bytes = fields.0;
        Some(Run { first, last, tag, bytes })
    }
}

/// A lot that is complete.
#[derive(Clone, Debug)]
pub struct Lot {
    pub(super) first: u64,
    pub(super) last: u64,
    /// Names the run of the daemon that stored these messages.
    pub(super) term: u64,
    pub(super) stamp: Stamp,
    /// The three numbers but `last`, and from `start` on the runs.
    pub(super) value: Rc<Vec<u8>>,
    start: usize,
}

impl Lot {
    pub(super) fn decode(last: u64, value: Rc<Vec<u8>>) -> Option<Self> {
        let mut fields = Fields(&value);
        let [first, term, stamp] = fields.numbers()?;
        let start = value.len() - fields.0.len();
        Some(Self { first, last, term, stamp: Stamp(stamp), value, start })
    }

    /// Its runs from `first` on. One that starts earlier is cut short.
    pub fn runs(&self, first: u64) -> impl Iterator<Item = Run<'_>> {
        let runs = Runs { first: self.first, bytes: &self.value[self.start..] };
        runs.filter(move |run| run.last >= first)
            .map(move |run| Run { first: run.first.max(first), ..run })
    }

    pub(super) fn size(&self) -> usize {
        self.value.len() - self.start
    }

    pub(super) fn cost(&self) -> u64 {
        self.size() as u64 + LOT_COST
    }
}

/// A lot that is being filled.
pub(super) struct Draft {
    lot: (u64, u64, Stamp),
    value: Vec<u8>,
    start: usize,
    pub(super) last: u64,
    /// The tag and the first number of a last run that has no bytes, and where it starts.
    bare: Option<(u64, u64, usize)>,
}

impl Draft {
    pub(super) fn new(first: u64, term: u64, stamp: Stamp) -> Self {
        let mut value = Vec::new();
        value.numbers([first, term, stamp.0]);
        Self { lot: (first, term, stamp), start: value.len(), value, last: first - 1, bare: None }
    }

    pub(super) fn size(&self) -> usize {
        self.value.len() - self.start
    }

    /// Whether `run` comes next, and leaves it within `limit` bytes.
    pub(super) fn takes(&self, run: &Run<'_>, limit: usize) -> bool {
        run.first == self.last + 1 && self.size() + run.size() <= limit
    }

    #[inline]
    pub(super) fn push(&mut self, run: Run<'_>) {
        run.put(&mut self.value);
        self.last = run.last;
    }

    /// Adds an outcome. Equal ones that have no reply become one run.
    #[inline]
    pub(super) fn merge(&mut self, mut run: Run<'_>) {
        let same = self.bare.filter(|&(tag, ..)| tag == run.tag && run.bytes.is_empty());
        if let Some((_, first, start)) = same {
            run.first = first;
            self.value.truncate(start);
        }
        self.bare = run.bytes.is_empty().then_some((run.tag, run.first, self.value.len()));
        self.push(run);
    }

    /// Adds runs that have been checked, and end at `last`.
    pub(super) fn extend(&mut self, runs: Runs<'_>, last: u64) {
        self.value.extend_from_slice(runs.bytes);
        (self.last, self.bare) = (last, None);
    }

    pub(super) fn finish(mut self) -> Lot {
        self.value.shrink_to_fit();
        let Self { lot: (first, term, stamp), value, start, last, .. } = self;
        Lot { first, last, term, stamp, value: Rc::new(value), start }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_outcomes_share_a_run_and_replies_do_not() {
        let (done, lost) = (Verdict::Done, Verdict::Unknown(Reason::Dropped));
        let mut draft = Draft::new(5, 0, Stamp(0));
        for (n, verdict, reply) in [(5, done, ""), (6, done, ""), (7, done, "a"), (8, done, "a")] {
            draft.merge(Run::outcome(n..=n, verdict, reply.as_bytes()));
        }
        (9..900).for_each(|n| draft.merge(Run::outcome(n..=n, lost, &[])));
        let lot = draft.finish();
        let lot = Lot::decode(lot.last, lot.value).unwrap();
        let runs: Vec<_> =
            lot.runs(6).map(|it| (it.first, it.last, it.verdict(), it.bytes)).collect();
        let (none, a) = (&b""[..], &b"a"[..]);
        assert_eq!(
            runs,
            [(6, 6, done, none), (7, 7, done, a), (8, 8, done, a), (9, 899, lost, none)]
        );
    }
}
