//! `amo-bench`: measures amo through its real daemons.

mod case;
mod chaos;
mod congestion;
mod durable;
mod harness;
mod plan;
mod printable;
mod report;
mod restart;
mod row;
mod systems;

use std::process::ExitCode;

use amo_bench_kit::End;
use clap::Parser;

/// Measures amo through its real daemons.
#[derive(Parser)]
#[command(name = "amo-bench", version)]
enum Arguments {
    /// Measure amo and its peers between two hosts made on this machine
    Compare(harness::Compare),
    /// Be the far end for `run`. It is unauthenticated: use it only on a network that you trust
    Serve(harness::Serve),
    /// Measure amo and its peers between this machine and one that runs `serve`
    Run(harness::Run),
    /// Kill, stop and starve real processes, and judge what the applications saw
    Chaos(chaos::Arguments),
    /// Measure amo beside TCP through bottlenecks, delay and loss
    Congestion(congestion::Arguments),
    /// Restart each daemon under load, and measure what it costs
    Restart(restart::Arguments),
    /// Try durable streams under kills, and with a large backlog
    #[command(subcommand)]
    Durable(durable::Arguments),
    /// The daemon itself, so that a run needs no other program
    #[command(hide = true)]
    Amod(amo_daemon::amod::Arguments),
    /// One end of a trial
    #[command(hide = true)]
    End { setup: String },
}

fn main() -> ExitCode {
    match Arguments::parse() {
        Arguments::Compare(arguments) => harness::exit(arguments.run()),
        Arguments::Serve(arguments) => harness::exit(arguments.run()),
        Arguments::Run(arguments) => harness::exit(arguments.run()),
        Arguments::Chaos(arguments) => arguments.run(),
        Arguments::Congestion(arguments) => arguments.run(),
        Arguments::Restart(arguments) => harness::exit(arguments.run()),
        Arguments::Durable(arguments) => harness::exit(arguments.run()),
        Arguments::Amod(arguments) => arguments.run(),
        Arguments::End { setup } => End::main(&setup, |name| systems::find(name).ok()?.ends),
    }
}
