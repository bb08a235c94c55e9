//! Unsettled messages, counted and timed in batches so that a message costs no entry of its own.
//!
//! The messages of one turn share its time, so no clock is read for each.

use std::collections::VecDeque;
use std::ops::Range;

use amo_proto::{Span, Time};

/// Once a list has this many batches, the last takes every message that comes within
/// [`COARSE_RESOLUTION`] of its start.
const COARSE_AFTER_BATCHES: usize = 256;
const COARSE_RESOLUTION: Span = Span::millis(1);

struct Batch<T> {
    numbers: Range<u64>,
    /// How many of the batch's messages are not settled.
    unsettled: u64,
    start: Time,
    value: T,
}

/// The part of one batch that a settlement covered.
pub(super) struct Settled<T> {
    /// When the batch's first message was added.
    pub(super) start: Time,
    pub(super) count: u64,
    /// The batch's value, if these were its last unsettled messages.
    pub(super) released: Option<T>,
}

/// Batches of messages in rising order of number, each with a start time and a value `T`.
///
/// A batch counts its unsettled messages, and does not record which they are. It is never split, so
/// no order of settlement makes the list grow. A shard keeps one list for each sender and listener.
#[derive(Default)]
pub(super) struct MessageBatches<T>(VecDeque<Batch<T>>);

impl<T> MessageBatches<T> {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// The last batch's value, if a message added at `now` may be timed with that batch.
    #[inline]
    pub(super) fn joinable(&mut self, now: Time) -> Option<&mut T> {
        let is_coarse = self.0.len() >= COARSE_AFTER_BATCHES;
        let last = self.0.back_mut()?;
        let joins = now == last.start || (is_coarse && now - last.start < COARSE_RESOLUTION);
        joins.then_some(&mut last.value)
    }

    /// Starts a batch with `numbers`, which are above all others.
    #[inline]
    pub(super) fn push(&mut self, now: Time, numbers: Range<u64>, value: T) {
        let unsettled = numbers.end - numbers.start;
        self.0.push_back(Batch { numbers, unsettled, start: now, value });
    }

    /// Adds `numbers`, which are above all others, to the last batch. There must be one.
    #[inline]
    pub(super) fn extend_last(&mut self, numbers: Range<u64>) {
        let last = self.0.back_mut().expect("the caller has seen a batch");
        last.unsettled += numbers.end - numbers.start;
        last.numbers.end = numbers.end;
    }

    /// Settles `numbers`, and calls `report` for each batch that they overlap. No batch counts more
    /// messages as settled than it has, whatever numbers are given.
    #[inline]
    pub(super) fn settle(&mut self, numbers: &Range<u64>, mut report: impl FnMut(Settled<T>)) {
        let is_before = |batch: &Batch<T>| batch.numbers.end <= numbers.start;
        let mut index = match self.0.front().is_some_and(is_before) {
            true => self.0.partition_point(is_before),
            false => 0,
        };
        while let Some(batch) = self.0.get_mut(index)
            && batch.numbers.start < numbers.end
        {
            let overlap =
                batch.numbers.end.min(numbers.end) - batch.numbers.start.max(numbers.start);
            let (start, count) = (batch.start, overlap.min(batch.unsettled));
            batch.unsettled -= count;
            let released = if batch.unsettled > 0 {
                index += 1;
                None
            } else {
                self.0.remove(index).map(|batch| batch.value)
            };
            report(Settled { start, count, released });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_releases_its_value_with_its_last_message() {
        let mut batches = MessageBatches::default();
        batches.push(Time(1), 0..2, 'a');
        batches.extend_last(4..5);
        batches.push(Time(2), 5..7, 'b');
        let mut settle = |numbers: Range<u64>| {
            let mut parts = Vec::new();
            batches.settle(&numbers, |part| parts.push((part.start.0, part.count, part.released)));
            parts
        };
        assert_eq!(settle(6..7), [(2, 1, None)]);
        assert_eq!(settle(4..6), [(1, 1, None), (2, 1, Some('b'))]);
        assert_eq!(settle(0..u64::MAX), [(1, 2, Some('a'))]);
        assert_eq!(settle(0..u64::MAX), []);
    }
}
