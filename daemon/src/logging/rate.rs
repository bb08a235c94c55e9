//! A limit on how often each kind of line is logged, kept with no lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use amo_proto::{Span, Time};

/// How many lines of one kind may come at once, and how long it takes to allow one more.
const BURST: u64 = 50;
const REFILL_PERIOD: Span = Span::millis(200);
/// More than the daemon has places that log. Any beyond would share the last one's limit.
const MAX_KINDS: usize = 256;

#[derive(Default)]
struct Bucket {
    /// The address of the metadata of the place that logs, or zero if the bucket is free.
    kind: AtomicUsize,
    /// When a whole burst will be allowed again.
    full_at: AtomicU64,
    suppressed: AtomicU64,
}

/// A token bucket for each place in the code that logs. Every thread that logs calls it.
pub(super) struct RateLimiter([Bucket; MAX_KINDS]);

impl Default for RateLimiter {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Bucket::default()))
    }
}

impl RateLimiter {
    /// `None` if this line must be left out. Otherwise, how many of its kind have been since the last.
    pub(super) fn admit<T>(&self, kind: &'static T, now: Time) -> Option<u64> {
        let kind = std::ptr::from_ref(kind).addr();
        let is_ours = |bucket: &&Bucket| match bucket.kind.load(Relaxed) {
            0 => {
                bucket.kind.compare_exchange(0, kind, Relaxed, Relaxed).err().unwrap_or(kind)
                    == kind
            }
            taken => taken == kind,
        };
        let bucket = self.0.iter().find(is_ours).unwrap_or(&self.0[MAX_KINDS - 1]);
        let spend = |full_at: u64| {
            Some(full_at.max(now.0) + REFILL_PERIOD.0)
                .filter(|&full_at| full_at <= now.0 + BURST * REFILL_PERIOD.0)
        };
        if bucket.full_at.fetch_update(Relaxed, Relaxed, spend).is_err() {
            bucket.suppressed.fetch_add(1, Relaxed);
            return None;
        }
        Some(bucket.suppressed.swap(0, Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_kind_is_cut_and_counted_and_silences_no_other() {
        static KINDS: [u8; 2] = [0, 1];
        let (limiter, start) = (RateLimiter::default(), Time(7));
        assert_eq!((0..1000).filter_map(|_| limiter.admit(&KINDS[0], start)).count(), 50);
        assert_eq!(limiter.admit(&KINDS[1], start), Some(0));
        assert_eq!(limiter.admit(&KINDS[0], start + REFILL_PERIOD), Some(950));
        assert_eq!(limiter.admit(&KINDS[0], start + REFILL_PERIOD), None);
    }
}
