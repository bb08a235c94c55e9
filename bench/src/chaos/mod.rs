//! `amo-bench chaos`.

use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct Arguments {}

impl Arguments {
    pub(crate) fn run(&self) -> ExitCode {
        eprintln!("amo-bench: chaos is not built yet");
        ExitCode::FAILURE
    }
}
