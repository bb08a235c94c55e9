//! The command line.

use amo_daemon::amod;

fn main() -> std::process::ExitCode {
    // `amo demo` starts its daemons from this same program, since `amod` may not be built.
    if std::env::args_os().nth(1).is_some_and(|first| first == "amod") {
        return amo_cli::parse::<amod::Arguments>(std::env::args_os().skip(1)).run();
    }
    amo_cli::parse::<amo_cli::Arguments>(std::env::args_os()).run(amod::HOOKS)
}
