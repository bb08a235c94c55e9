//! `amo streams`.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use amo_status::{Incoming, Outgoing, StreamsStatus};
use anyhow::{Context, Result, bail};

use super::Exit;
use super::durable::Collector;
use super::format::{self, bytes, escape, table};
use super::status::streams_summary;

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Drop the stream with this name or id, and every message and outcome that it holds
    #[arg(long, value_name = "STREAM", conflicts_with_all = ["json", "collect"])]
    drop: Option<String>,
    /// Print the replies and failures that this stream of yours has kept, and discard them
    #[arg(long, value_name = "NAME")]
    collect: Option<String>,
}

pub(super) fn run(options: &amo::Options, arguments: &Arguments) -> Result<Exit> {
    let none = "the daemon has no durable streams, since it has no state directory; start it with --state-dir";
    let status = super::status::fetch(options)?.streams.context(none)?;
    match (&arguments.drop, &arguments.collect, &status.problem) {
        (None, None, _) if arguments.json => writeln!(
            io::stdout(),
            "{}",
            amo_status::escape::escape_json(&serde_json::to_string(&status)?)
        )?,
        (None, None, None) => io::stdout().write_all(describe(&status).as_bytes())?,
        (Some(stream), _, None) => drop_stream(options, &status, stream)?,
        (_, Some(name), None) => return collect(options, &status, name, arguments.json),
        _ => {}
    }
    status.problem.map_or(Ok(Exit::Done), |problem| bail!("{}", escape(&problem)))
}

fn describe(status: &StreamsStatus) -> String {
    let outgoing = status.outgoing.iter().map(|it| {
        let Outgoing { id, uid, stored, backlog, uncollected, .. } = it;
        let age = match it.age_seconds {
            _ if *backlog == 0 => "-".into(),
            seconds if seconds < 100.0 => format::time(seconds),
            seconds => format::uptime(seconds as u64),
        };
        let state = match &it.trouble {
            Some(why) => format!("{}: {}", if it.broken { "BROKEN" } else { "waiting" }, escape(why)),
            None => if *backlog > 0 { "sending" } else { "idle" }.into(),
        };
        let (stream, to, size) = (escape(&it.name), escape(&it.address), bytes(it.bytes));
        format!("{stream}\t{uid}\t{to}\t{stored}\t{backlog}\t{age}\t{uncollected}\t{size}\t{id}\t{state}")
    });
    let incoming = status.incoming.iter().map(|it| {
        let Incoming { id, uid, source, settled, unsettled, .. } = it;
        let state = if it.held { "waiting for its listener to come back or end" } else { "-" };
        let (stream, service) = (escape(&it.name), escape(&it.service));
        let size = bytes(it.unconfirmed_bytes);
        format!(
            "{stream}\t{uid}\t{source}\t{service}\t{settled}\t{unsettled}\t{id}\t{size}\t{state}"
        )
    });
    [
        streams_summary(status) + "\n",
        table(
            "outgoing\tuser\tto\tstored\tbacklog\tage\tuncollected\tsize\tid\tstate",
            outgoing,
            usize::MAX,
        ),
        table(
            "incoming\tuser\tfrom\tservice\tsettled\tunsettled\tid\tunconfirmed\tstate",
            incoming,
            usize::MAX,
        ),
    ]
    .concat()
}

fn find_own<'a>(status: &'a StreamsStatus, name: &str) -> Option<&'a Outgoing> {
    let uid = rustix::process::geteuid().as_raw();
    status.outgoing.iter().find(|it| it.uid == uid && it.name == name)
}

/// A name means the user's own stream. Another's must be given by its id, so that no typo drops it.
fn drop_stream(options: &amo::Options, status: &StreamsStatus, stream: &str) -> Result<()> {
    let outgoing = status.outgoing.iter().map(|it| (&it.id, &it.name));
    let all: Vec<_> = outgoing.chain(status.incoming.iter().map(|it| (&it.id, &it.name))).collect();
    if find_own(status, stream).is_none() && all.iter().any(|&(id, _)| id == stream) {
        return Ok(amo::host::drop_stream(options, u64::from_str_radix(stream, 16)?)?);
    }
    let others: Vec<_> = all.iter().filter(|it| it.1 == stream).map(|it| it.0.as_str()).collect();
    options.drop_stream(stream).map_err(|error| match error {
        amo::Error::Refused(why) if !others.is_empty() => {
            anyhow::anyhow!(
                "{why}; to drop another of that name, give its id: {}",
                others.join(" or ")
            )
        }
        error => error.into(),
    })
}

fn collect(options: &amo::Options, status: &StreamsStatus, name: &str, json: bool) -> Result<Exit> {
    let stream = options.existing_stream(name)?;
    // An outcome that the daemon has takes a moment to fetch. No other is waited for.
    let settled = find_own(status, name).map_or(0, |it| it.stored - it.backlog);
    let mut collector = Collector::new(&stream, json);
    for sequence in stream.uncollected().take_while(|&sequence| sequence <= settled) {
        let outcome =
            collector.outcome(sequence, Some(Instant::now() + Duration::from_secs(10)))?;
        let outcome = outcome.context("the daemon does not answer")?;
        collector.print(
            None,
            Some(sequence),
            Some(outcome.map(|it| Some(it).filter(|it| !it.is_empty()))),
        )?;
        collector.mark_printed(sequence);
    }
    Ok(collector.flush()?)
}
