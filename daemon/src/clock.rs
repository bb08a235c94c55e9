//! The two clocks.

use amo_proto::{Stamp, Time};
use rustix::time::{ClockId, clock_gettime};

fn nanos(clock: ClockId) -> u64 {
    let time = clock_gettime(clock);
    u64::try_from(time.tv_sec).unwrap_or(0) * 1_000_000_000 + time.tv_nsec as u64
}

/// The steady clock. It counts suspended time, as the quiet-time rule needs.
#[inline]
pub(crate) fn now() -> Time {
    Time(nanos(ClockId::Boottime))
}

/// The wall clock, to within a few milliseconds.
#[inline]
pub(crate) fn wall() -> Stamp {
    Stamp(nanos(ClockId::RealtimeCoarse))
}
