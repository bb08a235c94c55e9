//! The daemon or the embedded node of one end, and its figures.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use amo_bench_kit::{DaemonStats, End, Pattern};
use amo_daemon::{Embedded, Loader};
use amo_rig::Daemon;
use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::systems::{self, IdleStrategy, xdp};

/// The spin time of the spinning systems. It is longer than any pause in a trial.
const SPIN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) enum Mode {
    Daemon,
    Embedded,
}

/// Owns the daemon process or the embedded node of one end, and stops it when dropped.
pub(super) struct Node {
    options: amo::Options,
    port: u16,
    spins: bool,
    embedded: Option<Embedded>,
    daemon: Option<Daemon>,
}

impl Node {
    pub(super) fn start(end: &mut End, mode: Mode, key: &[u8]) -> Result<Self> {
        let system = systems::find(&end.setup.job.system)?;
        let spins = system.idle_strategy == IdleStrategy::Spinning;
        let mut settings = vec!["shards=1".to_owned()];
        settings.push(if system.encrypted { key_setting(key)? } else { "insecure=true".into() });
        settings.extend(spins.then(|| format!("spin={SPIN:?}")));
        if let Pattern::Visit(_) = end.load().pattern {
            // No id is used again, so each sender leaves an entry of its own.
            settings.push("spare_ids=0".into());
        }
        settings.extend(end.setup.settings.iter().cloned());
        settings
            .extend(system.xdp.then(|| xdp::backend_setting(end)).transpose()?.map(String::from));

        let (address, mut daemon, mut embedded) = (end.here(0).to_string(), None, None);
        let (options, address) = match mode {
            Mode::Daemon => {
                let daemon = daemon
                    .insert(start_daemon(settings, &address).map_err(xdp::absent_if_unsupported)?);
                end.charge(daemon.process.id());
                (daemon.options(), daemon.address())
            }
            Mode::Embedded => {
                let node = embedded
                    .insert(embed(&settings, &address).map_err(xdp::absent_if_unsupported)?);
                (node.options(), node.addresses()[0])
            }
        };
        let is_as_labelled = status(&options)?["encrypted"] == system.encrypted;
        ensure!(is_as_labelled, "--set may not change whether a row is encrypted");
        let for_stats = options.clone();
        end.set_stats_reader(move || {
            daemon_stats(&status(&for_stats)?).context("the node's status lacks a figure")
        });
        let options = if spins { options.spin(SPIN) } else { options };
        Ok(Self { options, port: address.port(), spins, embedded, daemon })
    }

    /// The options with which a client attaches to this node.
    pub(super) fn options(&self) -> &amo::Options {
        &self.options
    }

    pub(super) fn port(&self) -> u16 {
        self.port
    }

    pub(super) fn socket(&self) -> Result<PathBuf> {
        self.daemon.as_ref().map(Daemon::socket).context("an embedded node has no socket")
    }

    /// Idles for at most `time`. The caller has nothing in flight.
    pub(super) fn idle(&self, time: Duration) {
        match &self.embedded {
            Some(node) => node.poll(time),
            None if self.spins => (),
            None => thread::sleep(time),
        }
    }
}

fn start_daemon(settings: Vec<String>, address: &str) -> Result<Daemon> {
    let program = env::current_exe()?;
    let amod = move || {
        let mut command = Command::new(&program);
        command.arg("amod").args(settings.iter().flat_map(|setting| ["--set", setting]));
        command
    };
    Daemon::start(amod, &["--listen", address])
}

fn embed(settings: &[String], address: &str) -> Result<Embedded> {
    let mut loader = Loader::default();
    loader.option("listen", address)?;
    settings.iter().try_for_each(|setting| loader.assign(setting))?;
    Ok(Embedded::start(loader.finish()?)?)
}

fn key_setting(key: &[u8]) -> Result<String> {
    let (mut file, path) = tempfile::NamedTempFile::new()?.keep()?;
    file.write_all(key)?;
    Ok(format!("key_file={}", path.display()))
}

fn status(options: &amo::Options) -> Result<Value> {
    Ok(options.status()?.parse()?)
}

fn daemon_stats(status: &Value) -> Option<DaemonStats> {
    let shards = status["shards"].as_array()?;
    let total = |name| shards.iter().map(|shard| shard[name].as_u64()).sum::<Option<u64>>();
    let memory = fs::read_to_string(format!("/proc/{}/status", status["pid"])).ok()?;
    let kibibytes = memory.split_whitespace().skip_while(|&word| word != "VmRSS:").nth(1)?;
    Some(DaemonStats {
        system_calls: status["counters"]["system_calls"].as_u64()?,
        resident: kibibytes.parse::<u64>().ok()? * 1024,
        connections: total("outgoing_connections")? + total("incoming_connections")?,
        entries: total("cache_entries")?,
    })
}
