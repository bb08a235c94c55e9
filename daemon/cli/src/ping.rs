//! `amo ping`.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use amo_status::PING_SERVICE;
use anyhow::Result;

use super::Exit;

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    #[arg(help = "host[:port] of the other daemon", value_parser = host)]
    host: String,
    /// How many calls to make
    #[arg(long, short, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// The pause between them
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = amo_config::parse_duration)]
    interval: Duration,
    /// How long to wait for each
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = amo_config::parse_duration)]
    timeout: Duration,
}

pub(super) fn host(text: &str) -> Result<String, amo::AddressError> {
    amo_ring::Host::parse(text).map(|_| text.into())
}

pub(super) fn run(options: &amo::Options, arguments: &Arguments) -> Result<Exit> {
    let Arguments { host, count, interval, timeout } = arguments;
    let client = super::timeout::attach(options, Some(*timeout), amo::Options::connect)?;
    let sender = client.sender(&format!("{host}/{PING_SERVICE}"))?.with_timeout(*timeout);
    let (mut out, mut exit, mut answered) = (io::stdout(), Exit::Done, 0);
    for index in 0..*count {
        std::thread::sleep(if index > 0 { *interval } else { Duration::ZERO });
        let start = Instant::now();
        let outcome = sender.call([]);
        match outcome.reason() {
            None => writeln!(out, "{host}: answered in {:.1?}", start.elapsed())?,
            Some(amo::Reason::Deadline) => writeln!(out, "{host}: no answer within {timeout:?}")?,
            Some(reason) => writeln!(out, "{host}: {reason}")?,
        }
        answered += u64::from(outcome.is_done());
        exit = exit.max(Exit::of(&outcome));
    }
    writeln!(out, "{answered} of {count} answered")?;
    Ok(exit)
}
