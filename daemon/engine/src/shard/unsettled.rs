//! The messages that one listener has been given and has not settled, for the status and its
//! latencies.

use std::ops::Range;

use amo_proto::Time;
use amo_status::Histogram;

use super::batches::MessageBatches;

/// Beyond this many batches, the last one takes every new message.
const MAX_BATCHES: usize = 4096;

/// Owns one listener's counts and batches. Its session adds each delivery and each settlement.
#[derive(Default)]
pub(super) struct UnsettledDeliveries {
    batches: MessageBatches<()>,
    delivered: u64,
    unsettled: u64,
}

impl UnsettledDeliveries {
    /// How many messages the listener has been given in all.
    pub(super) fn delivered(&self) -> u64 {
        self.delivered
    }

    pub(super) fn unsettled(&self) -> u64 {
        self.unsettled
    }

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

    /// Records in `latency` how long these messages waited. A listener that names wrong indexes
    /// spoils these figures and nothing else.
    #[inline]
    pub(super) fn settle(&mut self, now: Time, indexes: &Range<u64>, latency: &mut Histogram) {
        self.batches.settle(indexes, |settled| {
            latency.record((now - settled.start).0, settled.count);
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
        let (mut deliveries, mut latency) = (UnsettledDeliveries::default(), Histogram::default());
        let at = |seconds| Time(0) + Span::secs(seconds);
        [0, 0, 1, 5].into_iter().for_each(|turn| deliveries.add(at(turn), 1));
        deliveries.settle(at(6), &(3..4), &mut latency);
        deliveries.settle(at(7), &(1..3), &mut latency);
        assert_eq!((deliveries.unsettled, latency.sum_seconds.round()), (1, 1.0 + 7.0 + 6.0));
        deliveries.settle(at(9), &(0..u64::MAX), &mut latency);
        assert_eq!((deliveries.unsettled, latency.counts.iter().sum::<u64>()), (0, 4));
    }

    #[test]
    fn a_listener_that_never_settles_costs_a_bounded_table() {
        let mut deliveries = UnsettledDeliveries::default();
        (0..10_000).for_each(|turn| deliveries.add(Time(0) + Span::secs(turn), 1));
        assert_eq!((deliveries.batches.len(), deliveries.unsettled), (MAX_BATCHES, 10_000));
    }
}
