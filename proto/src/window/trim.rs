//! Giving back the buffers of a connection that has gone quiet.

use crate::{Span, Time};

/// Decides when a connection's buffers have outgrown its traffic.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct BufferTrimmer {
    peak: usize,
    check_at: Option<Time>,
}

impl BufferTrimmer {
    /// Buffers this small are left alone.
    const MIN_CAPACITY: usize = 1024;
    const PERIOD: Span = Span::secs(1);

    /// Whether to shrink now: a whole period has not used a quarter of the capacity.
    pub(crate) fn is_due(&mut self, now: Time, used: usize, capacity: usize) -> bool {
        if capacity <= Self::MIN_CAPACITY {
            *self = Self::default();
            return false;
        }
        self.peak = self.peak.max(used);
        if now < *self.check_at.get_or_insert(now + Self::PERIOD) {
            return false;
        }
        self.check_at = Some(now + Self::PERIOD);
        core::mem::replace(&mut self.peak, used) < capacity / 4
    }

    pub(crate) fn deadline(&self) -> Time {
        self.check_at.unwrap_or(Time::NEVER)
    }
}
