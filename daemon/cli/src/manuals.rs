//! Man pages and shell completions, made from the definitions of the two commands.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::{DaemonHooks, Exit};

/// What a page of `amod` has beyond its options, in roff.
const DAEMON_SECTIONS: &str = include_str!("amod.roff");

#[derive(clap::Args, Debug)]
pub(super) struct Completions {
    /// The shell
    shell: Shell,
    /// The command to complete
    #[arg(long, default_value = "amo", value_parser = ["amo", "amod"])]
    program: String,
}

pub(super) fn completions(
    Completions { shell, program }: Completions,
    daemon: DaemonHooks,
) -> Result<Exit> {
    let mut command = match &*program {
        "amod" => (daemon.command)(),
        _ => super::Arguments::command(),
    };
    // The generator would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, program, &mut script);
    io::stdout().write_all(&script)?;
    Ok(Exit::Done)
}

pub(super) fn man_pages(directory: &Path, daemon: DaemonHooks) -> Result<Exit> {
    let write = || {
        let (commands, daemons) = (directory.join("man1"), directory.join("man8"));
        fs::create_dir_all(&commands).and(fs::create_dir_all(&daemons))?;
        clap_mangen::generate_to(super::Arguments::command(), commands)?;
        let mut page = Vec::new();
        Man::new((daemon.command)()).section("8").render(&mut page)?;
        page.extend(DAEMON_SECTIONS.bytes());
        fs::write(daemons.join("amod.8"), page)
    };
    write().with_context(|| format!("cannot write to {directory:?}"))?;
    Ok(Exit::Done)
}
