//! `amo status`.

use std::io::{self, Write};

use amo_status::escape::escape_json;
use amo_status::{ClientStatus, Status, StreamsStatus};
use anyhow::{Context, Result};

use super::Exit;
use super::format::{self, align, bytes, escape, quantiles, table};

/// The most rows of a table that grows with the load. JSON has them all.
const MAX_ROWS: usize = 30;

pub(super) fn run(options: &amo::Options, json: bool) -> Result<Exit> {
    let text =
        if json { escape_json(&options.status()?) + "\n" } else { describe(&fetch(options)?) };
    io::stdout().write_all(text.as_bytes())?;
    Ok(Exit::Done)
}

pub(super) fn fetch(options: &amo::Options) -> Result<Status> {
    serde_json::from_str(&options.status()?).context("cannot read the daemon's status")
}

fn describe(status: &Status) -> String {
    let parts = [summary, shards, services, clients, users, peers, failures, counters];
    parts.map(|part| part(status)).concat()
}

pub(super) fn title(Status { version, pid, uptime_seconds, .. }: &Status) -> String {
    format!("amod {version}, pid {pid}, up {}", format::uptime(*uptime_seconds))
}

fn summary(status: &Status) -> String {
    let Status { admission, guard, limits, latency, .. } = status;
    let links = match status.keys {
        0 => "not encrypted: there is no key".into(),
        1 => "encrypted".into(),
        keys => format!("encrypted, with {keys} keys accepted"),
    };
    let outcomes =
        status.outcomes().map(|(name, count)| format!("{count} {}", name.replace('_', " ")));
    let memory = [status.memory_bytes, limits.max_memory].map(|it| bytes(it as u64)).join(" of ");
    let rows = [
        ("node", status.node.clone()),
        ("listen", status.listen.join(", ")),
        (
            "metrics",
            status.metrics.as_ref().map_or("off".into(), |it| format!("http://{it}/metrics")),
        ),
        (
            "backend",
            status.xdp.as_ref().map_or(status.backend.clone(), |it| format!("xdp on {it}")),
        ),
        ("links", links),
        ("protocol", format!("{admission} admission, {guard} guard")),
        ("clients", format!("{} of {}", status.clients.len(), limits.max_clients)),
        ("outcomes", outcomes.join(", ")),
        ("pending", format!("{}, in {memory}", status.pending())),
        ("streams", status.streams.as_ref().map_or("off".into(), streams_summary)),
        ("done in", quantiles(&latency.done)),
        ("settled in", quantiles(&latency.settled)),
    ];
    title(status) + "\n" + &align(&rows.map(|(name, value)| format!("{name}\t{value}\n")).concat())
}

fn shards(status: &Status) -> String {
    let rows = status.shards.iter().map(|it| {
        let (outgoing, incoming) = (it.outgoing_connections, it.incoming_connections);
        let (index, cpu, senders, cached) = (it.index, it.cpu, it.senders, it.cache_entries);
        format!("{index}\t{cpu}\t{senders}\t{outgoing}\t{incoming}\t{cached}\t{}", it.links)
    });
    table("shard\tcpu\tsenders\toutgoing\tincoming\tcached\tlinks", rows, usize::MAX)
}

fn services(status: &Status) -> String {
    let rows = status.service_loads().into_iter().map(|(service, it)| {
        format!("{}\t{}\t{}\t{}", format::escape(service), it.listeners, it.messages, it.unsettled)
    });
    table("service\tlisteners\tmessages\tunsettled", rows, usize::MAX)
}

fn clients(status: &Status) -> String {
    let rows = status.clients.iter().map(|client| {
        let ClientStatus { pid, uid, messages, .. } = client;
        let role = match (&client.service, client.senders) {
            (Some(service), _) => format!("listens on {}", format::escape(service)),
            (None, 1) => "has 1 sender".into(),
            (None, senders) => format!("has {senders} senders"),
        };
        format!("{pid}\t{uid}\t{messages}\t{role}")
    });
    table("client pid\tuser\tmessages\trole", rows, MAX_ROWS)
}

fn users(status: &Status) -> String {
    let rows = status.users.iter().map(|it| {
        format!("{}\t{}\t{}\t{}", it.uid, it.clients, it.senders, bytes(it.memory_bytes as u64))
    });
    table("user\tclients\tsenders\tmemory", rows, MAX_ROWS)
}

fn peers(status: &Status) -> String {
    let rows = status.paths().into_iter().map(|((address, way), it)| {
        let loss = format::percent(it.segments_lost as f64, it.segments_sent as f64);
        let (rtt, sent) = (format::rtt(it.rtt_us), it.segments_sent);
        let sizes = [it.queued_bytes, it.in_flight_bytes, it.window_bytes].map(bytes).join("\t");
        format!("{address}\t{way}\t{rtt}\t{sent}\t{loss}\t{sizes}")
    });
    table("peer\tway\tround trip\tsegments\tloss\tqueued\tin flight\twindow", rows, MAX_ROWS)
}

fn failures(status: &Status) -> String {
    let rows =
        status.failures().map(|(outcome, reason, count)| format!("{outcome}\t{reason}\t{count}"));
    table("outcome\treason\ttotal", rows, usize::MAX)
}

fn counters(status: &Status) -> String {
    let counted = status.counters.iter().filter(|&(_, &count)| count > 0);
    table("counter\ttotal", counted.map(|(name, count)| format!("{name}\t{count}")), usize::MAX)
}

/// One line about the durable streams, for `amo streams` too.
pub(super) fn streams_summary(status: &StreamsStatus) -> String {
    let StreamsStatus { outgoing, incoming, problem, stalled, .. } = status;
    let backlog: u64 = outgoing.iter().map(|it| it.backlog).sum();
    let (stored, most) = (bytes(status.stored_bytes), bytes(status.max_stored));
    let note = match outgoing.iter().filter(|it| it.broken).count() {
        _ if *stalled => "; waiting for the disk, so this may be old".into(),
        0 => String::new(),
        broken => format!("; {broken} broken"),
    };
    let unconfirmed = match status.unconfirmed_bytes {
        0 => String::new(),
        size => format!("; {} of replies unconfirmed", bytes(size)),
    };
    let (out, into) = (outgoing.len(), incoming.len());
    problem.as_deref().map_or(
        format!(
            "{out} out, {into} in; backlog {backlog}, in {stored} of {most}{unconfirmed}{note}"
        ),
        escape,
    )
}
