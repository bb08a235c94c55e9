//! `amo-bench`: measures amo through its real daemons.

use std::process::ExitCode;

use clap::Parser;

/// Measures amo through its real daemons.
#[derive(Parser)]
#[command(name = "amo-bench", version)]
enum Arguments {
    /// The daemon itself, so that a run needs no other program
    #[command(hide = true)]
    Amod(amo_daemon::amod::Arguments),
}

fn main() -> ExitCode {
    match Arguments::parse() {
        Arguments::Amod(arguments) => arguments.run(),
    }
}
