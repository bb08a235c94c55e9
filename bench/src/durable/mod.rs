//! `amo-bench durable`: streams of real daemons under kills, and under a large backlog.

mod backlog;
mod kills;

use std::process::Command;

use amo_rig::Daemon;
use anyhow::Result;

/// Tries durable streams on real daemons.
#[derive(clap::Subcommand)]
pub(crate) enum Arguments {
    /// Kill either daemon again and again under a lossy stream. Every message must be `Done`, once and in order
    Kills(kills::Arguments),
    /// Measure a daemon's start-up and memory against its backlog, and then deliver that
    Backlog(backlog::Arguments),
}

impl Arguments {
    pub(crate) fn run(&self) -> Result<()> {
        match self {
            Self::Kills(arguments) => arguments.run(),
            Self::Backlog(arguments) => arguments.run(),
        }
    }
}

fn daemon(arguments: &[&str]) -> Result<Daemon> {
    let program = std::env::current_exe()?;
    let amod = move || {
        let mut command = Command::new(&program);
        command.arg("amod");
        command
    };
    Daemon::start(amod, &[&["--state-dir", "state"], arguments].concat())
}
