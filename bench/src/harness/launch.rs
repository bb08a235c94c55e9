//! Starting one end of a trial on this machine.

use std::env;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use amo_bench_kit::{Absent, Channel, Job, Setup, Side};
use amo_daemon::lab::{Namespace, Process};
use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::systems;

const PEERS: &str = "amo-bench-peers";

#[derive(clap::Args)]
#[command(next_help_heading = "This machine")]
pub(super) struct Launcher {
    /// Give amo's daemons on this machine a setting; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The peers' program [default: beside this one, or where bench/peers/install builds it]
    #[arg(long, value_name = "PATH", env = "AMO_BENCH_PEERS")]
    peers: Option<PathBuf>,
}

/// Where an end runs.
#[derive(Clone, Copy)]
pub(super) struct Host<'a> {
    pub(super) side: Side,
    pub(super) local: IpAddr,
    pub(super) remote: IpAddr,
    pub(super) cpu: Option<usize>,
    pub(super) namespace: Option<&'a Namespace>,
}

/// An end. Dropping it kills it, and then removes its files.
pub(super) struct Running {
    pub(super) process: Process,
    _files: TempDir,
}

/// The harness's hold on an end, which may be on another machine.
pub(super) struct Link {
    _running: Option<Running>,
    pub(super) channel: Channel,
}

impl Link {
    pub(super) fn new(socket: impl Into<OwnedFd>, job: &Job, end: Option<Running>) -> Result<Self> {
        Ok(Self { _running: end, channel: Channel::new(socket, Some(job.patience()))? })
    }
}

impl Launcher {
    /// A clause for the results, if anything was changed.
    pub(super) fn describe(&self) -> String {
        self.set.iter().map(|setting| format!(", {setting}")).collect()
    }

    /// A job chooses between two programs by a name from a fixed list, and no more than that.
    fn program(&self, job: &Job) -> Result<PathBuf> {
        let this = env::current_exe()?;
        if systems::find(&job.system)?.ends.is_some() {
            return Ok(this);
        }
        let built = Path::new(env!("CARGO_MANIFEST_DIR")).join("peers/target/release").join(PEERS);
        let places =
            self.peers.clone().map_or(vec![this.with_file_name(PEERS), built], |it| vec![it]);
        let absent = || Absent("not built; run bench/peers/install".into());
        Ok(places.into_iter().find(|place| place.is_file()).ok_or_else(absent)?)
    }

    /// Starts an end that talks to its harness over `socket`.
    pub(super) fn spawn(&self, job: &Job, host: Host<'_>, socket: OwnedFd) -> Result<Running> {
        job.check()?;
        let Host { side, local, remote, cpu, namespace } = host;
        // An interface that the harness did not make gets an XDP program only if the user names it.
        let interface = namespace.map(|_| "xdp.interface=eth0".to_owned());
        let settings = interface.into_iter().chain(self.set.iter().cloned()).collect();
        let setup = Setup { job: job.clone(), side, local, remote, cpu, settings };
        let program = self.program(job)?;
        let files = directory(systems::find(&job.system)?.stores)?;
        let mut command = namespace.map_or(Command::new(&program), |it| it.command(&program));
        command.arg("end").arg(serde_json::to_string(&setup)?).env("TMPDIR", files.path());
        let process = Process::spawn(command.stdin(socket).stdout(Stdio::null()))
            .with_context(|| format!("cannot start {}", program.display()))?;
        Ok(Running { process, _files: files })
    }

    /// Starts an end for this process's own harness.
    pub(super) fn link(&self, job: &Job, host: Host<'_>) -> Result<Link> {
        let (ours, theirs) = UnixStream::pair()?;
        Link::new(ours, job, Some(self.spawn(job, host, theirs.into())?))
    }
}

/// Aeron's buffers are files, and must not be on a disk. A sync means nothing anywhere else.
fn directory(is_on_disk: bool) -> Result<TempDir> {
    let mut files = tempfile::Builder::new();
    files.prefix("amo-bench-");
    if !is_on_disk {
        return Ok(files.tempdir_in("/dev/shm").or_else(|_| files.tempdir())?);
    }
    let is_disk =
        |path: &PathBuf| rustix::fs::statfs(path).is_ok_and(|it| it.f_type != libc::TMPFS_MAGIC);
    let disk = [env::temp_dir(), "/var/tmp".into()].into_iter().find(is_disk);
    Ok(files.tempdir_in(disk.context("name a directory on a disk in TMPDIR")?)?)
}
