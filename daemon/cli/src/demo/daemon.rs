//! A daemon for the demo: this same program, run as `amod` on a free port of loopback.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use amo_status::Status;
use anyhow::{Context, Result, bail};
use rustix::process::{Signal, set_parent_process_death_signal};
use tempfile::TempDir;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// Owns the process and its directory. The process dies with this, or with the thread that made it.
pub(super) struct Daemon {
    process: Option<Child>,
    directory: TempDir,
    key_file: PathBuf,
    address: SocketAddr,
}

impl Daemon {
    pub(super) fn start(key_file: &Path) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("amo-").tempdir()?;
        let address = (Ipv4Addr::LOCALHOST, 0).into();
        let mut this = Self { process: None, directory, key_file: key_file.into(), address };
        this.restart()?;
        Ok(this)
    }

    /// Kills the process if there is one, and starts another on the same port.
    pub(super) fn restart(&mut self) -> Result<()> {
        self.kill();
        let log = self.directory.path().join("log");
        let mut command = Command::new("/proc/self/exe");
        command
            .args(["amod", "--listen", &self.address.to_string(), "--socket"])
            .arg(self.socket());
        command
            .arg("--key-file")
            .arg(&self.key_file)
            .stdin(Stdio::null())
            .stderr(File::create(&log)?);
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let (options, start) = (self.options().wait_for_daemon(Duration::ZERO), Instant::now());
        let process = self.process.insert(command.spawn().context("cannot start a daemon")?);
        let status: Status = loop {
            if let Ok(json) = options.status() {
                break serde_json::from_str(&json)?;
            } else if process.try_wait()?.is_some() || start.elapsed() > START_TIMEOUT {
                bail!("a daemon did not start: {}", fs::read_to_string(log)?.trim());
            }
            std::thread::sleep(Duration::from_millis(1));
        };
        self.address = status.listen.first().context("a daemon has no address")?.parse()?;
        Ok(())
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn options(&self) -> amo::Options {
        amo::Options::new().socket(self.socket())
    }

    fn socket(&self) -> PathBuf {
        self.directory.path().join("amo.sock")
    }

    fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
    }
}
