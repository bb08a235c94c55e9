//! `amo top`: what has changed between one status and the next.

use std::cmp::Reverse;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use amo_status::Status;
use anyhow::Result;

use super::format::{self, align, amount, bytes, percent, quantiles, table};
use super::screen::Screen;
use super::{Exit, status};

/// The lines of a frame that are not rows of its tables.
const FIXED_LINES: usize = 15;
/// The most rows of a table, off a terminal.
const MAX_ROWS: usize = 20;

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    /// The time between frames
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Print this many frames one after another, and exit
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

fn interval(text: &str) -> Result<Duration, String> {
    let is_long_enough = |time: &Duration| *time >= Duration::from_millis(10);
    Some(amo_config::parse_duration(text)?)
        .filter(is_long_enough)
        .ok_or("give at least 10ms".into())
}

pub(super) fn run(options: &amo::Options, arguments: &Arguments) -> Result<Exit> {
    let mut last = (status::fetch(options)?, Instant::now());
    let options = options.clone().wait_for_daemon(Duration::ZERO);
    let screen = if arguments.count.is_none() { Screen::take()? } else { None };
    let rows = |shards| {
        let room = |screen: &Screen| screen.height().saturating_sub(FIXED_LINES + shards) / 3;
        screen.as_ref().map_or(MAX_ROWS, room).max(2)
    };
    if let Some(screen) = &screen {
        screen.show(
            StatusDelta::since_start(&last.0, &Status::default()).frame(rows(last.0.shards.len())),
        )?;
    }
    for _ in 0..arguments.count.unwrap_or(u64::MAX) {
        std::thread::sleep(arguments.interval);
        let frame = match status::fetch(&options) {
            Ok(now) => {
                let (before, then) = std::mem::replace(&mut last, (now, Instant::now()));
                let (now, seconds) = (&last.0, (last.1 - then).as_secs_f64());
                let rows = rows(now.shards.len());
                match now.pid == before.pid && now.uptime_seconds >= before.uptime_seconds {
                    true => StatusDelta { now, before: &before, seconds }.frame(rows),
                    false => StatusDelta::since_start(now, &Status::default()).frame(rows),
                }
            }
            // The daemon may be restarting.
            Err(error) if arguments.count.is_none() => format::escape(&format!("{error:#}")) + "\n",
            Err(error) => return Err(error),
        };
        match &screen {
            Some(screen) => screen.show(frame)?,
            None => writeln!(io::stdout(), "{frame}")?,
        }
    }
    Ok(Exit::Done)
}

struct StatusDelta<'a> {
    now: &'a Status,
    before: &'a Status,
    seconds: f64,
}

impl<'a> StatusDelta<'a> {
    fn since_start(now: &'a Status, nothing: &'a Status) -> Self {
        Self { now, before: nothing, seconds: now.uptime_seconds.max(1) as f64 }
    }

    fn frame(&self, rows: usize) -> String {
        [self.summary(), self.shards(), self.services(rows), self.peers(rows), self.errors(rows)]
            .concat()
    }

    fn per_second(&self, count: u64) -> String {
        amount(count as f64 / self.seconds)
    }

    fn rate(&self, total: impl Fn(&Status) -> u64) -> String {
        self.per_second(total(self.now).saturating_sub(total(self.before)))
    }

    fn rates(&self, counters: &[(&str, &str)]) -> String {
        let rate =
            |&(name, word): &(&str, &str)| format!("{} {word}", self.rate(|it| it.counter(name)));
        counters.iter().map(rate).collect::<Vec<_>>().join(", ")
    }

