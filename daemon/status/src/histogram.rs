//! Histograms of how long messages take.

use serde::{Deserialize, Serialize};

/// Bucket k counts what took up to 2^k microseconds. The last one counts the rest.
const BUCKETS: usize = 28;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Histogram {
    pub counts: [u64; BUCKETS],
    pub sum_seconds: f64,
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, nanos: u64, messages: u64) {
        let bucket = u64::BITS - (nanos.saturating_sub(1) / 1000).leading_zeros();
        self.counts[(bucket as usize).min(BUCKETS - 1)] += messages;
        self.sum_seconds += nanos as f64 * messages as f64 * 1e-9;
    }

    /// A bucket's upper bound, in seconds.
    pub fn bound(bucket: usize) -> f64 {
        if bucket < BUCKETS - 1 { f64::from(1 << bucket) / 1e6 } else { f64::INFINITY }
    }

    pub fn add(&mut self, other: &Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(count, more)| *count += more);
        self.sum_seconds += other.sum_seconds;
    }

    /// What has been recorded since it was as `earlier` is.
    pub fn since(&self, earlier: &Self) -> Self {
        let counts = std::array::from_fn(|k| self.counts[k].saturating_sub(earlier.counts[k]));
        Self { counts, sum_seconds: self.sum_seconds - earlier.sum_seconds }
    }

    /// The least bound, in seconds, that this share of the messages kept. `None` if it is empty.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let (total, mut below) = (self.counts.iter().sum::<u64>(), 0);
        let is_enough = |count: &u64| {
            below += count;
            below > 0 && below as f64 >= total as f64 * share
        };
        self.counts.iter().position(is_enough).map(Self::bound)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_in_the_first_bucket_whose_bound_it_keeps() {
        for (nanos, bound) in
            [(0, 1e-6), (1000, 1e-6), (1001, 2e-6), (4000, 4e-6), (u64::MAX, f64::INFINITY)]
        {
            let mut histogram = Histogram::default();
            histogram.record(nanos, 1);
            assert_eq!(histogram.quantile(0.5), Some(bound), "{nanos}");
        }
    }

    #[test]
    fn quantiles_weigh_each_batch_by_its_messages() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.quantile(0.5), None);
        histogram.record(10_000, 98);
        let earlier = histogram.clone();
        histogram.record(1_000_000, 2);
        assert_eq!([0.5, 0.99].map(|it| histogram.quantile(it)), [Some(16e-6), Some(1024e-6)]);
        assert!((histogram.sum_seconds - 0.00298).abs() < 1e-12);
        assert_eq!(histogram.since(&earlier).quantile(0.5), Some(1024e-6));
    }
}
