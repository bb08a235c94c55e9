//! Which metrics the status gives. `docs/reference/monitoring.md` lists them.

use amo_status::{PeerStatus, ShardLoad, Status};

use super::page::Page;
use super::streams::streams;

/// The counters whose names start alike are one family, with the rest of the name as a `reason`.
const GROUPS: [(&str, &str, &str); 2] = [
    ("dropped_", "drops", "Datagrams, or parts of them, that were dropped."),
    ("send_errors_", "send_errors", "Sends that the kernel refused."),
];

/// A family's name and help, and how to read it from a `T`.
type Column<T> = (&'static str, &'static str, fn(&T) -> u64);

pub(super) fn render(status: &Status) -> String {
    let mut page = Page::default();
    for part in [node, outcomes, counters, shards, services, peers, streams] {
        part(status, &mut page);
    }
    page.text
}

fn node(status: &Status, page: &mut Page) {
    let facts = [
        ("version", &*status.version),
        ("node", &status.node),
        ("backend", &status.backend),
        ("admission", &status.admission),
        ("guard", &status.guard),
    ];
    page.gauge("info", "What the daemon is, and runs with.").sample(&facts, 1);
    let gauges: [Column<Status>; 7] = [
        ("uptime_seconds", "Time since the daemon started.", |it| it.uptime_seconds),
        ("keys", "Cluster keys accepted. With none, nothing is encrypted.", |it| it.keys as u64),
        ("clients", "Attached clients and listeners.", |it| it.clients.len() as u64),
        ("max_clients", "The limit on attached clients.", |it| it.limits.max_clients as u64),
        ("pending_messages", "Messages with no outcome yet.", Status::pending),
        ("memory_bytes", "What those messages count for.", |it| it.memory_bytes as u64),
        ("max_memory_bytes", "The limit on that memory.", |it| it.limits.max_memory as u64),
    ];
    for (name, help, read) in gauges {
        page.gauge(name, help).sample(&[], read(status));
    }
}

fn outcomes(status: &Status, page: &mut Page) {
    page.counter("outcomes", "Messages of this host's senders that have ended.");
    for (outcome, count) in status.outcomes() {
        page.sample(&[("outcome", outcome)], count);
    }
    page.counter("failures", "Messages that did not end Done, by reason.");
    for (outcome, reason, count) in status.failures() {
        page.sample(&[("outcome", outcome), ("reason", reason)], count);
    }
    let help = "Time from this daemon taking a message to its being Done.";
    page.histogram("done_duration_seconds", help, &status.latency.done);
    let help = "Time from handing a message to a listener here to its settlement.";
    page.histogram("settle_duration_seconds", help, &status.latency.settled);
}

fn counters(status: &Status, page: &mut Page) {
    for (prefix, family, help) in GROUPS {
        page.counter(family, help);
        for (name, count) in &status.counters {
            name.strip_prefix(prefix).inspect(|reason| page.sample(&[("reason", reason)], count));
        }
    }
    let is_shown = |name: &str| {
        name.starts_with("outcomes_") || GROUPS.iter().any(|group| name.starts_with(group.0))
    };
    for (name, about) in status.about.iter().filter(|(name, _)| !is_shown(name)) {
        page.counter(name, about).sample(&[], status.counter(name));
    }
}

fn shards(status: &Status, page: &mut Page) {
    page.counter("shard_cpu_seconds", "Processor time that a shard has used, spinning included.");
    for shard in &status.shards {
        page.sample(&[("shard", &shard.index.to_string())], shard.cpu_seconds);
    }
    let gauges: [Column<ShardLoad>; 6] = [
        ("senders", "Senders that have sent.", |it| it.senders as u64),
        ("outgoing_connections", "Senders' connections.", |it| it.outgoing_connections as u64),
        ("incoming_connections", "Listeners' connections.", |it| it.incoming_connections as u64),
        ("cache_entries", "Clients remembered with no connection.", |it| it.cache_entries as u64),
        ("spare_ids", "Idle client ids kept for new senders.", |it| it.spare_ids as u64),
        ("links", "Links to peers' shards, both ways.", |it| it.links as u64),
    ];
    for (name, help, read) in gauges {
        page.gauge(&format!("shard_{name}"), help);
        for shard in &status.shards {
            page.sample(&[("shard", &shard.index.to_string())], read(shard));
        }
    }
}

fn services(status: &Status, page: &mut Page) {
    let loads = status.service_loads();
    page.gauge("service_listeners", "Listeners on a service.");
    loads.iter().for_each(|(name, load)| page.sample(&[("service", name)], load.listeners));
    page.gauge("service_unsettled_messages", "Messages handed to them, and not yet settled.");
    loads.iter().for_each(|(name, load)| page.sample(&[("service", name)], load.unsettled));
}

fn peers(status: &Status, page: &mut Page) {
    let paths = status.paths();
    let samples = |page: &mut Page, read: fn(&PeerStatus) -> Option<f64>| {
        for (&(peer, direction), path) in &paths {
            read(path).inspect(|it| page.sample(&[("peer", peer), ("direction", direction)], it));
        }
    };
    page.gauge("peer_rtt_seconds", "The smoothed round-trip time to a peer.");
    samples(page, |it| Some(it.rtt_us? as f64 / 1e6));
    page.gauge("peer_queued_bytes", "What a peer has yet to acknowledge, sent or not.");
    samples(page, |it| Some(it.queued_bytes as f64));
    page.gauge("peer_in_flight_bytes", "What is on its way to a peer.");
    samples(page, |it| Some(it.in_flight_bytes as f64));
    page.gauge("peer_window_bytes", "The congestion window towards a peer.");
    samples(page, |it| Some(it.window_bytes as f64));
    page.counter("peer_segments_sent", "Segments sent on a peer's present links.");
    samples(page, |it| Some(it.segments_sent as f64));
    page.counter("peer_segments_lost", "Those of them that were taken for lost.");
    samples(page, |it| Some(it.segments_lost as f64));
}
