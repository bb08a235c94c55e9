//! Starting one end of a trial on this machine.

use std::env;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use amo_bench_kit::{Absent, Channel, Job, Setup, Side};
use amo_rig::{Namespace, Process};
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
pub(super) struct Placement<'a> {
    pub(super) side: Side,
    pub(super) local: IpAddr,
    pub(super) remote: IpAddr,
    pub(super) cpu: Option<usize>,
    pub(super) namespace: Option<&'a Namespace>,
}

/// A running end. Dropping this kills the process, and then removes its files.
pub(super) struct EndProcess {
    process: Process,
    _files: TempDir,
}

impl EndProcess {
    pub(super) fn has_exited(&mut self) -> Result<bool> {
        Ok(self.process.try_wait()?.is_some())
    }
}

/// The harness's control channel to an end. It also owns the end's process, unless that runs on
/// another machine.
pub(super) struct EndHandle {
    _process: Option<EndProcess>,
    channel: Channel,
}

impl EndHandle {
    pub(super) fn new(
        socket: impl Into<OwnedFd>,
        job: &Job,
        end: Option<EndProcess>,
    ) -> Result<Self> {
        Ok(Self { _process: end, channel: Channel::new(socket, Some(job.step_timeout()))? })
    }

    pub(super) fn channel(&mut self) -> &mut Channel {
        &mut self.channel
    }
}

impl Launcher {
    /// Lists the `--set` options as a clause for the results. It is empty if there are none.
    pub(super) fn describe(&self) -> String {
        self.set.iter().map(|setting| format!(", {setting}")).collect()
    }

    /// Finds the program that has the system. A job may come from the network, so it can only
    /// choose between two programs, by a name from a fixed list.
    fn program(&self, job: &Job) -> Result<PathBuf> {
        let this = env::current_exe()?;
        if systems::find(&job.system)?.ends.is_some() {
            return Ok(this);
        }
        let built = Path::new(env!("CARGO_MANIFEST_DIR")).join("peers/target/release").join(PEERS);
        let candidates =
            self.peers.clone().map_or(vec![this.with_file_name(PEERS), built], |it| vec![it]);
        let absent = || Absent("not built; run bench/peers/install".into());
        Ok(candidates.into_iter().find(|path| path.is_file()).ok_or_else(absent)?)
    }

    /// Starts an end that talks to its harness over `socket`.
    pub(super) fn spawn(
        &self,
        job: &Job,
        placement: Placement<'_>,
        socket: OwnedFd,
    ) -> Result<EndProcess> {
        job.check()?;
        let Placement { side, local, remote, cpu, namespace } = placement;
        // An interface that the harness did not make gets an XDP program only if the user names it.
        let interface = namespace.map(|_| "xdp.interface=eth0".to_owned());
        let settings = interface.into_iter().chain(self.set.iter().cloned()).collect();
        let setup = Setup { job: job.clone(), side, local, remote, cpu, settings };
        let program = self.program(job)?;
        let files = temporary_directory(systems::find(&job.system)?.needs_disk)?;
        let mut command = namespace.map_or(Command::new(&program), |it| it.command(&program));
        command.arg("end").arg(serde_json::to_string(&setup)?).env("TMPDIR", files.path());
        let process = Process::spawn(command.stdin(socket).stdout(Stdio::null()))
            .with_context(|| format!("cannot start {}", program.display()))?;
        Ok(EndProcess { process, _files: files })
    }

    /// Starts an end for this process's own harness.
    pub(super) fn start_end(&self, job: &Job, placement: Placement<'_>) -> Result<EndHandle> {
        let (ours, theirs) = UnixStream::pair()?;
        EndHandle::new(ours, job, Some(self.spawn(job, placement, theirs.into())?))
    }
}

/// Makes a directory for an end's files. It is in memory by default, because Aeron's buffers are
/// files. Durable systems need a disk, where a sync has its real cost.
fn temporary_directory(needs_disk: bool) -> Result<TempDir> {
    let mut files = tempfile::Builder::new();
    files.prefix("amo-bench-");
    if !needs_disk {
        return Ok(files.tempdir_in("/dev/shm").or_else(|_| files.tempdir())?);
    }
    let is_disk =
        |path: &PathBuf| rustix::fs::statfs(path).is_ok_and(|it| it.f_type != libc::TMPFS_MAGIC);
    let disk = [env::temp_dir(), "/var/tmp".into()].into_iter().find(is_disk);
    Ok(files.tempdir_in(disk.context("name a directory on a disk in TMPDIR")?)?)
}
