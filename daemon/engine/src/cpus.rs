//! Choosing processors for the shards, and pinning threads to them.

use amo_config::Config;
use anyhow::{Context, Result, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Keeps this thread, and any that it starts, on one processor.
pub fn pin(cpu: usize) -> std::io::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

/// The processors that this thread may use.
pub fn allowed_cpus() -> Result<Vec<usize>> {
    let set = sched_getaffinity(None).context("cannot read this process's processors")?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect())
}

/// Each shard's processor. By default the shards use the last half of the allowed processors, up
/// to four.
pub fn choose_cpus(config: &Config) -> Result<Vec<usize>> {
    let mut allowed = allowed_cpus()?;
    if let Some(cpu) = config.cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        bail!("cpus names processor {cpu}, and this process may use only {allowed:?}");
    }
    allowed.reverse();
    let (cpus, shards) = match config.cpus.len() {
        0 => (&allowed, (allowed.len() / 2).clamp(1, 4)),
        listed => (&config.cpus, listed),
    };
    Ok(cpus.iter().copied().cycle().take(config.shards.unwrap_or(shards)).collect())
}
