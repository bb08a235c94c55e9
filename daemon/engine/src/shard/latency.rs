//! Timing messages in batches. The messages of one turn share its time, so no clock is read for each.

use amo_proto::{Span, Time};

/// With this many batches open, one takes in all that comes within `GRAIN` of its start.
const CROWD: usize = 256;
const GRAIN: Span = Span::millis(1);

/// Whether a message of `now` may be timed with the last of `open` batches, begun at `start`.
#[inline]
pub(super) fn joins(now: Time, start: Time, open: usize) -> bool {
    now == start || (open >= CROWD && now - start < GRAIN)
}
