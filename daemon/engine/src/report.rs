//! What one shard contributes to the status.

use std::collections::HashMap;

use amo_proto::PeerReport;
use amo_ring::Verdict;
use amo_status::{ClientStatus, Counter, Latency, ShardLoad};

/// The latencies and failures of one shard's messages.
#[derive(Clone, Default)]
pub(crate) struct OutcomeStats {
    pub(crate) latency: Latency,
    /// How many messages have failed, by outcome and reason.
    pub(crate) failures: HashMap<(&'static str, amo_ring::Reason), u64>,
}

impl OutcomeStats {
    #[inline]
    pub(crate) fn count(&mut self, verdict: Verdict, messages: u64) {
        let key = match verdict {
            Verdict::Done => return,
            Verdict::NotDelivered(reason) => ("not_delivered", reason),
            Verdict::Unknown(reason) => ("unknown", reason),
        };
        *self.failures.entry(key).or_default() += messages;
    }
}

/// A shard's answer to a request for the status.
pub(crate) struct ShardStatus {
    pub(crate) load: ShardLoad,
    pub(crate) backend: &'static str,
    pub(crate) receive_buffer: usize,
    pub(crate) clients: Vec<ClientStatus>,
    pub(crate) peers: Vec<PeerReport>,
    pub(crate) counters: Vec<Counter>,
    pub(crate) outcomes: OutcomeStats,
}
