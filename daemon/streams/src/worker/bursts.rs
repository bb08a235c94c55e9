//! Noticing that a burst is over, so that the memory which it took can go back to the kernel.

use amo_proto::{Span, Time};

/// Longer than the two seconds that the shards take to free the buffers of an idle connection.
const PERIOD: Span = Span::secs(3);
/// A smaller load leaves too little memory behind to be worth the work.
const MIN_BURST_BYTES: u64 = 1 << 20;

/// The streams' use of memory, in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    /// All that has been stored, sent or received so far.
    pub(super) moved: u64,
    /// The messages that are in flight now.
    pub(super) buffered: u64,
}

/// Compares each period's load with the peak. The worker owns it, and polls it every turn.
#[derive(Default)]
pub(super) struct BurstDetector {
    at_period_start: Load,
    peak_bytes: u64,
    period_end: Option<Time>,
}

impl BurstDetector {
    /// Starts a period, unless one is running.
    pub(super) fn on_work(&mut self, now: Time) {
        self.period_end.get_or_insert(now + PERIOD);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.period_end
    }

    /// Whether a period has just ended with less than a quarter of the peak load. That never
    /// happens under a steady load, so memory that is about to be used again is kept.
    pub(super) fn has_ended(&mut self, now: Time, measure: impl FnOnce() -> Load) -> bool {
        if self.period_end.take_if(|end| *end <= now).is_none() {
            return false;
        }
        let end = measure();
        let start = std::mem::replace(&mut self.at_period_start, end);
        let bytes = end.moved.saturating_sub(start.moved) + start.buffered.max(end.buffered);
        let has_ended = self.peak_bytes >= MIN_BURST_BYTES && bytes < self.peak_bytes / 4;
        self.peak_bytes = if has_ended { bytes } else { self.peak_bytes.max(bytes) };
        if self.peak_bytes >= MIN_BURST_BYTES {
            self.on_work(now);
        }
        has_ended
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The periods after which memory is released, given the KiB that each moves and leaves buffered.
    fn releases(periods: &[(u64, u64)]) -> Vec<usize> {
        let (mut detector, mut load, mut now) =
            (BurstDetector::default(), Load::default(), Time(0));
        let mut ends = |&(moved, buffered): &(u64, u64)| {
            if moved > 0 {
                detector.on_work(now);
            }
            load = Load { moved: load.moved + (moved << 10), buffered: buffered << 10 };
            now = now + PERIOD;
            detector.has_ended(now, || load)
        };
        let releases = (0..periods.len()).filter(|&index| ends(&periods[index])).collect();
        assert_eq!(detector.deadline(), None, "an idle thread must not be woken");
        releases
    }

    #[test]
    fn memory_is_released_once_when_a_burst_falls_to_a_trickle() {
        assert_eq!(releases(&[(9000, 0), (8000, 0), (9000, 0), (5, 0), (5, 0), (0, 0)]), [3]);
        assert_eq!(releases(&[(500, 0), (0, 0), (500, 0), (0, 0)]), [0; 0]);
    }

    #[test]
    fn a_burst_lasts_until_a_slow_listener_has_taken_its_messages() {
        assert_eq!(releases(&[(9000, 9000), (0, 8000), (0, 0), (0, 0), (0, 0)]), [3]);
    }
}
