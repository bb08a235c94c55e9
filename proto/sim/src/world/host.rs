//! One machine: a daemon of several shards, its applications, its clocks and its disk.

use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use amo_proto::wire::STEERING_OFFSET;
use amo_proto::{
    Admission, Arrival, Boot, Endpoint, IsLocalId, Key, Keyring, LinkId, NodeId, Params, Path,
    ResponderIncarnation, ShutdownStage, Stamp, Time,
};

use super::port::Port;
use super::{Clock, Journal, Listener, Packet, Sender};

/// One machine.
#[derive(Clone)]
pub struct Host {
    /// Its place in the world.
    pub index: usize,
    /// The settings of its daemon's next start.
    pub params: Params,
    /// The node id of its daemon's next start.
    pub node: NodeId,
    /// Its cluster keys, each made of one byte. With none, its links are plain.
    keys: Vec<u8>,
    /// Where it receives.
    pub address: SocketAddr,
    /// Its clocks.
    pub clock: Clock,
    /// Its daemon, which is down if there are none.
    pub shards: Vec<Endpoint>,
    /// Its sending applications.
    pub senders: Vec<Sender>,
    /// Its receiving applications.
    pub listeners: Vec<Listener>,
    /// Whether its listeners have yet to notice a restart.
    pub listeners_away: bool,
    /// Whether its disk takes no writes.
    pub disk_stalled: bool,
    /// How far its daemon has got in stopping.
    pub leaving: Option<ShutdownStage>,
    /// The `high` on its disk.
    high: Stamp,
    boots: u64,
    keyings: u64,
    minted: u64,
}

impl Host {
    /// A machine whose daemon has not started.
    pub fn new(index: usize, params: Params) -> Self {
        Self {
            index,
            params,
            node: NodeId(index as u128 + 0xa),
            keys: Vec::new(),
            address: SocketAddr::from(([192, 0, 2, index as u8 + 1], 7461)),
            clock: Clock::default(),
            shards: Vec::new(),
            senders: Vec::new(),
            listeners: Vec::new(),
            listeners_away: false,
            disk_stalled: false,
            leaving: None,
            high: Stamp(0),
            boots: 0,
            keyings: 0,
            minted: 0,
        }
    }

    /// Takes a node id that no host has had.
    pub fn renew_node(&mut self) {
        self.node.0 += 0x10;
    }

    /// Whether its daemon runs.
    pub fn is_up(&self) -> bool {
        !self.shards.is_empty()
    }

    /// Starts its daemon.
    pub fn start(&mut self, shards: u8, journal: &mut Journal) {
        journal.note(self.index, format_args!("daemon starts as node {:x}", self.node.0));
        self.boots += 1;
        for steering in 0..shards {
            // As distinct as the random numbers of a real daemon, and legible in a diagram.
            let run = (self.index as u64 + 1) << 48 | self.boots << 32 | u64::from(steering) << 24;
            let boot = Boot {
                node: self.node,
                start: self.clock.steady(journal.now),
                high: self.high,
                steering,
                incarnation: ResponderIncarnation(run),
                link: LinkId(run),
                hash_seed: run,
            };
            self.shards.push(Endpoint::new(self.params.clone(), boot));
        }
        self.set_keys(&self.keys.clone());
    }

    /// Gives its daemon keys, now and at every start: the first to use, and all to accept.
    pub fn set_keys(&mut self, keys: &[u8]) {
        self.keys = keys.into();
        if keys.is_empty() {
            return;
        }
        self.keyings += 1;
        let rng = Mutex::new(fastrand::Rng::with_seed((self.index as u64) << 32 | self.keyings));
        let keys: Vec<_> = keys.iter().map(|&byte| Key::from_bytes(&[byte; Key::SIZE])).collect();
        let ring = Keyring::new(&keys, move |bytes| rng.lock().expect("no panic").fill(bytes));
        self.shards.iter_mut().for_each(|shard| shard.set_keys(Time(0), ring.clone()));
    }

    /// Kills its daemon.
    pub fn crash(&mut self, journal: &mut Journal) {
        journal.note(self.index, format_args!("DAEMON CRASHES"));
        self.end(journal);
    }

    /// Takes its daemon one step through a planned stop, which may end it. With `hurry`, it goes on
    /// to the next stage whether or not this one is complete.
    pub fn leave(&mut self, hurry: bool, journal: &mut Journal) {
        let own: Vec<_> =
            self.senders.iter().filter_map(|it| Some(it.identity?.initiator)).collect();
        let own: IsLocalId = Arc::new(move |initiator| own.contains(&initiator));
        let (now, stage) =
            (self.prepare(journal), *self.leaving.get_or_insert(ShutdownStage::Finishing));
        let busy = self
            .shards
            .iter_mut()
            .map(|it| it.poll_shutdown(now, stage, &own))
            .filter(|done| !done);
        if busy.count() > 0 && !hurry {
            return;
        }
        journal.note(self.index, format_args!("daemon ends its {stage:?}"));
        match stage {
            ShutdownStage::Finishing => self.leaving = Some(ShutdownStage::Draining),
            ShutdownStage::Draining | ShutdownStage::GivingBack => {
                self.leaving = Some(ShutdownStage::Closing)
            }
            ShutdownStage::Closing => self.end(journal),
        }
    }

