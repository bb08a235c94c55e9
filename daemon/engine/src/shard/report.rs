//! A shard's part of the status. The shard copies totals that it keeps as it goes, and never
//! walks its senders or connections.

use amo_status::ShardLoad;
use rustix::time::{ClockId, clock_gettime};

use super::Shard;
use crate::report::ShardStatus;

/// How many links of one shard are listed.
const MAX_PEERS: usize = 256;

impl Shard {
    pub(super) fn report(&mut self) -> ShardStatus {
        self.counters.dropped_socket_buffer = self.network.kernel_drops();
        self.counters.dropped_frame_overflow = self.network.frame_drops();
        let (sizes, protocol) = (self.endpoint.table_sizes(), self.endpoint.counters());
        let cpu_time = clock_gettime(ClockId::ThreadCPUTime);
        ShardStatus {
            load: ShardLoad {
                index: self.index,
                cpu: rustix::thread::sched_getcpu(),
                cpu_seconds: cpu_time.tv_sec as f64 + cpu_time.tv_nsec as f64 / 1e9,
                senders: sizes.senders,
                outgoing_connections: sizes.outgoing,
                incoming_connections: sizes.incoming,
                cache_entries: sizes.cache_entries,
                spare_ids: sizes.spare_ids,
                links: sizes.links,
                datagrams_received: protocol.datagrams_received,
            },
            backend: self.backend(),
            receive_buffer: self.network.receive_buffer(),
            clients: self.clients.status(),
            peers: self.endpoint.peers().take(MAX_PEERS).collect(),
            counters: protocol.described().chain(self.counters.described()).collect(),
            outcomes: self.clients.outcome_stats().clone(),
        }
    }
}
