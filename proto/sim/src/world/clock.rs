//! A host's two clocks, as functions of true time.

use amo_proto::{Span, Stamp, Time};

const MILLION: u64 = 1_000_000;
const EPOCH: u64 = Span::secs(1_700_000_000).0;

/// A steady clock that runs at its own rate, and a wall clock that may be set wrong.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub struct Clock {
    /// What the steady clock reads at true time zero.
    pub origin: u64,
    /// How much too fast the steady clock runs, in parts per million.
    pub drift_ppm: i64,
    /// How far the wall clock is ahead, in nanoseconds.
    pub skew: i64,
}

impl Clock {
    fn rate(&self) -> u64 {
        MILLION.saturating_add_signed(self.drift_ppm)
    }

    pub(super) fn steady(&self, now: Time) -> Time {
        Time(self.origin + now.0 / MILLION * self.rate() + now.0 % MILLION * self.rate() / MILLION)
    }

    /// The first true time at which the steady clock reads `reading` or more.
    pub(super) fn when(&self, reading: Time) -> Time {
        let (elapsed, rate) = (reading.0.saturating_sub(self.origin), self.rate());
        Time(elapsed / rate * MILLION + (elapsed % rate * MILLION).div_ceil(rate))
    }

    pub(super) fn wall(&self, now: Time) -> Stamp {
        Stamp((EPOCH + now.0).saturating_add_signed(self.skew))
    }
}
