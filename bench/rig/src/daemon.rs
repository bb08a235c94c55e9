//! A daemon in a process of its own, with its files in a temporary directory.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::{TempDir, TempPath};

use super::Process;
use amo_config::key_file;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// A running `amod`. This owns the process and its directory, and removes both when dropped. Unless
/// its arguments say otherwise, the daemon has a free port on loopback.
pub struct Daemon {
    /// The current `amod` process.
    pub process: Process,
    launcher: Launcher,
    addresses: Vec<SocketAddr>,
}

struct Launcher {
    program: Box<dyn Fn() -> Command + Send + Sync>,
    arguments: Vec<String>,
    directory: TempDir,
}

impl Launcher {
    fn socket(&self) -> PathBuf {
        self.directory.path().join("amo.sock")
    }

    fn log(&self) -> PathBuf {
        self.directory.path().join("log")
    }

    fn spawn(&self, listen: &str) -> Result<Process> {
        let mut command = (self.program)();
        command
            .arg("--socket")
            .arg(self.socket())
            .args(&self.arguments)
            .current_dir(&self.directory);
        if !self.arguments.iter().any(|argument| argument == "--listen") {
            command.args(["--listen", listen]);
        }
        let log = File::options().create(true).append(true).open(self.log())?;
        Process::spawn(command.stdin(Stdio::null()).stderr(log)).context("cannot start a daemon")
    }
}

impl Daemon {
    /// Starts `program`, and waits until it serves. Relative paths lie in its own directory.
    pub fn start(
        program: impl Fn() -> Command + Send + Sync + 'static,
        arguments: &[&str],
    ) -> Result<Self> {
        Self::start_at(program, arguments, "127.0.0.1:0")
    }

    /// Like [`Daemon::start`], but on `listen` unless `arguments` have `--listen`.
    pub fn start_at(
        program: impl Fn() -> Command + Send + Sync + 'static,
        arguments: &[&str],
        listen: &str,
    ) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("amo-").tempdir()?;
        let launcher = Launcher {
            program: Box::new(program),
            arguments: arguments.iter().map(|&it| it.into()).collect(),
            directory,
        };
        let mut this = Self { process: launcher.spawn(listen)?, launcher, addresses: Vec::new() };
        this.await_ready()?;
        Ok(this)
    }

    /// Writes a fresh key to a file for `--key-file`. Dropping the result removes the file.
    pub fn key_file() -> Result<TempPath> {
        let mut file = tempfile::Builder::new().prefix("amo-").suffix(".key").tempfile()?;
        file.write_all(key_file::generate().as_bytes())?;
        Ok(file.into_temp_path())
    }

    /// Sends SIGHUP and waits for the reload. Returns whether the reload succeeded.
    pub fn reload(&mut self) -> Result<bool> {
        let counts =
            |this: &Self| anyhow::Ok([this.counter("reloads")?, this.counter("reloads_failed")?]);
        let (before, deadline) = (counts(self)?, Instant::now() + START_TIMEOUT);
        self.process.signal(Signal::HUP);
        while counts(self)? == before {
            ensure!(Instant::now() < deadline, "a daemon did not reload: {}", self.log().trim());
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(counts(self)?[0] > before[0])
    }

    /// Kills the daemon if it still runs, and at once starts a new one on the same address.
    pub fn restart(&mut self) -> Result<()> {
        self.process.kill();
        self.process = self.launcher.spawn(&self.address().to_string())?;
        self.await_ready()
    }

    /// Sends SIGTERM, and starts a new daemon as soon as the old one has exited.
    pub fn restart_gracefully(&mut self) -> Result<()> {
        self.process.signal(Signal::TERM);
        let status = self.process.wait()?;
        ensure!(status.success(), "a daemon did not stop cleanly, {status}: {}", self.log().trim());
        self.restart()
    }

    /// Sets the arguments for the next restart.
    pub fn set_arguments(&mut self, arguments: &[&str]) {
        self.launcher.arguments = arguments.iter().map(|&it| it.into()).collect();
    }

    fn await_ready(&mut self) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            if let Ok(status) = self.status() {
                self.addresses = serde_json::from_value(status["listen"].clone())?;
                return Ok(());
            }
            if self.process.try_wait()?.is_some() || Instant::now() > deadline {
                bail!("a daemon did not start: {}", self.log().trim());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// The daemon's first UDP address.
    pub fn address(&self) -> SocketAddr {
        self.addresses[0]
    }

    /// The daemon's Unix socket.
    pub fn socket(&self) -> PathBuf {
        self.launcher.socket()
    }

    /// The daemon's working directory.
    pub fn directory(&self) -> &Path {
        self.launcher.directory.path()
    }

    /// The options that attach a client to this daemon.
    pub fn options(&self) -> amo::Options {
        amo::Options::new().socket(self.socket())
    }

    /// What `amo status --json` would print.
    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.options().wait_for_daemon(Duration::ZERO).status()?)?)
    }

    /// The value of one of the daemon's counters.
    pub fn counter(&self, name: &str) -> Result<u64> {
        self.status()?["counters"][name]
            .as_u64()
            .with_context(|| format!("there is no counter {name}"))
    }

    /// What the daemon has logged, over all restarts.
    pub fn log(&self) -> String {
        fs::read_to_string(self.launcher.log()).unwrap_or_default()
    }
}
