//! Run-length encoding of a value for each of many consecutive numbers.

use alloc::collections::VecDeque;
use core::ops::Range;

use crate::Verdict;

/// A value that can stand for a whole run.
pub(crate) trait RunValue: Copy + Eq {
    /// The value of the member `steps` further along the run.
    fn step(self, _steps: u64) -> Self {
        self
    }
}

impl RunValue for Verdict {}

/// Consecutive numbers whose values all follow from the first one's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Run<T> {
    pub(crate) numbers: Range<u64>,
    /// The first member's value.
    pub(crate) value: T,
}

impl<T: RunValue> Run<T> {
    pub(crate) fn len(&self) -> u64 {
        self.numbers.end - self.numbers.start
    }

    /// Appends `numbers` if they and their first `value` continue this run. Returns whether they
    /// do.
    #[inline]
    pub(crate) fn try_extend(&mut self, numbers: &Range<u64>, value: T) -> bool {
        let continues = self.numbers.end == numbers.start && self.value.step(self.len()) == value;
        if continues {
            self.numbers.end = numbers.end;
        }
        continues
    }

    fn slice(&self, numbers: Range<u64>) -> Self {
        Self { value: self.value.step(numbers.start - self.numbers.start), numbers }
    }
}

/// A queue of runs, which merges each new run into the last one where it can.
///
/// If numbers are pushed in rising order, the list is also a sorted map: they can be looked up and
/// removed in any order, so a straggler keeps nothing but itself in memory.
#[derive(Clone, Debug, Hash)]
pub(crate) struct RunList<T>(VecDeque<Run<T>>);

impl<T> Default for RunList<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T: RunValue> RunList<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many runs there are.
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn shrink(&mut self) {
        self.0.shrink_to_fit();
    }

    /// Appends `numbers`. `value` is the first one's.
    #[inline]
    pub(crate) fn push(&mut self, numbers: Range<u64>, value: T) {
        if !self.0.back_mut().is_some_and(|last| last.try_extend(&numbers, value)) {
            self.0.push_back(Run { numbers, value });
        }
    }

    pub(crate) fn front(&self) -> Option<&Run<T>> {
        self.0.front()
    }

    pub(crate) fn back(&self) -> Option<&Run<T>> {
        self.0.back()
    }

    pub(crate) fn pop_front(&mut self) -> Option<Run<T>> {
        self.0.pop_front()
    }

    /// The first value of each run.
    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut().map(|run| &mut run.value)
    }

    fn find(&self, numbers: &Range<u64>) -> Option<(usize, Run<T>)> {
        let index = match self.0.front() {
            Some(first) if first.numbers.end > numbers.start => 0,
            _ => self.0.partition_point(|run| run.numbers.end <= numbers.start),
        };
        let run = self.0.get(index)?;
        let overlap = run.numbers.start.max(numbers.start)..run.numbers.end.min(numbers.end);
        (!overlap.is_empty()).then(|| (index, run.slice(overlap)))
    }

    /// The first run that lies within `numbers`. The list must be sorted.
    pub(crate) fn first_in(&self, numbers: &Range<u64>) -> Option<Run<T>> {
        self.find(numbers).map(|(_, run)| run)
    }

    /// Removes and returns the first run that lies within `numbers`. The list must be sorted.
    pub(crate) fn take_first_in(&mut self, numbers: &Range<u64>) -> Option<Run<T>> {
        let (index, taken) = self.find(numbers)?;
        let run = &mut self.0[index];
        let after = run.slice(taken.numbers.end..run.numbers.end);
        run.numbers.end = taken.numbers.start;
        match (run.numbers.is_empty(), after.numbers.is_empty()) {
            (true, true) => drop(self.0.remove(index)),
            (true, false) => *run = after,
            (false, false) => self.0.insert(index + 1, after),
            (false, true) => {}
        }
        Some(taken)
    }

    pub(crate) fn retain(&mut self, keep: impl FnMut(&Run<T>) -> bool) {
        self.0.retain(keep);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use std::collections::BTreeMap;

    use super::*;

    impl RunValue for u64 {
        fn step(self, steps: u64) -> Self {
            self + steps
        }
    }

    #[test]
    fn a_queue_keeps_its_order_and_merges_only_runs_that_continue() {
        let mut runs = RunList::default();
        for (numbers, value) in [(5..7, 50), (7..8, 52), (8..9, 99), (1..2, 100), (3..4, 101)] {
            runs.push(numbers, value);
        }
        let popped: Vec<_> =
            std::iter::from_fn(|| runs.pop_front()).map(|run| (run.numbers, run.value)).collect();
        assert_eq!(popped, [(5..8, 50), (8..9, 99), (1..2, 100), (3..4, 101)]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn behaves_as_a_map(
            entries in prop::collection::btree_map(0..60u64, 0..2u64, 0..60),
            removals in prop::collection::vec((0..60u64, 0..9u64), 0..30),
        ) {
            let mut model: BTreeMap<_, _> = entries.iter().map(|(&n, &v)| (n, n + v)).collect();
            let mut runs = RunList::default();
            model.iter().for_each(|(&number, &value)| runs.push(number..number + 1, value));
            for range in removals.into_iter().map(|(at, len)| at..at + len).chain(Some(0..99)) {
                let taken: Vec<_> = std::iter::from_fn(|| runs.take_first_in(&range))
                    .flat_map(|run| run.numbers.zip(run.value..))
                    .collect();
                let expected: Vec<_> = range.filter_map(|n| model.remove_entry(&n)).collect();
                prop_assert_eq!(taken, expected);
            }
            prop_assert!(runs.is_empty());
        }
    }
}
