//! A limit on how often each kind of line is logged, kept with no lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use amo_proto::{Span, Time};

/// How many lines of one kind may come at once, and how long each then takes to earn back.
const BURST: u64 = 50;
const GAP: Span = Span::millis(200);
/// More than the daemon has places that log. Any beyond would share the last one's limit.
const KINDS: usize = 256;

#[derive(Default)]
struct Rate {
    /// The address of what describes the kind, or zero.
    kind: AtomicUsize,
    /// When the whole burst will have been earned back.
    rested: AtomicU64,
    suppressed: AtomicU64,
}

pub(super) struct Rates([Rate; KINDS]);

impl Default for Rates {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Rate::default()))
    }
}

impl Rates {
    /// `None` if this line is one too many; else how many of its kind were since the last.
    pub(super) fn admit<T>(&self, kind: &'static T, now: Time) -> Option<u64> {
        let kind = std::ptr::from_ref(kind).addr();
        let is_ours = |rate: &&Rate| match rate.kind.load(Relaxed) {
            0 => {
                rate.kind.compare_exchange(0, kind, Relaxed, Relaxed).err().unwrap_or(kind) == kind
            }
            taken => taken == kind,
        };
        let rate = self.0.iter().find(is_ours).unwrap_or(&self.0[KINDS - 1]);
        let spend = |rested: u64| {
            Some(rested.max(now.0) + GAP.0).filter(|&rested| rested <= now.0 + BURST * GAP.0)
        };
        if rate.rested.fetch_update(Relaxed, Relaxed, spend).is_err() {
            rate.suppressed.fetch_add(1, Relaxed);
            return None;
        }
        Some(rate.suppressed.swap(0, Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_kind_is_cut_and_counted_and_silences_no_other() {
        static KINDS: [u8; 2] = [0, 1];
        let (rates, start) = (Rates::default(), Time(7));
        assert_eq!((0..1000).filter_map(|_| rates.admit(&KINDS[0], start)).count(), 50);
        assert_eq!(rates.admit(&KINDS[1], start), Some(0));
        assert_eq!(rates.admit(&KINDS[0], start + GAP), Some(950));
        assert_eq!(rates.admit(&KINDS[0], start + GAP), None);
    }
}
