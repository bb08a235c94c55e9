//! `amo-bench congestion`.

use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct Arguments {}

impl Arguments {
    pub(crate) fn run(&self) -> ExitCode {
        eprintln!("amo-bench: congestion is not built yet");
        ExitCode::FAILURE
    }
}
