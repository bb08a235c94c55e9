//! `amo listen`.

use std::io::Write;

use anyhow::Result;

use super::{Exit, Output};

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    /// The service's name
    service: String,
    /// Answer each call with its own bytes
    #[arg(long)]
    echo: bool,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

pub(super) fn run(options: &amo::Options, arguments: &Arguments) -> Result<Exit> {
    // The sender's spelling of a local service is the likeliest slip.
    let mut listener =
        options.listen(arguments.service.strip_prefix('/').unwrap_or(&arguments.service))?;
    let mut output = Output::new();
    for _ in 0..arguments.count.unwrap_or(u64::MAX) {
        let (message, receipt) = listener.recv_ref()?;
        output.line(message)?;
        output.out.flush()?;
        receipt.reply(if arguments.echo { message } else { &[] });
    }
    Ok(Exit::Done)
}
