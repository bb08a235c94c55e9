//! The daemon.

use clap::Parser;

fn main() -> std::process::ExitCode {
    amo_daemon::amod::Arguments::parse().run()
}
