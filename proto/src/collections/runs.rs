//! A sorted map from numbers to values, stored as runs.

use alloc::collections::VecDeque;
use core::ops::Range;

/// A value that can stand for a whole run.
pub(crate) trait RunValue: Copy + Eq {
    /// The value of the member `steps` further along the run.
    fn step(self, _steps: u64) -> Self {
        self
    }
}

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

    fn slice(&self, numbers: Range<u64>) -> Self {
        Self { value: self.value.step(numbers.start - self.numbers.start), numbers }
    }
}

/// Numbers go in rising and come out in any order, so a straggler pins nothing but itself.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Runs<T>(VecDeque<Run<T>>);

impl<T> Default for Runs<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T: RunValue> Runs<T> {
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

    /// Adds `numbers`, which are above all others. `value` is the first one's.
    #[inline]
    pub(crate) fn push(&mut self, numbers: Range<u64>, value: T) {
        match self.0.back_mut() {
            Some(last)
                if last.numbers.end == numbers.start && last.value.step(last.len()) == value =>
            {
                last.numbers.end = numbers.end;
            }
            _ => self.0.push_back(Run { numbers, value }),
        }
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

    /// The first run that lies within `numbers`.
    pub(crate) fn first_in(&self, numbers: &Range<u64>) -> Option<Run<T>> {
        self.find(numbers).map(|(_, run)| run)
    }

    /// Removes and returns the first run that lies within `numbers`.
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

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn behaves_as_a_map(
            entries in prop::collection::btree_map(0..60u64, 0..2u64, 0..60),
            removals in prop::collection::vec((0..60u64, 0..9u64), 0..30),
        ) {
            let mut model: BTreeMap<_, _> = entries.iter().map(|(&n, &v)| (n, n + v)).collect();
            let mut runs = Runs::default();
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
