//! `amo status`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use tabwriter::TabWriter;

use super::Exit;
use crate::status::Status;

pub(super) fn run(options: &amo::Options, json: bool) -> Result<Exit> {
    let text = options.status()?;
    if json {
        writeln!(io::stdout(), "{text}")?;
    } else {
        let status = serde_json::from_str(&text).context("cannot read the daemon's status")?;
        let mut out = TabWriter::new(io::stdout());
        describe(&status, &mut out)?;
        out.flush()?;
    }
    Ok(Exit::Done)
}

fn describe(status: &Status, out: &mut impl Write) -> io::Result<()> {
    let Status { version, pid, node, backend, admission, guard, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    writeln!(out, "amod {version}, pid {pid}, up {uptime}")?;
    writeln!(out, "node\t{node}\nlisten\t{}\nbackend\t{backend}", status.listen.join(", "))?;
    match status.keys {
        0 => writeln!(out, "links\tnot encrypted: there is no key")?,
        1 => writeln!(out, "links\tencrypted")?,
        keys => writeln!(out, "links\tencrypted, with {keys} keys accepted")?,
    }
    writeln!(
        out,
        "protocol\t{admission} admission, {guard} guard\nclients\t{}",
        status.clients.len()
    )?;
    tabulate(status, out)
}

fn tabulate(status: &Status, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nshard\tcpu\tsenders\toutgoing\tincoming\tcached")?;
    for it in &status.shards {
        let (outgoing, incoming) = (it.outgoing_connections, it.incoming_connections);
        writeln!(
            out,
            "{}\t{}\t{}\t{outgoing}\t{incoming}\t{}",
            it.index, it.cpu, it.senders, it.cache_entries
        )?;
    }
    if !status.services.is_empty() {
        writeln!(out, "\nservice\tlisteners")?;
    }
    for (service, listeners) in &status.services {
        writeln!(out, "{}\t{listeners}", service.escape_debug())?;
    }
    if !status.users.is_empty() {
        writeln!(out, "\nuser\tclients\tsenders\tmemory")?;
    }
    for it in &status.users {
        writeln!(out, "{}\t{}\t{}\t{} B", it.uid, it.clients, it.senders, it.memory_bytes)?;
    }
    if !status.peers.is_empty() {
        writeln!(out, "\npeer\tway\tround trip\tdatagram\tin flight\tsegments\tlost")?;
    }
    for it in &status.peers {
        let (way, rtt) = (if it.outgoing { "out" } else { "in" }, Duration::from_micros(it.rtt_us));
        writeln!(
            out,
            "{}\t{way}\t{rtt:?}\t{} B\t{} B\t{}\t{}",
            it.address, it.datagram_bytes, it.in_flight_bytes, it.segments_sent, it.segments_lost
        )?;
    }
    writeln!(out, "\ncounter\ttotal")?;
    status
        .counters
        .iter()
        .filter(|&(_, &count)| count > 0)
        .try_for_each(|(name, count)| writeln!(out, "{name}\t{count}"))
}
