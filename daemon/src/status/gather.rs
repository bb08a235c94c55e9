//! Making the status: each shard copies out its part, and another thread adds them up.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo_proto::PeerReport;
use amo_ring::Verdict;
use anyhow::{Context, Result};
use rustix::process::{Resource, getrlimit};

use super::{ClientStatus, Counter, Latency, Limits, PeerStatus, ShardLoad, Status};
use crate::node::Node;
use crate::shard::Command;

/// How long a shard has to report.
const REPORT_WAIT: Duration = Duration::from_secs(2);

/// What a shard notes of its messages' ends.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    pub(crate) latency: Latency,
    /// By outcome and reason.
    failures: HashMap<(&'static str, amo_ring::Reason), u64>,
}

impl Tally {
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

/// One shard's part.
pub(crate) struct ShardStatus {
    pub(crate) load: ShardLoad,
    pub(crate) backend: &'static str,
    pub(crate) receive_buffer: usize,
    pub(crate) clients: Vec<ClientStatus>,
    pub(crate) peers: Vec<PeerReport>,
    pub(crate) counters: Vec<Counter>,
    pub(crate) tally: Tally,
}

impl Status {
    /// All but the users, whom only the control thread knows. `meanwhile` runs once the shards
    /// have been asked.
    pub(crate) fn gather(node: &Node, meanwhile: impl FnOnce()) -> Result<Self> {
        let (reply, reports) = crossbeam_channel::bounded(node.mailboxes.len());
        node.mailboxes.iter().for_each(|mailbox| mailbox.send(Command::Report(reply.clone())));
        meanwhile();
        let deadline = Instant::now() + REPORT_WAIT;
        let shards = node.mailboxes.iter().map(|_| reports.recv_deadline(deadline).ok());
        let mut shards: Vec<ShardStatus> = (shards.collect::<Option<_>>())
            .with_context(|| format!("a shard has not reported within {REPORT_WAIT:?}"))?;
        shards.sort_by_key(|shard| shard.load.index);
        let mut status = Self::of_node(node);
        status.count(node.usage.counters().chain(crate::logging::counters().described()));
        shards.into_iter().for_each(|shard| status.add(shard));
        status.clients.retain(|client| client.uid != crate::streams::DAEMON);
        status.merge_listeners();
        if let Some((streams, counters)) = node.streams.as_ref().map(|it| it.status()) {
            status.count(counters.described());
            status.streams = Some(streams);
        }
        Ok(status)
    }

    fn of_node(node: &Node) -> Self {
        let (params, keys, policy) = (&node.config.params, node.keys.load(Relaxed), node.policy());
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            node: format!("{:032x}", node.id.0),
            uptime_seconds: (crate::clock::now() - node.start).0 / 1_000_000_000,
            xdp: node.xdp.clone(),
            listen: node.addresses.iter().map(ToString::to_string).collect(),
            metrics: node.metrics.map(|address| address.to_string()),
            encrypted: keys > 0,
            keys,
            admission: params.admission.name().into(),
            guard: params.guard.name().into(),
            memory_bytes: node.usage.memory.get(),
            limits: Limits {
                max_clients: policy.max_clients,
                max_memory: policy.max_memory,
                open_files: getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX),
                socket_buffer: node.config.socket_buffer,
                socket_buffer_granted: 0,
            },
            ..Self::default()
        }
    }

    /// Adds to the totals. `amo status` and the metrics then show them with no more said.
    pub(crate) fn count(&mut self, counters: impl IntoIterator<Item = Counter>) {
        for (name, about, total) in counters {
            *self.counters.entry(name.into()).or_default() += total;
            self.about.insert(name, about);
        }
    }

    fn add(&mut self, shard: ShardStatus) {
        self.count(shard.counters);
        for ((outcome, reason), count) in shard.tally.failures {
            let reasons = self.reasons.entry(outcome.into()).or_default();
            *reasons.entry(reason.name().into()).or_default() += count;
        }
        self.latency.done.add(&shard.tally.latency.done);
        self.latency.settled.add(&shard.tally.latency.settled);
        self.backend = shard.backend.into();
        self.limits.socket_buffer_granted = shard.receive_buffer;
        self.peers.extend(shard.peers.iter().map(|peer| PeerStatus::new(shard.load.index, peer)));
        self.clients.extend(shard.clients);
        self.shards.push(shard.load);
    }

    /// A listener has a channel to every shard.
    fn merge_listeners(&mut self) {
        self.clients.sort_by_key(|client| client.id);
        self.clients.dedup_by(|part, whole| {
            if part.id == whole.id {
                whole.messages += part.messages;
                whole.unsettled += part.unsettled;
            }
            part.id == whole.id
        });
        for service in self.clients.iter().filter_map(|client| client.service.clone()) {
            *self.services.entry(service).or_default() += 1;
        }
    }
}

impl PeerStatus {
    fn new(shard: usize, peer: &PeerReport) -> Self {
        let is_local = peer.address.ip().is_unspecified();
        Self {
            address: if is_local { "local".into() } else { peer.address.to_string() },
            shard,
            outgoing: peer.outgoing,
            encrypted: peer.encrypted,
            rtt_us: peer.rtt.map(|rtt| rtt.0 / 1000),
            datagram_bytes: peer.datagram_size,
            window_bytes: peer.window,
            in_flight_bytes: peer.in_flight,
            queued_bytes: peer.queued,
            segments_sent: peer.segments_sent,
            segments_lost: peer.segments_lost,
        }
    }
}
