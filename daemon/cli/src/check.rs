//! `amo check-config`.

use std::path::{Path, PathBuf};

use amo_config::{Config, Loader, key_file};
use anyhow::Result;

use super::output::Output;
use super::{DaemonHooks, Exit};

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    /// The file; /dev/null gives the defaults
    file: PathBuf,
    /// The key file, if amod gets it as an option or as a credential
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments, daemon: DaemonHooks) -> Result<Exit> {
    let credential = key_file::credential();
    let config = load(credential.as_deref(), Some(&arguments.file), arguments.key_file.as_deref())?;
    config.key_file.as_deref().map(key_file::load).transpose()?;
    let (given, chosen) = (config.to_toml(), (daemon.complete_config)(&config)?.to_toml());
    let mut output = Output::new();
    for (given, chosen) in given.lines().zip(chosen.lines()) {
        let comment = format!("# {chosen}  (not set, and chosen for this host and user)");
        output.line(if given == chosen { given } else { &comment }.as_bytes())?;
    }
    output.flush()?;
    Ok(Exit::Done)
}

/// Gathers settings in the order in which `amod` does.
pub(super) fn load(
    credential: Option<&Path>,
    file: Option<&Path>,
    key_file: Option<&Path>,
) -> Result<Config> {
    let mut loader = Loader::default();
    credential.iter().try_for_each(|path| loader.option("key_file", &*path.to_string_lossy()))?;
    file.iter().try_for_each(|path| loader.file(path))?;
    key_file.iter().try_for_each(|path| loader.option("key_file", &*path.to_string_lossy()))?;
    Ok(loader.finish()?)
}
