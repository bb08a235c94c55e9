//! Simulated hosts around the real protocol code. A driver decides what happens, and when.

mod clock;
mod host;
mod listener;
mod recorder;
mod sender;
mod shard_apps;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use amo_proto::Time;

use crate::checker::{Checker, Event, Limits, Violation};
use crate::invariants::{InvariantViolation, Monitor, Observation};
pub use clock::Clock;
pub use host::Host;
pub use listener::Listener;
pub use recorder::{Recorder, Step, Tally, TraceEntry};
pub use sender::{Lookup, MessageSpec, Sender};

/// The services that senders and listeners choose from.
pub const SERVICES: [&str; 2] = ["a", "a-service-with-a-longer-name"];

/// More batches than this at one instant mean that a daemon will never stop.
const MAX_BATCHES: usize = 100_000;

/// A datagram. Only the diagram and forgers look inside it.
#[derive(Clone, Debug)]
pub struct Packet {
    /// The index of this datagram among all that were sent.
    pub serial: u64,
    /// The host that sent it.
    pub origin: usize,
    /// That host's address at the time.
    pub from: SocketAddr,
    /// The destination.
    pub to: SocketAddr,
    /// The true time at which it was sent.
    pub sent: Time,
    /// Whether a router has given it a congestion mark.
    pub marked: bool,
    /// The contents.
    pub bytes: Arc<[u8]>,
}

/// Why a run failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The applications saw a promise broken.
    Promise(Violation),
    /// The state broke an invariant of the papers.
    Invariant(InvariantViolation),
    /// The code panicked, or would not stop.
    Defect(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Promise(violation) => violation.fmt(f),
            Self::Invariant(violation) => violation.fmt(f),
            Self::Defect(text) => f.write_str(text),
        }
    }
}

/// Owns the simulated hosts and the record of what they did. It has no network and no scheduler: a
/// `Sim` or the explorer moves its datagrams and its time.
#[derive(Clone)]
pub struct World {
    /// The hosts.
    pub hosts: Vec<Host>,
    /// The record, and the true time.
    pub recorder: Recorder,
    /// `None` if only the applications' view is to be judged.
    pub monitor: Option<Monitor>,
    /// The datagrams sent since the driver last took them.
    pub outbound: Vec<Packet>,
    /// How many datagrams have been sent.
    pub packets: u64,
    senders: u64,
}

impl World {
    /// A world at time zero, whose daemons have not started.
    pub fn new(hosts: Vec<Host>, limits: Limits) -> Self {
        let (checker, tally) = (Checker::new(limits), Some(Tally::default()));
        Self {
            hosts,
            recorder: Recorder { now: Time(0), checker, tally, trace: None },
            monitor: Some(Monitor::default()),
            outbound: Vec::new(),
            packets: 0,
            senders: 0,
        }
    }

    /// The true time.
    pub fn now(&self) -> Time {
        self.recorder.now
    }

    /// Adds a sender on `host`, and returns its index there.
    pub fn add_sender(&mut self, host: usize, to: SocketAddr, service: usize) -> usize {
        self.hosts[host].senders.push(Sender::new(self.senders, to, service));
        self.senders += 1;
        self.hosts[host].senders.len() - 1
    }

    /// Gives each of two hosts the other's address.
    pub fn swap_addresses(&mut self, a: usize, b: usize) {
        (self.hosts[a].address, self.hosts[b].address) =
            (self.hosts[b].address, self.hosts[a].address);
        self.recorder.note(a, format_args!("SWAPS ADDRESSES with host {b}"));
    }

    /// The host that has `address` now.
    pub fn host_at(&self, address: SocketAddr) -> Option<usize> {
        self.hosts.iter().position(|host| host.address == address)
    }

    /// Gives a datagram to a host's daemon, if that is up.
    pub fn receive(&mut self, host: usize, packet: &Packet) {
        if self.hosts[host].is_up() {
            self.recorder.add_to_trace(host, || Step::Received(packet.serial, packet.clone()));
            self.hosts[host].receive(packet, &mut self.recorder);
        }
    }

    /// Runs a host's daemon, which builds its batches in `buffer`.
    pub fn run(&mut self, index: usize, buffer: &mut [u8]) -> Result<(), Failure> {
        if !self.hosts[index].is_up() {
            return Ok(());
        }
        self.hosts[index].poll(&mut self.recorder);
        for shard in 0..self.hosts[index].shards.len() {
            self.observe(index, shard, false)?;
            if self.transmit(index, shard, buffer)? {
                self.recorder.record(Event::Packet);
                self.observe(index, shard, true)?;
            }
        }
        Ok(())
    }

    /// Returns whether anything was sent.
    fn transmit(
        &mut self,
        origin: usize,
        shard: usize,
        buffer: &mut [u8],
    ) -> Result<bool, Failure> {
        let (host, sent) = (&mut self.hosts[origin], self.recorder.now);
        for batches in 0..MAX_BATCHES {
            let Some(batch) = host.shards[shard].poll_transmit(host.clock.steady(sent), buffer)
            else {
                return Ok(batches > 0);
            };
            for bytes in buffer[..batch.len].chunks(batch.stride) {
                self.packets += 1;
                let (serial, from, to) = (self.packets, host.address, batch.path.remote);
                let packet =
                    Packet { serial, origin, from, to, sent, marked: false, bytes: bytes.into() };
                self.recorder.add_to_trace(origin, || Step::Sent(serial, packet.clone()));
                self.outbound.push(packet);
            }
        }
        Err(Failure::Defect(format!("host {origin} never stops transmitting")))
    }

    fn observe(&mut self, host: usize, shard: usize, transmitted: bool) -> Result<(), Failure> {
        let Some(monitor) = &mut self.monitor else { return Ok(()) };
        let Host { shards, node, clock, .. } = &self.hosts[host];
        let (now, local) = (self.recorder.now, clock.steady(self.recorder.now));
        let observation =
            Observation { node: *node, shard, shards: shards.len(), now, local, transmitted };
        monitor.observe(&shards[shard], &observation).map_err(Failure::Invariant)
    }

    /// The totals so far, the counters of running daemons included.
    pub fn tally(&self) -> Tally {
        let (checker, tally) = (Checker::new(Limits::NONE), self.recorder.tally.clone());
        let mut recorder = Recorder { now: self.now(), checker, tally, trace: None };
        self.hosts.iter().for_each(|host| host.count(&mut recorder));
        recorder.count("sequence_wraps", self.monitor.as_ref().map_or(0, Monitor::wraps));
        recorder.tally.unwrap_or_default()
    }
}
