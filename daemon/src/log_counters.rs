//! The log's totals in the status. An embedded node has no log of its own, and reports zeros.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use amo_status::Counter;

amo_proto::counters! {
    /// What has been left out of the log.
    struct Counters {
        /// Log lines left out because their kind came too often.
        log_lines_suppressed,
        /// Log lines lost because standard error did not take them.
        log_lines_lost,
    }
}

pub(crate) static SUPPRESSED: AtomicU64 = AtomicU64::new(0);
pub(crate) static LOST: AtomicU64 = AtomicU64::new(0);

pub(crate) fn totals() -> Vec<Counter> {
    let (log_lines_suppressed, log_lines_lost) = (SUPPRESSED.load(Relaxed), LOST.load(Relaxed));
    Counters { log_lines_suppressed, log_lines_lost }.described().collect()
}
