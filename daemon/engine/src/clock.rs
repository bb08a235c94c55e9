//! The steady clock and the wall clock.

use amo_proto::{Stamp, Time};
use rustix::time::{ClockId, clock_gettime};

fn nanos(seconds: i64, nanos: i64) -> u64 {
    u64::try_from(seconds).unwrap_or(0) * 1_000_000_000 + nanos as u64
}

/// The steady clock. It counts suspended time, as the quiet-time rule needs.
#[inline]
pub fn now() -> Time {
    let time = clock_gettime(ClockId::Boottime);
    Time(nanos(time.tv_sec, time.tv_nsec))
}

/// The wall clock, to within a few milliseconds. It is read through the C library, so that a test
/// can step it for one process.
#[inline]
pub fn wall() -> Stamp {
    let time = nix::time::ClockId::CLOCK_REALTIME_COARSE.now();
    Stamp(time.map_or(0, |time| nanos(time.tv_sec(), time.tv_nsec())))
}
