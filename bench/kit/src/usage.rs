//! The resources that an end and its helper processes have used so far.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::Tally;

/// The statistics that only an amo daemon reports.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DaemonStats {
    /// The system calls that the daemon's shards have made.
    pub system_calls: u64,
    /// The daemon's resident memory, in bytes.
    pub resident: u64,
    /// The daemon's open connections, both outgoing and incoming.
    pub connections: u64,
    /// The entries in the daemon's cache of ids.
    pub entries: u64,
}

/// The totals of one end.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Processor time, in the kernel and out of it.
    pub cpu: Duration,
    /// The messages that a client has sent, or that a server has received.
    pub tally: Tally,
    /// The statistics of the end's daemon, if it has one.
    pub gauges: Option<DaemonStats>,
}

pub(crate) type StatsReader = Box<dyn Fn() -> Result<DaemonStats> + Send>;

/// Reads the usage of this process, its helper processes and its daemon. [`End`](crate::End) owns
/// it.
#[derive(Default)]
pub(crate) struct UsageMeter {
    helpers: Vec<u32>,
    stats_reader: Option<StatsReader>,
}

impl UsageMeter {
    pub(crate) fn add_helper(&mut self, process: u32) {
        self.helpers.push(process);
    }

    pub(crate) fn set_stats_reader(&mut self, read: StatsReader) {
        self.stats_reader = Some(read);
    }

    pub(crate) fn read(&self, tally: Tally) -> Result<Usage> {
        let processes = self.helpers.iter().copied().chain([std::process::id()]);
        let cpu = processes.map(cpu_time).sum::<io::Result<_>>();
        let cpu = cpu.context("a process of the system has ended")?;
        Ok(Usage { cpu, tally, gauges: self.stats_reader.as_ref().map(|read| read()).transpose()? })
    }
}

/// The time that all the threads of a process have run.
fn cpu_time(process: u32) -> io::Result<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the local that it is given.
    let failed = unsafe {
        libc::clock_getcpuclockid(process as libc::pid_t, &mut clock) != 0
            || libc::clock_gettime(clock, &mut time) != 0
    };
    if failed {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}
