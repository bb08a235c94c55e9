//! Making the status: each shard copies out its part, and another thread adds them up.

use std::time::{Duration, Instant};

use amo_proto::PeerReport;
use amo_ring::attach::Reply;
use amo_status::{Limits, PeerStatus, Status, UserStatus};
use anyhow::{Context, Result};
use rustix::process::{Resource, getrlimit};

use crate::credentials::DAEMON_UID;
use crate::mailbox::Command;
use crate::node::Node;
use crate::report::ShardStatus;
use crate::response::Response;

/// How long a shard has to report.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);

/// Answers a request for the status, with what [`gather`] returns and with `users`.
pub fn respond(node: &Node, users: Vec<UserStatus>, while_waiting: impl FnOnce()) -> Response {
    match gather(node, while_waiting) {
        Ok(status) => {
            let json = serde_json::to_string(&Status { users, ..status });
            Reply::Status(json.expect("its keys are strings")).into()
        }
        Err(error) => Response::refused(true, error.to_string()),
    }
}

/// The status without its users, whom only the control thread knows. `while_waiting` runs once the
/// shards have been asked, so that an embedded node can give its shard a turn.
pub fn gather(node: &Node, while_waiting: impl FnOnce()) -> Result<Status> {
    let (reply, reports) = crossbeam_channel::bounded(node.mailboxes.len());
    node.broadcast(|| Command::Report(reply.clone()));
    while_waiting();
    let deadline = Instant::now() + REPORT_TIMEOUT;
    let shards = node.mailboxes.iter().map(|_| reports.recv_deadline(deadline).ok());
    let mut shards: Vec<ShardStatus> = (shards.collect::<Option<_>>())
        .with_context(|| format!("a shard has not reported within {REPORT_TIMEOUT:?}"))?;
    shards.sort_by_key(|shard| shard.load.index);
    let mut status = node_status(node);
    status.count(node.usage.counters().chain((node.program_counters)()));
    shards.into_iter().for_each(|shard| add_shard(&mut status, shard));
    status.clients.retain(|client| client.uid != DAEMON_UID);
    merge_listeners(&mut status);
    node.streams.iter().for_each(|streams| streams.report(&mut status));
    Ok(status)
}

fn node_status(node: &Node) -> Status {
    let (params, keys, policy) = (&node.config.params, node.key_count(), node.policy());
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        node: format!("{:032x}", node.id.0),
        uptime_seconds: (crate::clock::now() - node.start).0 / 1_000_000_000,
        xdp: node.xdp.clone(),
        listen: node.addresses.iter().map(ToString::to_string).collect(),
        metrics: node.metrics_address.get().map(|address| address.to_string()),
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
        ..Status::default()
    }
}

fn add_shard(status: &mut Status, shard: ShardStatus) {
    status.count(shard.counters);
    for ((outcome, reason), count) in shard.outcomes.failures {
        let reasons = status.reasons.entry(outcome.into()).or_default();
        *reasons.entry(reason.name().into()).or_default() += count;
    }
    status.latency.done.add(&shard.outcomes.latency.done);
    status.latency.settled.add(&shard.outcomes.latency.settled);
    status.backend = shard.backend.into();
    status.limits.socket_buffer_granted = shard.receive_buffer;
    status.peers.extend(shard.peers.iter().map(|peer| peer_status(shard.load.index, peer)));
    status.clients.extend(shard.clients);
    status.shards.push(shard.load);
}

/// A listener has a channel to every shard. This adds up each listener's entries into one.
fn merge_listeners(status: &mut Status) {
    status.clients.sort_by_key(|client| client.id);
    status.clients.dedup_by(|part, whole| {
        if part.id == whole.id {
            whole.messages += part.messages;
            whole.unsettled += part.unsettled;
        }
        part.id == whole.id
    });
    for service in status.clients.iter().filter_map(|client| client.service.clone()) {
        *status.services.entry(service).or_default() += 1;
    }
}

fn peer_status(shard: usize, peer: &PeerReport) -> PeerStatus {
    let is_local = peer.address.ip().is_unspecified();
    PeerStatus {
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
