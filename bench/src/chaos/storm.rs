//! The phase in which processes are killed and stopped, and the network is cut.
//!
//! Faults overlap. Each is recorded once it has been repaired, with the time at which it began.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use rustix::process::Signal;

use super::cluster::{Cluster, HOSTS, SLOTS};
use super::history::{Entry, HistoryWriter, Timing, nanos, now};
use super::network::Network;

/// The longest time between two faults.
const MAX_FAULT_INTERVAL: Duration = Duration::from_millis(120);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Slot(usize),
    /// The relay in front of a host.
    Relay(usize),
    /// The datagrams that a host's relay has captured.
    Capture(usize),
}

#[derive(Clone, Copy)]
enum Fault {
    /// With `then_kill`, the process is killed while it is stopped, with all the input that has
    /// queued for it.
    Stopped {
        process: u64,
        then_kill: bool,
    },
    Killed {
        process: u64,
    },
    Terminated {
        process: u64,
    },
    Network(&'static str),
    Replay,
}

struct Outage {
    fault: Fault,
    began: u64,
    ends: u64,
}

/// Owns the faults that are under way, and injects and repairs them at random times.
struct Storm<'a, 'c> {
    cluster: &'a mut Cluster<'c>,
    network: &'a Network,
    history: &'a HistoryWriter,
    timing: Timing,
    kills_left: u32,
    outages: BTreeMap<Target, Outage>,
    rng: Rng,
}

/// Returns once `kills` processes have been killed, and every fault has been repaired.
pub(super) fn run(
    cluster: &mut Cluster<'_>,
    network: &Network,
    history: &HistoryWriter,
    timing: Timing,
    kills: u32,
    rng: Rng,
) -> Result<()> {
    let outages = BTreeMap::new();
    let mut storm = Storm { cluster, network, history, timing, kills_left: kills, outages, rng };
    let mut next_fault = now();
    loop {
        let repairs = storm.outages.iter().map(|(&target, it)| (it.ends, Some(target)));
        let injection = (storm.kills_left > 0).then_some((next_fault, None));
        let Some((at, target)) = repairs.chain(injection).min() else { return Ok(()) };
        sleep(Duration::from_nanos(at.saturating_sub(now())));
        match target {
            Some(target) => storm.repair(target)?,
            None => {
                storm.inject_fault()?;
                next_fault = now() + storm.rng.u64(..nanos(MAX_FAULT_INTERVAL));
            }
        }
    }
}

impl Storm<'_, '_> {
    fn inject_fault(&mut self) -> Result<()> {
        let host = self.rng.usize(..HOSTS);
        match self.rng.u8(..20) {
            0..4 => self.disturb_network(host),
            4..9 => self.disturb_process(host),
            _ => {
                let slot = self.rng.usize(HOSTS..SLOTS.len());
                self.disturb_process(slot)
            }
        }
    }

    /// Schedules the repair of a fault. Most outages are brief, and some outlast the daemons'
    /// `wait`.
    fn begin(&mut self, target: Target, fault: Fault, began: u64) {
        let longest = match self.rng.u8(..16) {
            0 => self.timing.wait * 3 / 2,
            1..8 => Duration::from_millis(150),
            _ => Duration::from_millis(2),
        };
        let ends = began + self.rng.u64(..nanos(longest));
        self.outages.insert(target, Outage { fault, began, ends });
    }

    fn disturb_network(&mut self, host: usize) -> Result<()> {
        if self.outages.contains_key(&Target::Relay(host)) {
            return Ok(());
        }
        let began = now();
        match self.rng.u8(..4) {
            0 => {
                self.network.partition(host);
                self.begin(Target::Relay(host), Fault::Network("partition"), began);
            }
            1 => {
                self.network.change_port(host)?;
                self.network_fault("new port", began)?;
            }
            2 => self.replay(host)?,
            _ => self.network.randomize_faults(host, &mut self.rng),
        }
        Ok(())
    }

    fn replay(&mut self, host: usize) -> Result<()> {
        let began = now();
        match self.network.replay(host, &mut self.rng) {
            true => self.network_fault("replay", began),
            false => Ok(()),
        }
    }

    fn network_fault(&self, what: &str, began: u64) -> Result<()> {
        self.history.append_at(began, Entry::Network { what: what.into(), until: now() })
    }

    fn disturb_process(&mut self, slot: usize) -> Result<()> {
        if self.outages.contains_key(&Target::Slot(slot)) {
            return Ok(());
        }
        if slot < HOSTS {
            self.cluster.status(slot)?;
            // What a daemon sent last may arrive after what its successor sends first.
            let host = self.rng.usize(..HOSTS);
            if self.rng.bool() && !self.outages.contains_key(&Target::Relay(host)) {
                self.begin(Target::Relay(host), Fault::Network("lag"), now());
                self.network.delay_datagrams(host);
            }
            // Without this pause, every fault would hit just after the shards have answered the
            // status request.
            sleep(Duration::from_micros(self.rng.u64(..15_000)));
            if self.rng.u8(..8) == 0 {
                let (began, process) = (now(), self.cluster.terminate(slot)?);
                self.begin(Target::Slot(slot), Fault::Terminated { process }, began);
                return Ok(());
            }
        }
        let (stop, kill) = match SLOTS[slot].may_be_killed() {
            true => [(false, true), (true, true), (true, false)][self.rng.usize(..3)],
            false => (true, false),
        };
        self.kills_left -= u32::from(kill);
        if !stop {
            return self.kill(slot);
        }
        let (began, (victim, process)) = (now(), self.cluster.process_in(slot)?);
        victim.signal(Signal::STOP);
        self.begin(Target::Slot(slot), Fault::Stopped { process, then_kill: kill }, began);
        Ok(())
    }

    fn kill(&mut self, slot: usize) -> Result<()> {
        let (began, (victim, process)) = (now(), self.cluster.process_in(slot)?);
        victim.kill();
        let status = victim.wait()?;
        ensure!(status.signal() == Some(Signal::KILL.as_raw()), "process {process}: {status}");
        self.begin(Target::Slot(slot), Fault::Killed { process }, began);
        Ok(())
    }

    fn replace(&mut self, slot: usize) -> Result<()> {
        self.cluster.replace(slot)?;
        // Old packets are likeliest to do harm just after a daemon has lost its memory.
        for host in (0..HOSTS).filter(|_| slot < HOSTS) {
            self.begin(Target::Capture(host), Fault::Replay, now());
        }
        Ok(())
    }

    fn repair(&mut self, target: Target) -> Result<()> {
        let Some(Outage { fault, began, .. }) = self.outages.remove(&target) else { return Ok(()) };
        let (Target::Slot(index) | Target::Relay(index) | Target::Capture(index)) = target;
        let role = SLOTS[index].name().into();
        match fault {
            Fault::Replay => self.replay(index),
            Fault::Network(what) => {
                self.network.randomize_faults(index, &mut self.rng);
                self.network_fault(what, began)
            }
            Fault::Stopped { process, then_kill } => {
                match then_kill {
                    true => self.kill(index)?,
                    false => self.cluster.process_in(index)?.0.signal(Signal::CONT),
                }
                self.history.append_at(began, Entry::Stopped { role, process, until: now() })
            }
            Fault::Terminated { process } => {
                self.replace(index)?;
                self.history.append_at(began, Entry::Terminated { process, until: now() })
            }
            Fault::Killed { process } => {
                self.replace(index)?;
                self.history.append_at(began, Entry::Killed { role, process, until: now() })
            }
        }
    }
}
