//! `amod`: its options, and its life from start to signal.

mod hooks;
mod startup;

use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use amo_config::{Config, ConfigError, Loader, key_file};
use amo_engine::runtime::{Extensions, NodeRuntime};
use amo_engine::shutdown;
use amo_status::escape;
use amo_streams::Mailbox;
use anyhow::{Context, Result};
use rustix::process::{
    DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::control::{ControlLoop, ControlSocket, Reloader, systemd};
use crate::log_counters;
use crate::logging::Log;
use crate::metrics::Exporter;
pub use hooks::HOOKS;

/// Carries messages and calls between programs, at most once.
#[derive(clap::Parser, Debug)]
#[command(name = "amod", version)]
pub struct Arguments {
    /// Read settings from this TOML file; options override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Listen on this UDP address; may be repeated [default: port 7461, on loopback only if there is no key]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Let clients attach at this Unix socket [default: $AMO_SOCKET, or one for this user]
    #[arg(long, value_name = "PATH")]
    socket: Option<String>,
    /// Keep the node id and durable streams in this directory
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// Run this many pinned threads [default: half the processors, up to 4]
    #[arg(long, value_name = "N")]
    shards: Option<String>,
    /// Encrypt every link with the keys in this file; `amo keygen` makes one [default: the
    /// systemd credential amo.key, if there is one]
    #[arg(long, value_name = "FILE")]
    key_file: Option<String>,
    /// With no key, talk beyond loopback anyway: anyone who can reach the port can make calls
    #[arg(long)]
    insecure: bool,
    /// How to do network I/O: auto, uring, epoll, or xdp with --set xdp.interface=NAME [default: auto]
    #[arg(long, value_name = "NAME")]
    backend: Option<String>,
    /// Set any key of the config file; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Arguments {
    fn load(&self) -> Result<Config, ConfigError> {
        let mut loader = Loader::default();
        key_file::credential()
            .iter()
            .try_for_each(|it| loader.option("key_file", &*it.to_string_lossy()))?;
        self.config.iter().try_for_each(|path| loader.file(path))?;
        let options = [
            ("socket", &self.socket),
            ("state_dir", &self.state_dir),
            ("key_file", &self.key_file),
            ("shards", &self.shards),
            ("backend", &self.backend),
        ];
        for (key, value) in options {
            value.iter().try_for_each(|value| loader.option(key, value.as_str()))?;
        }
        if !self.listen.is_empty() {
            loader.option("listen", self.listen.join(","))?;
        }
        if self.insecure {
            loader.option("insecure", true)?;
        }
        self.set.iter().try_for_each(|assignment| loader.assign(assignment))?;
        loader.finish()
    }

    /// Runs the daemon until SIGTERM or SIGINT. SIGHUP has it read its files again.
    pub fn run(&self) -> ExitCode {
        // A pipe can be read only once.
        let can_read_again = self.config.as_ref().is_none_or(|path| path.is_file());
        let loaded =
            if can_read_again { startup::await_interfaces(|| self.load()) } else { self.load() };
        let (error, status) = match loaded.map(|config| self.serve(config)) {
            Ok(Ok(())) => return ExitCode::SUCCESS,
            Ok(Err(error)) => (error, 1),
            // The setting may be right, so a service manager should try again.
            Err(error) if error.is_missing_interface() => (error.into(), 1),
            Err(error) => (error.into(), 2),
        };
        eprintln!("amod: {}", escape::escape_except(&format!("{error:#}"), &['\n']));
        ExitCode::from(status)
    }

    fn serve(&self, config: Config) -> Result<()> {
        let inherited =
            systemd::inherited_socket().context("cannot use what systemd has passed")?;
        let log = Log::start(&config)?;
        prepare_process(&config)?;
        startup::await_addresses(&config);
        let (mut signals, is_stopping) = catch_signals()?;
        let mut socket = match inherited {
            Some(listener) => ControlSocket::adopt(listener, &config)?,
            None => ControlSocket::bind(&config)?,
        };
        let daemon = Daemon::start(config)?;
        let node = daemon.runtime.node();
        let load = || self.load();
        let path = socket.path.clone();
        let mut control = ControlLoop::new(node, &mut socket, Reloader::new(node, &log, &load))?;
        let encrypted = node.config.key_file.is_some();
        tracing::info!(listen = ?node.addresses, socket = ?path, cpus = ?node.cpus, backend = daemon.backend, encrypted, "ready");
        if node.config.insecure && !encrypted {
            tracing::warn!(
                "--insecure: nothing is encrypted, and anyone who can reach the port can make calls"
            );
        }
        systemd::ready(node);
        loop {
            control.serve(signals.as_fd())?;
            signals.read_exact(&mut [0])?;
            if is_stopping.swap(false, Relaxed) {
                break;
            }
            control.reload();
        }
        tracing::info!("stopping");
        systemd::stopping(node);
        // Clients that were in mid-request ask again, and wait in the socket's queue for the next daemon.
        drop(control);
        let (deadline, is_hurried) =
            (Instant::now() + node.policy().drain_time, || is_stopping.load(Relaxed));
        daemon.streams.iter().for_each(|streams| streams.start_shutdown(deadline));
        let is_settled = shutdown::drain(node, is_hurried);
        daemon.streams.iter().for_each(|thread| thread.wait_for_shutdown(deadline, is_hurried));
        if !is_settled {
            tracing::warn!("stopped before every message was settled; see drain_time");
        }
        Ok(())
    }
}

/// The running parts of a daemon. They stop in the order of these fields.
struct Daemon {
    _exporter: Option<Exporter>,
    streams: Option<amo_streams::Thread>,
    runtime: NodeRuntime,
    backend: &'static str,
}

impl Daemon {
    fn start(config: Config) -> Result<Self> {
        let mailbox = config.state_dir.as_deref().map(Mailbox::new).transpose()?.map(Arc::new);
        let extensions = Extensions {
            streams: mailbox.clone().map(|it| it as _),
            counters: log_counters::totals,
        };
        let mut runtime = NodeRuntime::prepare(config, extensions)?;
        let exporter = Exporter::start(runtime.node())?;
        // The shards obey the streams' attachments first, so they never turn a stream away.
        let streams =
            mailbox.map(|it| amo_streams::Thread::start(runtime.node(), it)).transpose()?;
        let backend = runtime.start_shards()?;
        Ok(Self { _exporter: exporter, streams, runtime, backend })
    }
}

fn prepare_process(config: &Config) -> Result<()> {
    // A daemon that has lost a shard must not linger: its crash is one that the protocol survives.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !amo_streams::is_catching_panics() {
            report(panic);
            std::process::abort();
        }
    }));
    let descriptors = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
    if config.key_file.is_some() {
        // Keys must not reach a core file, or another process of the same user.
        set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    }
    Ok(())
}

/// A socket that gets a byte for each signal, and a flag that each request to stop sets.
fn catch_signals() -> Result<(UnixStream, Arc<AtomicBool>)> {
    let ((signals, signaller), is_stopping) = (UnixStream::pair()?, Arc::default());
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&is_stopping))?;
    }
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signal_hook::low_level::pipe::register(signal, signaller.try_clone()?)?;
    }
    Ok((signals, is_stopping))
}
