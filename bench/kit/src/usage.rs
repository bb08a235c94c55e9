//! What an end, with the processes that work for it, has used so far.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::Tally;

/// What only an amo daemon reports.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Gauges {
    /// The system calls of its shards.
    pub system_calls: u64,
    /// Its resident memory, in bytes.
    pub resident: u64,
    /// Its open connections, either way.
    pub connections: u64,
    /// The entries in its cache.
    pub entries: u64,
}

/// The totals of one end.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Processor time, in the kernel and out of it.
    pub cpu: Duration,
    /// The messages that a client has sent, or that a server has received.
    pub tally: Tally,
    /// Its daemon's figures, if it has one.
    pub gauges: Option<Gauges>,
}

pub(crate) type Gauge = Box<dyn Fn() -> Result<Gauges> + Send>;

/// Where an end's usage is read.
#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) helpers: Vec<u32>,
    pub(crate) gauge: Option<Gauge>,
}

impl Meter {
    pub(crate) fn read(&self, tally: Tally) -> Result<Usage> {
        let processes = self.helpers.iter().copied().chain([std::process::id()]);
        let cpu = processes.map(cpu_time).sum::<io::Result<_>>();
        let cpu = cpu.context("a process of the system has ended")?;
        Ok(Usage { cpu, tally, gauges: self.gauge.as_ref().map(|gauge| gauge()).transpose()? })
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
