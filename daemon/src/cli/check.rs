//! `amo check-config`.

use std::io::Write;
use std::path::{Path, PathBuf};

use amo_config::{Config, Loader};
use amo_ring::paths;
use anyhow::Result;

use super::{Exit, Output};
use crate::backend;
use crate::node::{Policy, Secured, choose_cpus, group_id, keys};

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    /// The file; /dev/null gives the defaults
    file: PathBuf,
    /// The key file, if amod gets it as an option or as a credential
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<Exit> {
    let credential = keys::credential();
    let config = load(credential.as_deref(), Some(&arguments.file), arguments.key_file.as_deref())?;
    Secured::load(&config)?;
    let (given, chosen) = (config.to_toml(), complete(&config)?.to_toml());
    let mut output = Output::new();
    for (given, chosen) in given.lines().zip(chosen.lines()) {
        let comment = format!("# {chosen}  (not set, and chosen for this host and user)");
        output.line(if given == chosen { given } else { &comment }.as_bytes())?;
    }
    output.out.flush()?;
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

/// Fills in what `amod` would choose here, and checks the users, groups and processors.
pub(super) fn complete(config: &Config) -> Result<Config> {
    let (policy, cpus, mut full) = (Policy::new(config)?, choose_cpus(config)?, config.clone());
    let group = config.socket_group.as_deref().map(group_id).transpose()?;
    if config.listen.is_empty() {
        full.listen = backend::wanted(config).into_iter().map(|(address, _)| address).collect();
    }
    full.socket.get_or_insert_with(|| paths::named_socket().unwrap_or_else(paths::default_socket));
    full.socket_mode.get_or_insert(if group.is_some() { 0o660 } else { 0o600 });
    full.shards = Some(cpus.len());
    if config.cpus.is_empty() {
        full.cpus = cpus;
    }
    full.max_memory = Some(policy.max_memory);
    full.clients_per_user = Some(policy.clients_per_user);
    full.senders_per_user = Some(policy.senders_per_user);
    full.memory_per_user = Some(policy.memory_per_user);
    Ok(full)
}