    fn end(&mut self, journal: &mut Journal) {
        self.leaving = None;
        self.count(journal);
        self.shards.clear();
        self.senders.iter_mut().for_each(|sender| sender.orphan(self.index, journal));
        self.listeners.iter_mut().for_each(Listener::orphan);
    }

    /// Adds its daemon's counters to the totals.
    pub(super) fn count(&self, journal: &mut Journal) {
        for (name, value) in self.shards.iter().flat_map(|shard| shard.counters().named()) {
            journal.count(name, value);
        }
    }

    /// A listener takes no more messages.
    pub fn stop_listener(&mut self, listener: usize, journal: &mut Journal) {
        journal.note(self.index, format_args!("listener {listener} stops"));
        self.listeners[listener].stop(&mut self.shards);
    }

    /// A listener's application dies.
    pub fn kill_listener(&mut self, listener: usize, journal: &mut Journal) {
        journal.note(self.index, format_args!("listener {listener} dies"));
        self.listeners[listener].kill(&mut self.shards);
    }

    /// Does what a daemon does whenever it wakes.
    fn prepare(&mut self, journal: &mut Journal) -> Time {
        let (now, wall) = (self.clock.steady(journal.now), self.clock.wall(journal.now));
        let wanted = self.params.high_at(wall);
        let by_clock = self.params.admission == Admission::Clock;
        if by_clock && !self.disk_stalled && wanted - self.params.clock_lead / 2 > self.high {
            self.high = wanted;
            journal.count("stable_writes", 1);
        }
        for shard in &mut self.shards {
            shard.set_wall_clock(wall);
            shard.set_high(self.high);
        }
        if !self.listeners_away {
            self.listeners.iter_mut().for_each(|listener| listener.attach(&mut self.shards, now));
        }
        now
    }

    pub(super) fn receive(&mut self, packet: &Packet, journal: &mut Journal) {
        let now = self.prepare(journal);
        let steering = packet.bytes.get(STEERING_OFFSET).map_or(0, |&byte| usize::from(byte));
        let shard = steering % self.shards.len();
        let path = Path { remote: packet.from, local: packet.to };
        let arrival = Arrival { path, congested: packet.marked };
        self.shards[shard].handle_datagram(now, arrival, &mut packet.bytes.to_vec());
    }

    /// Runs the daemon and the prompt applications until neither has more to tell the other.
    pub(super) fn poll(&mut self, journal: &mut Journal) {
        let (now, host) = (self.prepare(journal), self.index);
        let takes = self.leaving.is_none();
        let Self { shards, senders, listeners, minted, clock, params, .. } = self;
        listeners.iter_mut().for_each(|listener| _ = listener.feed(shards, now));
        loop {
            senders
                .iter_mut()
                .for_each(|sender| sender.feed(shards, (host, clock), takes, journal));
            for (shard, endpoint) in shards.iter_mut().enumerate() {
                endpoint.poll(now, &mut Port { host, shard, senders, listeners, minted, journal });
            }
            let mut again =
                takes && senders.iter().any(|sender| sender.is_hungry(params.send_buffer));
            for listener in listeners.iter_mut() {
                while listener.prompt && listener.has_mail() {
                    listener.take(host, 0, journal);
                    listener.settle(host, listener.holds() - 1, true, journal);
                }
                again |= listener.feed(shards, now);
            }
            if !again {
                return;
            }
        }
    }

    /// The true time at which its daemon next wants to run.
    pub fn next_deadline(&self) -> Time {
        let earliest = self.shards.iter().filter_map(Endpoint::next_deadline).min();
        earliest.map_or(Time::NEVER, |deadline| self.clock.when(deadline))
    }

    /// How many entries its daemon's tables hold.
    pub fn residue(&self) -> u64 {
        let pieces = |it: amo_proto::TableSizes| {
            it.senders + it.outgoing + it.incoming + it.cache_entries + it.spare_ids + it.links
        };
        self.shards.iter().map(|shard| pieces(shard.table_sizes()) as u64).sum()
    }
}

impl Hash for Host {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.node, self.address, self.clock, self.high, self.boots, self.minted).hash(state);
        (&self.senders, &self.listeners, self.listeners_away, self.disk_stalled, self.leaving)
            .hash(state);
        self.shards.len().hash(state);
        self.shards.iter().for_each(|shard| amo_proto::inspect::fingerprint(shard, state));
    }
}