    fn summary(&self) -> String {
        let Self { now, before, .. } = self;
        let outcomes = ["done", "not delivered", "unknown"].into_iter().enumerate();
        let outcomes: Vec<_> = outcomes
            .map(|(place, word)| format!("{} {word}", self.rate(|it| it.outcomes()[place].1)))
            .collect();
        let datagrams = [
            ("datagrams_sent", "sent"),
            ("datagrams_received", "received"),
            ("segments_resent", "resent"),
        ];
        let rows = [
            (
                "messages/s",
                self.rates(&[("messages_accepted", "sent"), ("messages_delivered", "received")]),
            ),
            ("outcomes/s", outcomes.join(", ")),
            ("datagrams/s", self.rates(&datagrams)),
            ("pending", format!("{}, in {}", now.pending(), bytes(now.memory_bytes as u64))),
            ("done in", quantiles(&now.latency.done.since(&before.latency.done))),
            ("settled in", quantiles(&now.latency.settled.since(&before.latency.settled))),
        ];
        let rows = align(&rows.map(|(name, value)| format!("{name}\t{value}\n")).concat());
        let links = if now.encrypted { "encrypted" } else { "not encrypted" };
        format!(
            "{}, {}, {links}, clients: {}\n{rows}",
            status::title(now),
            now.backend,
            now.clients.len()
        )
    }

    fn shards(&self) -> String {
        let rows = self.now.shards.iter().map(|it| {
            let before = self.before.shards.get(it.index);
            let used = it.cpu_seconds - before.map_or(0.0, |before| before.cpu_seconds);
            let busy = percent(used.clamp(0.0, self.seconds), self.seconds);
            let rate =
                self.rate(|all| all.shards.get(it.index).map_or(0, |it| it.datagrams_received));
            let (outgoing, incoming) = (it.outgoing_connections, it.incoming_connections);
            format!("{}\t{}\t{busy}\t{rate}\t{outgoing}\t{incoming}", it.index, it.cpu)
        });
        table("shard\tcpu\tbusy\tdatagrams/s\toutgoing\tincoming", rows, usize::MAX)
    }

    fn services(&self, max_rows: usize) -> String {
        let before = self.before.service_loads();
        let rows = self.now.service_loads().into_iter().map(|(service, it)| {
            let more = it.messages.saturating_sub(before.get(service).map_or(0, |it| it.messages));
            let (name, rate) = (format::escape(service), self.per_second(more));
            (more + it.unsettled, format!("{name}\t{}\t{rate}\t{}", it.listeners, it.unsettled))
        });
        table("service\tlisteners\tmessages/s\tunsettled", busiest_first(rows), max_rows)
    }

    fn peers(&self, max_rows: usize) -> String {
        let mut before = self.before.paths();
        let rows = self.now.paths().into_iter().map(|(key @ (address, way), it)| {
            let before = before.remove(&key).unwrap_or_default();
            let sent = it.segments_sent.saturating_sub(before.segments_sent);
            let lost = it.segments_lost.saturating_sub(before.segments_lost);
            let (rtt, rate) = (format::rtt(it.rtt_us), self.per_second(sent));
            let (loss, queued) =
                (percent(lost.min(sent) as f64, sent as f64), bytes(it.queued_bytes));
            (sent + it.queued_bytes, format!("{address}\t{way}\t{rtt}\t{rate}\t{loss}\t{queued}"))
        });
        table("peer\tway\tround trip\tsegments/s\tloss\tqueued", busiest_first(rows), max_rows)
    }

    fn errors(&self, max_rows: usize) -> String {
        let before = error_totals(self.before);
        let rows = error_totals(self.now).into_iter().map(|(what, total)| {
            let earlier = before.iter().find(|it| it.0 == what).map_or(0, |it| it.1);
            let more = total.saturating_sub(earlier);
            (more, format!("{what}\t{}\t{total}", self.per_second(more)))
        });
        table("trouble\tper second\ttotal", busiest_first(rows), max_rows)
    }
}

/// Every failure, drop and send error that there has been.
fn error_totals(status: &Status) -> Vec<(String, u64)> {
    let failures =
        status.failures().map(|(outcome, why, count)| (format!("{outcome}: {why}"), count));
    let is_error = |name: &str| name.starts_with("dropped_") || name.starts_with("send_errors_");
    let drops = status.counters.iter().filter(|&(name, &count)| count > 0 && is_error(name));
    failures.chain(drops.map(|(name, &count)| (name.clone(), count))).collect()
}

fn busiest_first(rows: impl Iterator<Item = (u64, String)>) -> impl Iterator<Item = String> {
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|row| Reverse(row.0));
    rows.into_iter().map(|row| row.1)
}
