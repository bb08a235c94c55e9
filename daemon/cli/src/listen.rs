//! `amo listen`.

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;

use super::output::Output;
use super::{Exit, signals};

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    /// The service's name
    service: String,
    /// Answer each call with its own bytes
    #[arg(long)]
    echo: bool,
    /// Print again the durable messages that an earlier such listener died with
    #[arg(long)]
    redeliver: bool,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

pub(super) fn run(options: &amo::Options, arguments: &Arguments) -> Result<Exit> {
    let options = options.clone().redeliver(arguments.redeliver);
    // A sender spells a local service with a slash, so users often give one here too.
    let mut listener =
        options.listen(arguments.service.strip_prefix('/').unwrap_or(&arguments.service))?;
    let mut output = Output::new();
    // Once nobody reads, the next message must find no listener and be `NotDelivered`. The lock
    // lets one that has been printed be settled first.
    let left = Arc::new(Mutex::new(arguments.count.unwrap_or(u64::MAX)));
    let watched = left.clone();
    signals::on_closed_pipe(move || {
        let left = watched.lock();
        if *left > 0 {
            std::process::exit(Exit::Failure as i32);
        }
    })?;
    while *left.lock() > 0 {
        let (message, receipt) = listener.recv_ref()?;
        let mut left = left.lock();
        output.line(message)?;
        output.flush()?;
        receipt.reply(if arguments.echo { message } else { &[] });
        *left -= 1;
    }
    Ok(Exit::Done)
}
