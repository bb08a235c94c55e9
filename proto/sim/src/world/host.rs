//! One machine: a daemon of several shards, its applications, its clocks and its disk.

use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use amo_proto::wire::STEERING_OFFSET;
use amo_proto::{
    Admission, Arrival, Boot, Endpoint, IsLocalId, Key, Keyring, LinkId, NodeId, Params, Path,
    ResponderIncarnation, ShutdownStage, Stamp, Time,
};

use super::shard_apps::ShardApps;
use super::{Clock, Listener, Packet, Recorder, Sender};

/// Owns one machine's endpoints, applications, clocks and disk. The `World` runs it. Scenarios and
/// random actions set the public fields directly, to arrange faults.
#[derive(Clone)]
pub struct Host {
    /// The host's index in the world.
    pub index: usize,
    /// The settings for the daemon's next start.
    pub params: Params,
    /// The node id for the daemon's next start.
    pub node: NodeId,
    /// The cluster keys, each made of one repeated byte. With none, links are not encrypted.
    keys: Vec<u8>,
    /// The daemon's address.
    pub address: SocketAddr,
    /// The steady clock and the wall clock.
    pub clock: Clock,
    /// The daemon's endpoints, one for each shard. There are none while it is down.
    pub shards: Vec<Endpoint>,
    /// The sending applications.
    pub senders: Vec<Sender>,
    /// The receiving applications.
    pub listeners: Vec<Listener>,
    /// Whether the listeners have yet to attach again after a restart.
    pub listeners_detached: bool,
    /// Whether writes to the disk are stalled.
    pub disk_stalled: bool,
    /// The stage of the daemon's shutdown, if one has begun.
    pub shutdown_stage: Option<ShutdownStage>,
    /// The `high` stamp that is stored on the disk.
    high: Stamp,
    boots: u64,
    key_changes: u64,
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
            listeners_detached: false,
            disk_stalled: false,
            shutdown_stage: None,
            high: Stamp(0),
            boots: 0,
            key_changes: 0,
            minted: 0,
        }
    }

    /// Takes a node id that no host has had.
    pub fn renew_node(&mut self) {
        self.node.0 += 0x10;
    }

    /// Whether the daemon runs.
    pub fn is_up(&self) -> bool {
        !self.shards.is_empty()
    }

    /// Starts the daemon.
    pub fn start(&mut self, shards: u8, recorder: &mut Recorder) {
        recorder.note(self.index, format_args!("daemon starts as node {:x}", self.node.0));
        self.boots += 1;
        for steering in 0..shards {
            // As distinct as the random numbers of a real daemon, and legible in a diagram.
            let run = (self.index as u64 + 1) << 48 | self.boots << 32 | u64::from(steering) << 24;
            let boot = Boot {
                node: self.node,
                start: self.clock.steady(recorder.now),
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

    /// Gives the daemon its keys, now and at every start. It uses the first, and accepts all.
    pub fn set_keys(&mut self, keys: &[u8]) {
        self.keys = keys.into();
        if keys.is_empty() {
            return;
        }
        self.key_changes += 1;
        let rng =
            Mutex::new(fastrand::Rng::with_seed((self.index as u64) << 32 | self.key_changes));
        let keys: Vec<_> = keys.iter().map(|&byte| Key::from_bytes(&[byte; Key::SIZE])).collect();
        let ring = Keyring::new(&keys, move |bytes| rng.lock().expect("no panic").fill(bytes));
        self.shards.iter_mut().for_each(|shard| shard.set_keys(Time(0), ring.clone()));
    }

    /// Kills the daemon.
    pub fn crash(&mut self, recorder: &mut Recorder) {
        recorder.note(self.index, format_args!("DAEMON CRASHES"));
        self.end(recorder);
    }

    /// Takes the daemon one step through its shutdown, which may end it. With `force`, it goes on
    /// to the next stage even if the current one is not complete.
    pub fn advance_shutdown(&mut self, force: bool, recorder: &mut Recorder) {
        let own: Vec<_> =
            self.senders.iter().filter_map(|it| Some(it.identity?.initiator)).collect();
        let own: IsLocalId = Arc::new(move |initiator| own.contains(&initiator));
        let (now, stage) =
            (self.prepare(recorder), *self.shutdown_stage.get_or_insert(ShutdownStage::Finishing));
        let busy = self
            .shards
            .iter_mut()
            .map(|it| it.poll_shutdown(now, stage, &own))
            .filter(|done| !done);
        if busy.count() > 0 && !force {
            return;
        }
        recorder.note(self.index, format_args!("daemon ends its {stage:?}"));
        match stage {
            ShutdownStage::Finishing => self.shutdown_stage = Some(ShutdownStage::Draining),
            ShutdownStage::Draining | ShutdownStage::GivingBack => {
                self.shutdown_stage = Some(ShutdownStage::Closing)
            }
            ShutdownStage::Closing => self.end(recorder),
        }
    }

    fn end(&mut self, recorder: &mut Recorder) {
        self.shutdown_stage = None;
        self.count(recorder);
        self.shards.clear();
        self.senders.iter_mut().for_each(|sender| sender.daemon_died(self.index, recorder));
        self.listeners.iter_mut().for_each(Listener::daemon_died);
    }

    /// Adds the daemon's counters to the totals.
    pub(super) fn count(&self, recorder: &mut Recorder) {
        for (name, value) in self.shards.iter().flat_map(|shard| shard.counters().named()) {
            recorder.count(name, value);
        }
    }

    /// A listener takes no more messages.
    pub fn stop_listener(&mut self, listener: usize, recorder: &mut Recorder) {
        recorder.note(self.index, format_args!("listener {listener} stops"));
        self.listeners[listener].stop(&mut self.shards);
    }

    /// A listener's application dies.
    pub fn kill_listener(&mut self, listener: usize, recorder: &mut Recorder) {
        recorder.note(self.index, format_args!("listener {listener} dies"));
        self.listeners[listener].kill(&mut self.shards);
    }

    /// Does what a daemon does whenever it wakes.
    fn prepare(&mut self, recorder: &mut Recorder) -> Time {
        let (now, wall) = (self.clock.steady(recorder.now), self.clock.wall(recorder.now));
        let wanted = self.params.high_at(wall);
        let by_clock = self.params.admission == Admission::Clock;
        if by_clock && !self.disk_stalled && wanted - self.params.clock_lead / 2 > self.high {
            self.high = wanted;
            recorder.count("stable_writes", 1);
        }
        for shard in &mut self.shards {
            shard.set_wall_clock(wall);
            shard.set_high(self.high);
        }
        if !self.listeners_detached {
            self.listeners.iter_mut().for_each(|listener| listener.attach(&mut self.shards, now));
        }
        now
    }

    pub(super) fn receive(&mut self, packet: &Packet, recorder: &mut Recorder) {
        let now = self.prepare(recorder);
        let steering = packet.bytes.get(STEERING_OFFSET).map_or(0, |&byte| usize::from(byte));
        let shard = steering % self.shards.len();
        let path = Path { remote: packet.from, local: packet.to };
        let arrival = Arrival { path, congested: packet.marked };
        self.shards[shard].handle_datagram(now, arrival, &mut packet.bytes.to_vec());
    }

    /// Runs the daemon and the applications that need no driver, until neither has more to tell the
    /// other.
    pub(super) fn poll(&mut self, recorder: &mut Recorder) {
        let (now, host) = (self.prepare(recorder), self.index);
        let accepts_messages = self.shutdown_stage.is_none();
        let Self { shards, senders, listeners, minted, clock, params, .. } = self;
        listeners.iter_mut().for_each(|listener| _ = listener.feed(shards, now));
        loop {
            senders
                .iter_mut()
                .for_each(|sender| sender.feed(shards, host, clock, accepts_messages, recorder));
            for (shard, endpoint) in shards.iter_mut().enumerate() {
                endpoint.poll(
                    now,
                    &mut ShardApps { host, shard, senders, listeners, minted, recorder },
                );
            }
            let mut again = accepts_messages
                && senders.iter().any(|sender| sender.can_submit(params.send_buffer));
            for listener in listeners.iter_mut() {
                while listener.auto_settle && listener.has_unread() {
                    listener.take(host, 0, recorder);
                    listener.settle(host, listener.unsettled() - 1, true, recorder);
                }
                again |= listener.feed(shards, now);
            }
            if !again {
                return;
            }
        }
    }

    /// The true time at which the daemon next wants to run.
    pub fn next_deadline(&self) -> Time {
        let earliest = self.shards.iter().filter_map(Endpoint::next_deadline).min();
        earliest.map_or(Time::NEVER, |deadline| self.clock.when(deadline))
    }

    /// How many entries the daemon's tables hold.
    pub fn residue(&self) -> u64 {
        let entries = |it: amo_proto::TableSizes| {
            it.senders + it.outgoing + it.incoming + it.cache_entries + it.spare_ids + it.links
        };
        self.shards.iter().map(|shard| entries(shard.table_sizes()) as u64).sum()
    }
}

impl Hash for Host {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.node, self.address, self.clock, self.high, self.boots, self.minted).hash(state);
        (
            &self.senders,
            &self.listeners,
            self.listeners_detached,
            self.disk_stalled,
            self.shutdown_stage,
        )
            .hash(state);
        self.shards.len().hash(state);
        self.shards.iter().for_each(|shard| amo_proto::inspect::fingerprint(shard, state));
    }
}
