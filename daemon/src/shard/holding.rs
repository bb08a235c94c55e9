//! What one listener has been handed and has not settled, and since when.

use std::collections::VecDeque;
use std::ops::Range;

use amo_proto::Time;

use crate::latency::{self, Histogram};

/// Beyond this many batches, the last one takes every new message.
const MAX_BATCHES: usize = 4096;

struct Batch {
    indexes: Range<u64>,
    /// How many of them are not settled.
    open: u64,
    start: Time,
}

#[derive(Default)]
pub(super) struct Holding {
    batches: VecDeque<Batch>,
    pub(super) delivered: u64,
    pub(super) unsettled: u64,
}

impl Holding {
    #[inline]
    pub(super) fn add(&mut self, now: Time, count: u64) {
        let (index, open) = (self.delivered, self.batches.len());
        self.delivered += count;
        self.unsettled += count;
        match self.batches.back_mut() {
            Some(last) if latency::joins(now, last.start, open) || open >= MAX_BATCHES => {
                (last.indexes.end, last.open) = (index + count, last.open + count);
            }
            _ => self.batches.push_back(Batch {
                indexes: index..index + count,
                open: count,
                start: now,
            }),
        }
    }

    /// The listener may name any indexes, and so spoil the figures but nothing else.
    #[inline]
    pub(super) fn settle(&mut self, now: Time, indexes: &Range<u64>, took: &mut Histogram) {
        let is_before = |batch: &Batch| batch.indexes.end <= indexes.start;
        let mut place = match self.batches.front().is_some_and(is_before) {
            true => self.batches.partition_point(is_before),
            false => 0,
        };
        while let Some(batch) = self.batches.get_mut(place)
            && batch.indexes.start < indexes.end
        {
            let named = batch.indexes.end.min(indexes.end) - batch.indexes.start.max(indexes.start);
            let count = named.min(batch.open);
            took.record(now - batch.start, count);
            batch.open -= count;
            self.unsettled -= count;
            if batch.open > 0 {
                place += 1;
            } else {
                self.batches.remove(place);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use amo_proto::Span;

    use super::*;

    #[test]
    fn each_message_is_timed_from_its_own_turn_in_any_order() {
        let (mut holding, mut took) = (Holding::default(), Histogram::default());
        let at = |seconds| Time(0) + Span::secs(seconds);
        [0, 0, 1, 5].into_iter().for_each(|turn| holding.add(at(turn), 1));
        holding.settle(at(6), &(3..4), &mut took);
        holding.settle(at(7), &(1..3), &mut took);
        assert_eq!((holding.unsettled, took.sum_seconds.round()), (1, 1.0 + 7.0 + 6.0));
        holding.settle(at(9), &(0..u64::MAX), &mut took);
        assert_eq!((holding.unsettled, took.counts.iter().sum::<u64>()), (0, 4));
    }

    #[test]
    fn a_listener_that_never_settles_costs_a_bounded_table() {
        let mut holding = Holding::default();
        (0..10_000).for_each(|turn| holding.add(Time(0) + Span::secs(turn), 1));
        assert_eq!((holding.batches.len(), holding.unsettled), (MAX_BATCHES, 10_000));
    }
}
