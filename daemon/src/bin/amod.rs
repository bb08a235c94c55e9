//! The daemon.

use amo_daemon::amod;

fn main() -> std::process::ExitCode {
    amo_cli::parse::<amod::Arguments>(std::env::args_os()).run()
}
