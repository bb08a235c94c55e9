//! One seed's run: faults, then calm, then silence.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use amo_proto::{NodeId, Params, Span, Time};
use fastrand::Rng;

use super::Rig;
use super::plan::{Plan, one_in, pick, vary};
use crate::checker::{Event, Limits};
use crate::network::{Network, Weather, up_to};
use crate::sim::Sim;
use crate::world::{Clock, Draft, Failure, Host, Lookup, SERVICES, World};

/// How many waits the last fault may still cost a message: a responder's patience with a half-open
/// connection, after a straggler or a stamp from a clock that was ahead.
const AFTERMATH: u64 = 10;
/// How many waits a message may take once nothing is wrong. With a window of one segment of three
/// bytes, and a lifetime between segments, a backlog takes many.
const PATIENCE: u64 = 300;

/// Something that a host will do by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Chore {
    Leave,
    RestoreLimits,
    Restart,
    Reattach,
    Listen(usize),
    Bury(usize),
    Serve(usize),
    ReadOutcomes(usize),
    Resolve(usize),
    MendDisk,
}

pub(super) struct Run {
    pub(super) sim: Sim,
    pub(super) plan: Plan,
    pub(super) rig: Rig,
    pub(super) rng: Rng,
    /// The hosts' first addresses, which senders go on using.
    pub(super) addresses: Vec<SocketAddr>,
    /// Whether the first service has two listeners on each host.
    pub(super) crowded: bool,
    /// The senders that close once they are idle.
    pub(super) leaving: Vec<(usize, usize)>,
    /// The settings with which each host starts, and to which it returns.
    pub(super) settings: Vec<Params>,
    /// Whether an address has ever passed to another node id.
    pub(super) nodes_changed: bool,
    /// How many hosts have taken a step in rotating keys, over all steps.
    pub(super) key_steps: usize,
    /// A wait after a key was last dropped.
    pub(super) next_rotation: Time,
    chores: BTreeMap<(Time, u64), (usize, Chore)>,
    chores_set: u64,
    calm: bool,
}

