//! `amo-bench`: measures amo through its real daemons.

mod chaos;
mod congestion;

use std::process::ExitCode;

use clap::Parser;

/// Measures amo through its real daemons.
#[derive(Parser)]
#[command(name = "amo-bench", version)]
enum Arguments {
    /// Kill, stop and starve real processes, and judge what the applications saw
    Chaos(chaos::Arguments),
    /// Measure amo beside TCP through bottlenecks, delay and loss
    Congestion(congestion::Arguments),
    /// The daemon itself, so that a run needs no other program
    #[command(hide = true)]
    Amod(amo_daemon::amod::Arguments),
}

fn main() -> ExitCode {
    match Arguments::parse() {
        Arguments::Chaos(arguments) => arguments.run(),
        Arguments::Congestion(arguments) => arguments.run(),
        Arguments::Amod(arguments) => arguments.run(),
    }
}
