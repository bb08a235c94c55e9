//! The daemon.

use amo_daemon::{amod, cli};

fn main() -> std::process::ExitCode {
    cli::parse::<amod::Arguments>(std::env::args_os()).run()
}
