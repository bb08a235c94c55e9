//! The network of a run: a relay in front of each daemon, which remembers what it has carried.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use amo_daemon::lab::{Faults, Relay, Way};
use anyhow::Result;
use fastrand::Rng;

use super::history::now;

/// How many datagrams each relay keeps of the last few, and how many of any age.
const KEPT: usize = 256;
const REPLAYED: usize = 100;

#[derive(Default)]
struct Capture {
    recent: Vec<(Way, Vec<u8>)>,
    old: Vec<(Way, Vec<u8>)>,
    count: usize,
    last: u64,
}

impl Capture {
    fn keep(&mut self, way: Way, datagram: &[u8], rng: &mut Rng) {
        let places = [self.count % KEPT, rng.usize(..=self.count)];
        for (kept, place) in [&mut self.recent, &mut self.old].into_iter().zip(places) {
            if kept.len() < KEPT {
                kept.push((way, datagram.into()));
            } else if place < KEPT {
                kept[place] = (way, datagram.into());
            }
        }
        (self.count, self.last) = (self.count + 1, now());
    }
}

fn lock(capture: &Mutex<Capture>) -> MutexGuard<'_, Capture> {
    capture.lock().expect("a relay does not panic")
}

pub(super) struct Weather {
    relays: Vec<(Relay, Arc<Mutex<Capture>>)>,
    may_duplicate: bool,
}

impl Weather {
    /// Starts with faults too slight to excuse any failure.
    pub(super) fn start(daemons: Vec<SocketAddr>, may_duplicate: bool) -> Result<Self> {
        let mut this = Self { relays: Vec::new(), may_duplicate };
        for daemon in daemons {
            let relay = Relay::start(daemon, this.faults(0.02))?;
            let capture = Arc::<Mutex<Capture>>::default();
            let (shared, mut rng) = (capture.clone(), Rng::with_seed(0));
            relay.set_filter(move |way, datagram| {
                lock(&shared).keep(way, datagram, &mut rng);
                true
            });
            this.relays.push((relay, capture));
        }
        Ok(this)
    }

    fn faults(&self, chance: f64) -> Faults {
        let mut faults = Faults::all(chance);
        faults.jitter = Duration::from_millis(20);
        faults.duplication *= f64::from(u8::from(self.may_duplicate));
        faults
    }

    /// Where to send in order to reach each daemon.
    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.relays.iter().map(|(relay, _)| relay.address()).collect()
    }

    /// Gives the way to a daemon new chances of loss, duplication and reordering.
    pub(super) fn change(&self, host: usize, rng: &mut Rng) {
        let chance = [0.0, 0.01, 0.03, 0.1][rng.usize(..4)];
        self.relays[host].0.set_faults(self.faults(chance));
    }

    pub(super) fn cut(&self, host: usize) {
        self.relays[host].0.set_faults(Faults { loss: 1.0, ..Faults::default() });
    }

    /// Holds datagrams back, so that those sent after the next change overtake them.
    pub(super) fn lag(&self, host: usize) {
        let delay = Duration::from_millis(200);
        self.relays[host].0.set_faults(Faults { delay, ..Faults::default() });
    }

    pub(super) fn change_port(&self, host: usize) -> Result<()> {
        Ok(self.relays[host].0.change_port()?)
    }

    /// Sends again some datagrams, both recent and old. Returns whether the guard allows that.
    pub(super) fn replay(&self, host: usize, rng: &mut Rng) -> bool {
        let (relay, capture) = &self.relays[host];
        let mut datagrams = {
            let capture = lock(capture);
            [&capture.recent[..], &capture.old].concat()
        };
        // A fork, so that later faults do not depend on how many there are.
        rng.fork().shuffle(&mut datagrams);
        datagrams.truncate(if self.may_duplicate { REPLAYED } else { 0 });
        datagrams.iter().for_each(|(way, datagram)| relay.inject(*way, datagram));
        self.may_duplicate
    }

    pub(super) fn clear(&self) {
        self.relays.iter().for_each(|(relay, _)| relay.set_faults(Faults::default()));
    }

    /// When a daemon last sent a datagram.
    pub(super) fn last_packet(&self) -> u64 {
        self.relays.iter().map(|(_, capture)| lock(capture).last).max().unwrap_or(0)
    }
}
