//! The phase in which processes are killed and stopped, and the network is cut.
//!
//! Faults overlap. Each is written down when it has been mended, with the time that it began.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use rustix::process::Signal;

use super::cluster::{Cluster, HOSTS, SEATS};
use super::history::{Entry, Journal, Timing, nanos, now};
use super::weather::Weather;

/// The longest time between two faults.
const PACE: Duration = Duration::from_millis(120);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Seat(usize),
    /// The way to a host.
    Relay(usize),
    /// What has gone that way.
    Capture(usize),
}

#[derive(Clone, Copy)]
enum Harm {
    /// A doomed process is killed where it stands, with all that has piled up for it.
    Stopped {
        process: u64,
        doomed: bool,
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
    harm: Harm,
    began: u64,
    ends: u64,
}

struct Storm<'a, 'c> {
    cluster: &'a mut Cluster<'c>,
    weather: &'a Weather,
    journal: &'a Journal,
    timing: Timing,
    kills_left: u32,
    outages: BTreeMap<Target, Outage>,
    rng: Rng,
}

/// Returns once `kills` processes have been killed, and every fault has been mended.
pub(super) fn rage(
    cluster: &mut Cluster<'_>,
    weather: &Weather,
    journal: &Journal,
    timing: Timing,
    kills: u32,
    rng: Rng,
) -> Result<()> {
    let outages = BTreeMap::new();
    let mut storm = Storm { cluster, weather, journal, timing, kills_left: kills, outages, rng };
    let mut next_blow = now();
    loop {
        let mending = storm.outages.iter().map(|(&target, it)| (it.ends, Some(target)));
        let striking = (storm.kills_left > 0).then_some((next_blow, None));
        let Some((at, target)) = mending.chain(striking).min() else { return Ok(()) };
        sleep(Duration::from_nanos(at.saturating_sub(now())));
        match target {
            Some(target) => storm.mend(target)?,
            None => {
                storm.strike()?;
                next_blow = now() + storm.rng.u64(..nanos(PACE));
            }
        }
    }
}

impl Storm<'_, '_> {
    fn strike(&mut self) -> Result<()> {
        let host = self.rng.usize(..HOSTS);
        match self.rng.u8(..20) {
            0..4 => self.disturb(host),
            4..9 => self.hit(host),
            _ => {
                let seat = self.rng.usize(HOSTS..SEATS.len());
                self.hit(seat)
            }
        }
    }

    /// Most outages are brief. Some outlast the daemons' wait.
    fn begin(&mut self, target: Target, harm: Harm, began: u64) {
        let longest = match self.rng.u8(..16) {
            0 => self.timing.wait * 3 / 2,
            1..8 => Duration::from_millis(150),
            _ => Duration::from_millis(2),
        };
        let ends = began + self.rng.u64(..nanos(longest));
        self.outages.insert(target, Outage { harm, began, ends });
    }

    fn disturb(&mut self, host: usize) -> Result<()> {
        if self.outages.contains_key(&Target::Relay(host)) {
            return Ok(());
        }
        let began = now();
        match self.rng.u8(..4) {
            0 => {
                self.weather.cut(host);
                self.begin(Target::Relay(host), Harm::Network("partition"), began);
            }
            1 => {
                self.weather.change_port(host)?;
                self.network_fault("new port", began)?;
            }
            2 => self.replay(host)?,
            _ => self.weather.change(host, &mut self.rng),
        }
        Ok(())
    }

    fn replay(&mut self, host: usize) -> Result<()> {
        let began = now();
        match self.weather.replay(host, &mut self.rng) {
            true => self.network_fault("replay", began),
            false => Ok(()),
        }
    }

    fn network_fault(&self, what: &str, began: u64) -> Result<()> {
        self.journal.note_at(began, Entry::Network { what: what.into(), until: now() })
    }

    fn hit(&mut self, seat: usize) -> Result<()> {
        if self.outages.contains_key(&Target::Seat(seat)) {
            return Ok(());
        }
        if seat < HOSTS {
            self.cluster.status(seat)?;
            // What a daemon sent last may arrive after what its successor sends first.
            let host = self.rng.usize(..HOSTS);
            if self.rng.bool() && !self.outages.contains_key(&Target::Relay(host)) {
                self.begin(Target::Relay(host), Harm::Network("lag"), now());
                self.weather.lag(host);
            }
            // Otherwise every blow would find the shards just done with their reports.
            sleep(Duration::from_micros(self.rng.u64(..15_000)));
            if self.rng.u8(..8) == 0 {
                let (began, process) = (now(), self.cluster.terminate(seat)?);
                self.begin(Target::Seat(seat), Harm::Terminated { process }, began);
                return Ok(());
            }
        }
        let (stop, kill) = match SEATS[seat].may_be_killed() {
            true => [(false, true), (true, true), (true, false)][self.rng.usize(..3)],
            false => (true, false),
        };
        self.kills_left -= u32::from(kill);
        if !stop {
            return self.kill(seat);
        }
        let (began, (victim, process)) = (now(), self.cluster.occupant(seat)?);
        victim.signal(Signal::STOP);
        self.begin(Target::Seat(seat), Harm::Stopped { process, doomed: kill }, began);
        Ok(())
    }

    fn kill(&mut self, seat: usize) -> Result<()> {
        let (began, (victim, process)) = (now(), self.cluster.occupant(seat)?);
        victim.kill();
        let status = victim.wait()?;
        ensure!(status.signal() == Some(Signal::KILL.as_raw()), "process {process}: {status}");
        self.begin(Target::Seat(seat), Harm::Killed { process }, began);
        Ok(())
    }

    fn replace(&mut self, seat: usize) -> Result<()> {
        self.cluster.replace(seat)?;
        // Old packets are likeliest to do harm just after a daemon has lost its memory.
        for host in (0..HOSTS).filter(|_| seat < HOSTS) {
            self.begin(Target::Capture(host), Harm::Replay, now());
        }
        Ok(())
    }

    fn mend(&mut self, target: Target) -> Result<()> {
        let Some(Outage { harm, began, .. }) = self.outages.remove(&target) else { return Ok(()) };
        let (Target::Seat(place) | Target::Relay(place) | Target::Capture(place)) = target;
        let role = SEATS[place].name().into();
        match harm {
            Harm::Replay => self.replay(place),
            Harm::Network(what) => {
                self.weather.change(place, &mut self.rng);
                self.network_fault(what, began)
            }
            Harm::Stopped { process, doomed } => {
                match doomed {
                    true => self.kill(place)?,
                    false => self.cluster.occupant(place)?.0.signal(Signal::CONT),
                }
                self.journal.note_at(began, Entry::Stopped { role, process, until: now() })
            }
            Harm::Terminated { process } => {
                self.replace(place)?;
                self.journal.note_at(began, Entry::Terminated { process, until: now() })
            }
            Harm::Killed { process } => {
                self.replace(place)?;
                self.journal.note_at(began, Entry::Killed { role, process, until: now() })
            }
        }
    }
}
