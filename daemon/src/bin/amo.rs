//! The command line.

use clap::Parser;

fn main() -> std::process::ExitCode {
    // `amo demo` starts its daemons from this same program, since `amod` may not be built.
    if std::env::args_os().nth(1).is_some_and(|first| first == "amod") {
        return amo_daemon::amod::Arguments::parse_from(std::env::args_os().skip(1)).run();
    }
    amo_daemon::cli::Arguments::parse().run()
}
