//! The daemon of one end, and its figures.

use std::io::Write;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use amo_bench_kit::{End, Gauges, Pattern};
use amo_daemon::lab::Daemon;
use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::systems::{self, Waits};

/// Longer than any pause in a trial.
const SPIN: Duration = Duration::from_secs(10);

/// Returns how to attach to it, and its port.
pub(super) fn start(end: &mut End, key: &[u8]) -> Result<(amo::Options, u16)> {
    let system = systems::find(&end.setup.job.system)?;
    let spins = system.waits == Waits::Spinning;
    let mut settings = vec!["shards=1".to_owned()];
    settings.push(if system.encrypted { key_setting(key)? } else { "insecure=true".into() });
    settings.extend(spins.then(|| format!("spin={SPIN:?}")));
    if let Pattern::Visit(_) = end.load().pattern {
        // No id is used again, so each sender leaves an entry of its own.
        settings.push("spare_ids=0".into());
    }
    settings.extend(end.setup.settings.iter().cloned());

    let (program, address) = (env::current_exe()?, end.here(0).to_string());
    let amod = move || {
        let mut command = Command::new(&program);
        command.arg("amod").args(settings.iter().flat_map(|setting| ["--set", setting]));
        command
    };
    let daemon = Daemon::start(amod, &["--listen", &address])?;
    let is_as_labelled = daemon.status()?["encrypted"] == system.encrypted;
    ensure!(is_as_labelled, "--set may not change whether a row is encrypted");
    let (options, port) = (daemon.options(), daemon.address().port());
    end.charge(daemon.process.id());
    end.gauge(move || gauges(&daemon.status()?).context("the daemon's status lacks a figure"));
    Ok((if spins { options.spin(SPIN) } else { options }, port))
}

fn key_setting(key: &[u8]) -> Result<String> {
    let (mut file, path) = tempfile::NamedTempFile::new()?.keep()?;
    file.write_all(key)?;
    Ok(format!("key_file={}", path.display()))
}

fn gauges(status: &Value) -> Option<Gauges> {
    let shards = status["shards"].as_array()?;
    let total = |name| shards.iter().map(|shard| shard[name].as_u64()).sum::<Option<u64>>();
    let memory = fs::read_to_string(format!("/proc/{}/status", status["pid"])).ok()?;
    let kibibytes = memory.split_whitespace().skip_while(|&word| word != "VmRSS:").nth(1)?;
    Some(Gauges {
        system_calls: status["counters"]["system_calls"].as_u64()?,
        resident: kibibytes.parse::<u64>().ok()? * 1024,
        connections: total("outgoing_connections")? + total("incoming_connections")?,
        entries: total("cache_entries")?,
    })
}
