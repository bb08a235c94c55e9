//! The log's totals in the status. An embedded node has no log of its own, and reports zeros.

use std::sync::OnceLock;

use amo_status::Counter;

amo_proto::counters! {
    /// What has been left out of the log.
    pub(crate) struct Counters {
        /// Log lines left out because their kind came too often.
        log_lines_suppressed,
        /// Log lines lost because standard error did not take them.
        log_lines_lost,
    }
}

/// Set by the log when it starts.
pub(crate) static SOURCE: OnceLock<fn() -> Counters> = OnceLock::new();

pub(crate) fn totals() -> Vec<Counter> {
    SOURCE.get().map(|source| source()).unwrap_or_default().described().collect()
}
