//! The daemon under test, and what is done to it.

use std::fs;
use std::process::Command;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use amo_rig::{Daemon, Process};
use rustix::process::Signal;
use tempfile::NamedTempFile;

use crate::threads::{threads_of, wait_until_idle};

/// Small rings make threads wait for room, and the quota takes only two of a stream's messages.
const SETTINGS: &str = "
    shards = 2
    state_dir = 'state'
    spin = '0s'
    drain_time = '100ms'
    ring_size = '4KiB'
    send_buffer = '8KiB'
    stored_per_user = '8KiB'
";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// `kill -9`, and later a new daemon.
    Kill,
    /// SIGSTOP, and later SIGCONT.
    Pause,
    /// SIGSTOP, and later `kill -9` and a new daemon.
    PauseThenKill,
    /// SIGTERM, and later a new daemon.
    Terminate,
    /// A reload forbids the listener while the shards do not run. Later they do, and it is allowed.
    DenyWhileShardStalls,
}

pub(crate) struct Host {
    daemon: Daemon,
    config: NamedTempFile,
    fault: Option<Fault>,
    runs: u64,
}

impl Host {
    pub(crate) fn start() -> Self {
        let config = NamedTempFile::new().unwrap();
        fs::write(&config, SETTINGS).unwrap();
        let amod = || Command::new(env!("CARGO_BIN_EXE_amod"));
        let daemon = Daemon::start(amod, &["--config", config.path().to_str().unwrap()]).unwrap();
        Self { daemon, config, fault: None, runs: 0 }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.daemon.process.id()
    }

    pub(crate) fn options(&self) -> amo::Options {
        self.daemon.options().spin(Duration::ZERO).wait_for_restart(crate::HANG_TIMEOUT)
    }

    /// A name that no earlier run has used.
    pub(crate) fn new_service(&mut self) -> String {
        self.runs += 1;
        self.service()
    }

    fn service(&self) -> String {
        format!("run{}", self.runs)
    }

    pub(crate) fn begin(&mut self, fault: Fault) {
        self.fault = Some(fault);
        match fault {
            Fault::Kill => self.daemon.process.kill(),
            Fault::Pause | Fault::PauseThenKill => self.daemon.process.signal(Signal::STOP),
            Fault::Terminate => self.daemon.process.signal(Signal::TERM),
            Fault::DenyWhileShardStalls => {
                assert!(self.shards().into_iter().all(stall), "cannot stall a shard");
                self.reload(&format!(
                    "rules = [{{ service = '{}', listen = [] }}]",
                    self.service()
                ));
            }
        }
        wait_until_idle(self.pid(), &[]);
    }

    /// Ends the fault, if there is one.
    pub(crate) fn recover(&mut self) {
        match self.fault.take() {
            None => {}
            Some(Fault::Pause) => self.daemon.process.signal(Signal::CONT),
            Some(Fault::Kill | Fault::PauseThenKill) => self.daemon.restart().unwrap(),
            Some(Fault::Terminate) => {
                assert!(self.daemon.process.wait().unwrap().success(), "{}", self.daemon.log());
                self.daemon.restart().unwrap();
            }
            Some(Fault::DenyWhileShardStalls) => {
                self.shards().into_iter().for_each(release);
                self.reload("");
            }
        }
    }

    fn shards(&self) -> Vec<i32> {
        let name = |thread| fs::read_to_string(format!("/proc/{thread}/comm")).unwrap_or_default();
        threads_of(self.pid()).into_iter().filter(|&it| name(it).starts_with("amo-shard")).collect()
    }

    /// It watches the log, since a stalled shard answers no request for the status.
    fn reload(&mut self, rules: &str) {
        let count = |this: &Self| this.daemon.log().matches("reloaded").count();
        let (before, start) = (count(self), Instant::now());
        fs::write(&self.config, [SETTINGS, rules].concat()).unwrap();
        self.daemon.process.signal(Signal::HUP);
        // The log has a rate limit, so a line may be missing.
        while count(self) == before && start.elapsed() < Duration::from_millis(200) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// Stops one thread of a child process. Returns whether that is allowed.
fn stall(thread: i32) -> bool {
    // SAFETY: these requests take no pointer, and `waitpid` may be given none.
    unsafe {
        libc::ptrace(libc::PTRACE_SEIZE, thread, 0usize, 0usize) == 0
            && libc::ptrace(libc::PTRACE_INTERRUPT, thread, 0usize, 0usize) == 0
            && libc::waitpid(thread, null_mut(), libc::__WALL) == thread
    }
}

fn release(thread: i32) {
    // SAFETY: the request takes no pointer.
    assert_eq!(unsafe { libc::ptrace(libc::PTRACE_DETACH, thread, 0usize, 0usize) }, 0);
}

pub(crate) fn can_stall_a_thread() -> bool {
    let child = Process::spawn(Command::new("sleep").arg("60")).unwrap();
    let is_stalled = stall(child.id() as i32);
    if is_stalled {
        release(child.id() as i32);
    }
    is_stalled
}
