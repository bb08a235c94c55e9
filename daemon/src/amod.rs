//! `amod`: its options, and its life from start to signal.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use amo_config::{Config, ConfigError, Loader, LogLevel};
use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::control::{Control, ControlSocket};
use crate::node::Running;

/// Carries messages and calls between programs, at most once.
#[derive(clap::Parser, Debug)]
#[command(name = "amod", version)]
pub struct Arguments {
    /// Read settings from this TOML file; options override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Listen on this UDP address; may be repeated [default: port 7461, on loopback unless --insecure]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Let clients attach at this Unix socket [default: $AMO_SOCKET, or one for this user]
    #[arg(long, value_name = "PATH")]
    socket: Option<String>,
    /// Keep the node id in this directory
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// Run this many pinned threads [default: half the processors, up to 4]
    #[arg(long, value_name = "N")]
    shards: Option<String>,
    /// Talk beyond loopback with no encryption: anyone who can reach the port can make calls
    #[arg(long)]
    insecure: bool,
    /// How to do network I/O: auto, uring or epoll [default: auto]
    #[arg(long, value_name = "NAME")]
    backend: Option<String>,
    /// Set any key of the config file; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Arguments {
    fn load(&self) -> Result<Config, ConfigError> {
        let mut loader = Loader::default();
        self.config.iter().try_for_each(|path| loader.file(path))?;
        let options = [
            ("socket", &self.socket),
            ("state_dir", &self.state_dir),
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

    /// Runs the daemon until SIGTERM or SIGINT.
    pub fn run(&self) -> ExitCode {
        let (error, status) = match self.load().map(serve) {
            Ok(Ok(())) => return ExitCode::SUCCESS,
            Ok(Err(error)) => (error, 1),
            Err(error) => (error.into(), 2),
        };
        eprintln!("amod: {error:#}");
        ExitCode::from(status)
    }
}

fn serve(config: Config) -> Result<()> {
    start_logging(config.log);
    // A daemon that has lost a shard must not linger: its crash is one that the protocol survives.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let descriptors = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
    let (signals, signaller) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT] {
        signal_hook::low_level::pipe::register(signal, signaller.try_clone()?)?;
    }

    let socket = ControlSocket::bind(config.socket.clone())?;
    let running = Running::start(config)?;
    let node = &running.node;
    tracing::info!(listen = ?node.addresses, socket = ?socket.path, cpus = ?node.cpus, backend = running.backend, "ready");
    if node.config.insecure {
        tracing::warn!(
            "--insecure: nothing is encrypted, and anyone who can reach the port can make calls"
        );
    }
    Control::new(&running, &socket).serve(signals.as_fd())?;
    tracing::info!("stopping");
    Ok(())
}

fn start_logging(level: LogLevel) {
    let level = match level {
        LogLevel::Error => tracing::Level::ERROR,
        LogLevel::Warn => tracing::Level::WARN,
        LogLevel::Info => tracing::Level::INFO,
        LogLevel::Debug => tracing::Level::DEBUG,
    };
    let logger = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    // A closed stderr must not bring the daemon down.
    logger.log_internal_errors(false).with_writer(std::io::stderr).init();
}
