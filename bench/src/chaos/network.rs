//! The network of a run: a relay in front of each daemon, which remembers what it has carried.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use amo_rig::{Direction, Faults, Relay};
use anyhow::Result;
use fastrand::Rng;

use super::history::now;

/// Each relay keeps this many of its latest datagrams, and a random sample of this many of any age.
const MAX_CAPTURED: usize = 256;
const MAX_REPLAYED: usize = 100;

#[derive(Default)]
struct Capture {
    recent: Vec<(Direction, Vec<u8>)>,
    old: Vec<(Direction, Vec<u8>)>,
    count: usize,
    last: u64,
}

impl Capture {
    fn keep(&mut self, direction: Direction, datagram: &[u8], rng: &mut Rng) {
        let indexes = [self.count % MAX_CAPTURED, rng.usize(..=self.count)];
        for (kept, index) in [&mut self.recent, &mut self.old].into_iter().zip(indexes) {
            if kept.len() < MAX_CAPTURED {
                kept.push((direction, datagram.into()));
            } else if index < MAX_CAPTURED {
                kept[index] = (direction, datagram.into());
            }
        }
        (self.count, self.last) = (self.count + 1, now());
    }
}

fn lock(capture: &Mutex<Capture>) -> MutexGuard<'_, Capture> {
    capture.lock().expect("a relay does not panic")
}

/// Owns the relays. The storm changes their faults, and the controller asks when they last carried
/// a datagram.
pub(super) struct Network {
    relays: Vec<(Relay, Arc<Mutex<Capture>>)>,
    may_duplicate: bool,
}

impl Network {
    /// Starts with faults too slight to excuse any failure.
    pub(super) fn start(daemons: Vec<SocketAddr>, may_duplicate: bool) -> Result<Self> {
        let mut this = Self { relays: Vec::new(), may_duplicate };
        for daemon in daemons {
            let relay = Relay::start(daemon, this.faults(0.02))?;
            let capture = Arc::<Mutex<Capture>>::default();
            let (shared, mut rng) = (capture.clone(), Rng::with_seed(0));
            relay.set_filter(move |direction, datagram| {
                lock(&shared).keep(direction, datagram, &mut rng);
                true
            });
            this.relays.push((relay, capture));
        }
        Ok(this)
    }

    fn faults(&self, probability: f64) -> Faults {
        let mut faults = Faults::all(probability);
        faults.jitter = Duration::from_millis(20);
        faults.duplication *= f64::from(u8::from(self.may_duplicate));
        faults
    }

    /// Where to send in order to reach each daemon.
    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.relays.iter().map(|(relay, _)| relay.address()).collect()
    }

    /// Gives the relay of a daemon new probabilities of loss, duplication and reordering.
    pub(super) fn randomize_faults(&self, host: usize, rng: &mut Rng) {
        let probability = [0.0, 0.01, 0.03, 0.1][rng.usize(..4)];
        self.relays[host].0.set_faults(self.faults(probability));
    }

    pub(super) fn partition(&self, host: usize) {
        self.relays[host].0.set_faults(Faults { loss: 1.0, ..Faults::default() });
    }

    /// Holds datagrams back, so that those sent after the next change overtake them.
    pub(super) fn delay_datagrams(&self, host: usize) {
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
        // The generator is forked, so that later faults do not depend on the number of datagrams.
        rng.fork().shuffle(&mut datagrams);
        datagrams.truncate(if self.may_duplicate { MAX_REPLAYED } else { 0 });
        datagrams.iter().for_each(|(direction, datagram)| relay.inject(*direction, datagram));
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
