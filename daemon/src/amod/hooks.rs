//! What `amo` is told of `amod`, since the command line does not use the engine itself.

use amo_cli::DaemonHooks;
use amo_config::Config;
use amo_engine::backend;
use amo_engine::cpus::choose_cpus;
use amo_engine::policy::{Policy, group_id};
use amo_ring::paths;
use anyhow::Result;
use clap::CommandFactory;

/// The hooks for [`amo_cli::Arguments::run`].
pub const HOOKS: DaemonHooks = DaemonHooks {
    command: super::Arguments::command,
    complete_config,
    check_io_uring: backend::try_uring,
};

/// Fills in what `amod` would choose here, and checks the users, groups and processors.
fn complete_config(config: &Config) -> Result<Config> {
    let (policy, cpus, mut full) = (Policy::new(config)?, choose_cpus(config)?, config.clone());
    let group = config.socket_group.as_deref().map(group_id).transpose()?;
    if config.listen.is_empty() {
        full.listen = backend::listen_addresses(config).into_iter().map(|it| it.address).collect();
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