impl Run {
    pub(super) fn new(seed: u64, rig: Rig) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut plan = Plan::new(&mut rng);
        (rig.adjust)(&mut plan);
        #[cfg(debug_assertions)]
        {
            plan.params.flaw = rig.flaw;
        }
        let wait = plan.params.wait;
        let limits = Limits {
            outcome: (wait * PATIENCE).0,
            lateness: Span::millis(3).0,
            silence: (wait * AFTERMATH).0,
        };
        let mut settings = vec![plan.params.clone(); plan.hosts];
        if one_in(&mut rng, 3) {
            settings.fill_with(|| vary(&mut rng, &plan.params, plan.rough));
        }
        let hosts =
            (0..plan.hosts).map(|index| Host::new(index, settings[index].clone())).collect();
        let mut world = World::new(hosts, limits);
        world.monitor.take_if(|_| !rig.invariants);
        world.journal.trace = rig.trace.then(Vec::new);
        let mut network = Network::new(plan.weather, rng.u64(..));
        network.lifetime = plan.mortal.then_some(plan.params.packet_lifetime);
        network.archive = plan.echoes.then(Vec::new);
        Self {
            addresses: world.hosts.iter().map(|host| host.address).collect(),
            sim: Sim::new(world, network),
            crowded: one_in(&mut rng, 5),
            leaving: Vec::new(),
            chores: BTreeMap::new(),
            settings,
            nodes_changed: false,
            key_steps: 0,
            next_rotation: Time(0),
            chores_set: 0,
            calm: false,
            plan,
            rig,
            rng,
        }
    }

    pub(super) fn play(&mut self) -> Result<(), Failure> {
        self.boot();
        self.storm()?;
        self.abate()?;
        self.prove_progress()?;
        // The senders are open still, and must fall silent all the same.
        let idle = self.plan.params.wait * pick(&mut self.rng, &[0, 2 * AFTERMATH]);
        self.pass(idle)?;
        self.sim.judge()?;
        self.sim.finish()
    }

    fn boot(&mut self) {
        let params = self.plan.params.clone();
        self.sim.fuel = 300_000;
        self.sim.buffer.truncate(4000 * pick(&mut self.rng, &[1, 1, 64]));
        for host in 0..self.plan.hosts {
            let (drift, skew) = (i64::from(params.drift_ppm), params.clock_skew.0 as i64);
            self.sim.world.hosts[host].clock = Clock {
                origin: self.rng.u64(..1 << 50) * u64::from(self.rng.bool()),
                drift_ppm: pick(&mut self.rng, &[-drift, 0, drift]),
                skew: self.rng.i64(-skew..=skew),
            };
            if self.rig.share_node_id {
                self.sim.world.hosts[host].node = NodeId(0xa);
            }
            self.sim.schedules[host].lag =
                self.settings[host].reply_time / 8 * u64::from(self.rng.bool());
            if self.plan.encrypted {
                self.sim.world.hosts[host].set_keys(&[0]);
            }
            self.start(host);
            for service in (0..SERVICES.len()).chain(self.crowded.then_some(0)) {
                self.add_listener(host, service);
            }
        }
    }

    fn start(&mut self, host: usize) {
        let shards = pick(&mut self.rng, &[1, 1, 2, 3]);
        self.sim.on(host, |host, journal| host.start(shards, journal));
    }

    fn storm(&mut self) -> Result<(), Failure> {
        let urn = self.choose_moves();
        for _ in 0..self.plan.moves {
            let most = match self.rng.u8(..16) {
                0 => self.plan.params.wait * 4,
                1..4 => Span::ZERO,
                _ => self.plan.pace,
            };
            let gap = up_to(&mut self.rng, most);
            self.pass(gap)?;
            let host = if one_in(&mut self.rng, 4) { self.rng.usize(..self.plan.hosts) } else { 0 };
            let (name, act) = pick(&mut self.rng, &urn);
            self.sim.world.journal.count(name, 1);
            act(self, host);
        }
        Ok(())
    }

    /// Puts everything right, and waits until no fault can matter any more.
    fn abate(&mut self) -> Result<(), Failure> {
        let wait = self.plan.params.wait;
        self.calm = true;
        let Weather { latency, jitter, .. } = self.plan.weather;
        self.sim.network.weather = Weather { latency, jitter, ..Weather::default() };
        if !self.plan.rough {
            return Ok(());
        }
        self.pass(wait * 2)?;
        for host in 0..self.plan.hosts {
            self.sim.world.hosts[host].clock.skew = 0;
            if self.sim.world.hosts[host].params != self.settings[host] {
                self.sim.on(host, |host, journal| host.crash(journal));
                self.sim.world.hosts[host].params = self.settings[host].clone();
                self.renew_node(host);
                self.chores.retain(|_, &mut chore| chore != (host, Chore::Restart));
                self.start(host);
            }
        }
        self.pass(wait * AFTERMATH)?;
        self.drain()?;
        self.excuse()
    }

    /// Declares all that has happened so far to be a fault.
    fn excuse(&mut self) -> Result<(), Failure> {
        let until = self.sim.world.now().0;
        self.sim.world.journal.checker.record(0, Event::Fault { until });
        self.pass(Span(1))
    }

    /// Every open sender, and a new one, sends a message that must be `Done`.
    fn prove_progress(&mut self) -> Result<(), Failure> {
        self.new_sender(0);
        // A warm id learns that its address has another node only by losing a first flight to it.
        if self.nodes_changed {
            self.round()?;
            self.excuse()?;
        }
        self.round()?;
        if self.plan.cramped { self.excuse() } else { Ok(()) }
    }

    fn round(&mut self) -> Result<(), Failure> {
        for host in 0..self.plan.hosts {
            self.sim.on(host, |host, _| {
                let open = host.senders.iter_mut().filter(|sender| !sender.closing);
                open.for_each(|sender| sender.backlog.push_back(Draft::default()));
            });
        }
        self.drain()
    }

    fn drain(&mut self) -> Result<(), Failure> {
        for _ in 0..PATIENCE {
            if self.sim.is_idle() {
                break;
            }
            self.pass(self.plan.params.wait)?;
        }
        Ok(())
    }

    pub(super) fn later(&mut self, host: usize, chore: Chore) {
        let delay = if self.calm { self.plan.params.reply_time } else { self.a_while() };
        self.set(self.sim.world.now() + delay, host, chore);
    }

    /// Sets the next step of a planned stop, or the start that follows it.
    pub(super) fn keep_leaving(&mut self, host: usize) {
        if !self.sim.world.hosts[host].is_up() {
            return self.later(host, Chore::Restart);
        }
        let most = self.plan.params.wait / pick(&mut self.rng, &[10, 100]);
        let gap = up_to(&mut self.rng, most);
        self.set(self.sim.world.now() + gap, host, Chore::Leave);
    }

    fn set(&mut self, time: Time, host: usize, chore: Chore) {
        self.chores_set += 1;
        self.chores.insert((time, self.chores_set), (host, chore));
    }

    /// Lets time pass, with the applications doing their chores.
    fn pass(&mut self, span: Span) -> Result<(), Failure> {
        let end = self.sim.world.now() + span;
        loop {
            self.notice();
            let next = self.chores.first_key_value().map_or(Time::NEVER, |(key, _)| key.0);
            if self.sim.step(next.min(end))? {
                continue;
            }
            let Some(entry) = self.chores.first_entry().filter(|_| next <= end) else {
                return Ok(());
            };
            let (host, chore) = entry.remove();
            self.perform(host, chore);
        }
    }

    /// Gives a chore to each application that has something to do.
    fn notice(&mut self) {
        let Some(index) = self.sim.take_woken() else { return };
        let host = &self.sim.world.hosts[index];
        let listeners = host.listeners.iter().enumerate();
        let busy = listeners.filter(|(_, it)| it.has_mail() || it.holds() > 0);
        let stalled = host.senders.iter().enumerate().filter(|(_, it)| it.is_stalled());
        let wanted: Vec<_> = (busy.map(|(listener, _)| Chore::Serve(listener)))
            .chain(stalled.map(|(sender, _)| Chore::ReadOutcomes(sender)))
            .filter(|&chore| !self.chores.values().any(|&set| set == (index, chore)))
            .collect();
        wanted.into_iter().for_each(|chore| self.later(index, chore));
        self.leaving.retain(|&(host, sender)| {
            let leaves = host == index && self.sim.world.hosts[host].senders[sender].is_idle();
            if leaves {
                self.sim.on(host, |host, _| host.senders[sender].closing = true);
            }
            !leaves
        });
    }

    fn perform(&mut self, host: usize, chore: Chore) {
        match chore {
            // A crash has cut it short.
            Chore::Leave if self.sim.world.hosts[host].leaving.is_none() => {}
            Chore::Leave => {
                let hurry = self.calm || one_in(&mut self.rng, 8);
                self.sim.on(host, |host, journal| host.leave(hurry, journal));
                self.keep_leaving(host);
            }
            Chore::RestoreLimits => self.set_limits(host, &self.settings[host].clone()),
            Chore::Restart => {
                self.sim.world.hosts[host].listeners_away = self.rng.bool();
                self.start(host);
                self.later(host, Chore::Reattach);
            }
            Chore::Reattach => self.sim.on(host, |host, _| host.listeners_away = false),
            Chore::Listen(service) => self.add_listener(host, service),
            Chore::Bury(listener) => {
                self.sim.on(host, |host, journal| host.kill_listener(listener, journal));
            }
            Chore::Serve(listener) => self.serve(host, listener),
            Chore::ReadOutcomes(sender) => {
                let room = pick(&mut self.rng, &[1, 2, 50]);
                self.sim.on(host, |host, journal| host.senders[sender].make_room(room, journal));
            }
            Chore::Resolve(sender) => {
                self.sim.on(host, |host, _| host.senders[sender].resolve(Lookup::Found));
            }
            Chore::MendDisk => self.sim.on(host, |host, _| host.disk_stalled = false),
        }
    }

    /// A slow listener takes a few messages, and settles a few in any order.
    fn serve(&mut self, index: usize, listener: usize) {
        let rng = &mut self.rng;
        self.sim.on(index, |host, journal| {
            let listener = &mut host.listeners[listener];
            for _ in 0..rng.u8(1..6) {
                listener.take(index, rng.usize(..4), journal);
            }
            for _ in 0..rng.usize(..6).min(listener.holds()) {
                listener.settle(index, rng.usize(..listener.holds()), true, journal);
            }
        });
    }
}
