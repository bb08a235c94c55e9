//! A histogram of latencies.

use std::time::Duration;

use hdrhistogram::Histogram;

/// Latencies in nanoseconds, to three digits, up to an hour. Recording never allocates.
#[derive(Clone, Debug)]
pub struct Latencies(pub Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(3_600_000_000_000, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    #[inline]
    pub(crate) fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub(crate) fn to_counts(&self) -> Vec<(u64, u64)> {
        self.0.iter_recorded().map(|it| (it.value_iterated_to(), it.count_at_value())).collect()
    }

    /// Adds the latencies of a [`Measurement`](crate::Measurement).
    pub fn add(&mut self, counts: &[(u64, u64)]) {
        counts.iter().for_each(|&(value, count)| self.0.saturating_record_n(value, count));
    }

    /// The latency at a quantile, in microseconds.
    pub fn micros(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1000.0
    }
}
