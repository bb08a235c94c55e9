//! What one listener has been handed and has not settled, and since when.

use std::ops::Range;

use amo_proto::Time;

use super::batches::MessageBatches;
use amo_status::Histogram;

/// Beyond this many batches, the last one takes every new message.
const MAX_BATCHES: usize = 4096;

#[derive(Default)]
pub(super) struct Holding {
    batches: MessageBatches<()>,
    pub(super) delivered: u64,
    pub(super) unsettled: u64,
}

impl Holding {
    #[inline]
    pub(super) fn add(&mut self, now: Time, count: u64) {
        let indexes = self.delivered..self.delivered + count;
        self.delivered += count;
        self.unsettled += count;
        if self.batches.joinable(now).is_some() || self.batches.len() >= MAX_BATCHES {
            self.batches.extend_last(indexes);
        } else {
            self.batches.push(now, indexes, ());
        }
    }

    /// The listener may name any indexes, and so spoil the figures but nothing else.
    #[inline]
    pub(super) fn settle(&mut self, now: Time, indexes: &Range<u64>, took: &mut Histogram) {
        self.batches.settle(indexes, |settled| {
            took.record((now - settled.start).0, settled.count);
            self.unsettled -= settled.count;
        });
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
