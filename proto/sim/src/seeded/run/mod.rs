//! One seed's run: faults, then calm, then silence.

mod actions;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use amo_proto::{NodeId, Params, Span, Time};
use fastrand::Rng;

use super::RunOptions;
use super::plan::{Plan, one_in, pick, vary};
use crate::checker::{Event, Limits};
use crate::network::{Network, NetworkConditions, up_to};
use crate::sim::Sim;
use crate::world::{Clock, Failure, Host, Lookup, MessageSpec, SERVICES, World};
pub use actions::action_names;

/// For how many waits after the last fault a message may still fail. It covers a responder's
/// timeout for a half-open connection, which a late packet or a stamp from a fast clock can start.
const RECOVERY_WAITS: u64 = 10;
/// How many waits a message may take once nothing is wrong. With a window of one segment of three
/// bytes, and a lifetime between segments, a backlog takes many.
const MAX_OUTCOME_WAITS: u64 = 300;

/// Something that a host will do by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Task {
    AdvanceShutdown,
    RestoreLimits,
    Restart,
    Reattach,
    Listen(usize),
    KillListener(usize),
    Serve(usize),
    ReadOutcomes(usize),
    Resolve(usize),
    ResumeDisk,
}

/// Owns one seed's simulation, its random numbers and its scheduled tasks. `seeded::run` plays it,
/// and the child module `actions` has the random things that happen in it.
pub(super) struct Run {
    sim: Sim,
    plan: Plan,
    options: RunOptions,
    rng: Rng,
    /// The hosts' first addresses, which senders go on using.
    addresses: Vec<SocketAddr>,
    /// Whether the first service has two listeners on each host.
    has_two_listeners: bool,
    /// The senders that close once they are idle, as a host and an index on it.
    closing_when_idle: Vec<(usize, usize)>,
    /// The settings with which each host starts, and to which it returns.
    settings: Vec<Params>,
    /// Whether an address has ever passed to another node id.
    nodes_changed: bool,
    /// How many hosts have taken a step in rotating keys, over all steps.
    key_steps: usize,
    /// The earliest time for the next key rotation: one wait after a key was last dropped.
    next_rotation: Time,
    tasks: BTreeMap<(Time, u64), (usize, Task)>,
    tasks_scheduled: u64,
    calm: bool,
}

impl Run {
    pub(super) fn new(seed: u64, options: RunOptions) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut plan = Plan::new(&mut rng);
        (options.adjust)(&mut plan);
        #[cfg(debug_assertions)]
        {
            plan.params.flaw = options.flaw;
        }
        let wait = plan.params.wait;
        let limits = Limits {
            outcome: (wait * MAX_OUTCOME_WAITS).0,
            lateness: Span::millis(3).0,
            silence: (wait * RECOVERY_WAITS).0,
        };
        let mut settings = vec![plan.params.clone(); plan.hosts];
        if one_in(&mut rng, 3) {
            settings.fill_with(|| vary(&mut rng, &plan.params, plan.has_faults));
        }
        let hosts =
            (0..plan.hosts).map(|index| Host::new(index, settings[index].clone())).collect();
        let mut world = World::new(hosts, limits);
        world.monitor.take_if(|_| !options.invariants);
        world.recorder.trace = options.trace.then(Vec::new);
        let mut network = Network::new(plan.conditions, rng.u64(..));
        network.lifetime = plan.packets_expire.then_some(plan.params.packet_lifetime);
        network.archive = plan.duplicates.then(Vec::new);
        Self {
            addresses: world.hosts.iter().map(|host| host.address).collect(),
            sim: Sim::new(world, network),
            has_two_listeners: one_in(&mut rng, 5),
            closing_when_idle: Vec::new(),
            tasks: BTreeMap::new(),
            settings,
            nodes_changed: false,
            key_steps: 0,
            next_rotation: Time(0),
            tasks_scheduled: 0,
            calm: false,
            plan,
            options,
            rng,
        }
    }

    pub(super) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(super) fn into_world(self) -> World {
        self.sim.world
    }

    pub(super) fn play(&mut self) -> Result<(), Failure> {
        self.boot();
        self.inject_faults()?;
        self.recover()?;
        self.prove_progress()?;
        // The senders are open still, and must fall silent all the same.
        let idle = self.plan.params.wait * pick(&mut self.rng, &[0, 2 * RECOVERY_WAITS]);
        self.advance_time(idle)?;
        self.sim.judge()?;
        self.sim.finish()
    }

    fn boot(&mut self) {
        let params = self.plan.params.clone();
        self.sim.steps_left = 300_000;
        self.sim.buffer.truncate(4000 * pick(&mut self.rng, &[1, 1, 64]));
        for host in 0..self.plan.hosts {
            let (drift, skew) = (i64::from(params.drift_ppm), params.clock_skew.0 as i64);
            self.sim.world.hosts[host].clock = Clock {
                origin: self.rng.u64(..1 << 50) * u64::from(self.rng.bool()),
                drift_ppm: pick(&mut self.rng, &[-drift, 0, drift]),
                skew: self.rng.i64(-skew..=skew),
            };
            if self.options.share_node_id {
                self.sim.world.hosts[host].node = NodeId(0xa);
            }
            self.sim.schedules[host].lag =
                self.settings[host].reply_time / 8 * u64::from(self.rng.bool());
            if self.plan.encrypted {
                self.sim.world.hosts[host].set_keys(&[0]);
            }
            self.start(host);
            for service in (0..SERVICES.len()).chain(self.has_two_listeners.then_some(0)) {
                self.add_listener(host, service);
            }
        }
    }

    fn start(&mut self, host: usize) {
        let shards = pick(&mut self.rng, &[1, 1, 2, 3]);
        self.sim.on(host, |host, recorder| host.start(shards, recorder));
    }

    fn inject_faults(&mut self) -> Result<(), Failure> {
        let weighted = self.choose_actions();
        for _ in 0..self.plan.actions {
            let max = match self.rng.u8(..16) {
                0 => self.plan.params.wait * 4,
                1..4 => Span::ZERO,
                _ => self.plan.pace,
            };
            let gap = up_to(&mut self.rng, max);
            self.advance_time(gap)?;
            let host = if one_in(&mut self.rng, 4) { self.rng.usize(..self.plan.hosts) } else { 0 };
            let (name, act) = pick(&mut self.rng, &weighted);
            self.sim.world.recorder.count(name, 1);
            act(self, host);
        }
        Ok(())
    }

    /// Repairs every fault, and waits until none can affect a message any more.
    fn recover(&mut self) -> Result<(), Failure> {
        let wait = self.plan.params.wait;
        self.calm = true;
        let NetworkConditions { latency, jitter, .. } = self.plan.conditions;
        self.sim.network.conditions =
            NetworkConditions { latency, jitter, ..NetworkConditions::default() };
        if !self.plan.has_faults {
            return Ok(());
        }
        self.advance_time(wait * 2)?;
        for host in 0..self.plan.hosts {
            self.sim.world.hosts[host].clock.skew = 0;
            if self.sim.world.hosts[host].params != self.settings[host] {
                self.sim.on(host, |host, recorder| host.crash(recorder));
                self.sim.world.hosts[host].params = self.settings[host].clone();
                self.renew_node(host);
                self.tasks.retain(|_, &mut task| task != (host, Task::Restart));
                self.start(host);
            }
        }
        self.advance_time(wait * RECOVERY_WAITS)?;
        self.drain()?;
        self.excuse_failures()
    }

    /// Declares all that has happened so far to be a fault.
    fn excuse_failures(&mut self) -> Result<(), Failure> {
        let until = self.sim.world.now().0;
        self.sim.world.recorder.checker.record(0, Event::Fault { until });
        self.advance_time(Span(1))
    }

    /// Every open sender, and a new one, sends a message that must be `Done`.
    fn prove_progress(&mut self) -> Result<(), Failure> {
        self.new_sender(0);
        // A warm id learns that its address has another node only by losing a first flight to it.
        if self.nodes_changed {
            self.round()?;
            self.excuse_failures()?;
        }
        self.round()?;
        if self.plan.small_tables { self.excuse_failures() } else { Ok(()) }
    }

    fn round(&mut self) -> Result<(), Failure> {
        for host in 0..self.plan.hosts {
            self.sim.on(host, |host, _| {
                let open = host.senders.iter_mut().filter(|sender| !sender.closing);
                open.for_each(|sender| sender.backlog.push_back(MessageSpec::default()));
            });
        }
        self.drain()
    }

    fn drain(&mut self) -> Result<(), Failure> {
        for _ in 0..MAX_OUTCOME_WAITS {
            if self.sim.is_idle() {
                break;
            }
            self.advance_time(self.plan.params.wait)?;
        }
        Ok(())
    }

    fn schedule(&mut self, host: usize, task: Task) {
        let delay = if self.calm { self.plan.params.reply_time } else { self.random_delay() };
        self.schedule_at(self.sim.world.now() + delay, host, task);
    }

    /// Schedules the next step of a shutdown, or the restart that follows it.
    fn continue_shutdown(&mut self, host: usize) {
        if !self.sim.world.hosts[host].is_up() {
            return self.schedule(host, Task::Restart);
        }
        let max = self.plan.params.wait / pick(&mut self.rng, &[10, 100]);
        let gap = up_to(&mut self.rng, max);
        self.schedule_at(self.sim.world.now() + gap, host, Task::AdvanceShutdown);
    }

    fn schedule_at(&mut self, time: Time, host: usize, task: Task) {
        self.tasks_scheduled += 1;
        self.tasks.insert((time, self.tasks_scheduled), (host, task));
    }

    /// Lets time pass, and performs the tasks that fall due.
    fn advance_time(&mut self, span: Span) -> Result<(), Failure> {
        let end = self.sim.world.now() + span;
        loop {
            self.schedule_applications();
            let next = self.tasks.first_key_value().map_or(Time::NEVER, |(key, _)| key.0);
            if self.sim.step(next.min(end))? {
                continue;
            }
            let Some(entry) = self.tasks.first_entry().filter(|_| next <= end) else {
                return Ok(());
            };
            let (host, task) = entry.remove();
            self.perform(host, task);
        }
    }

    /// Schedules a task for each application that has something to do.
    fn schedule_applications(&mut self) {
        let Some(index) = self.sim.take_woken() else { return };
        let host = &self.sim.world.hosts[index];
        let listeners = host.listeners.iter().enumerate();
        let busy = listeners.filter(|(_, it)| it.has_unread() || it.unsettled() > 0);
        let stalled = host.senders.iter().enumerate().filter(|(_, it)| it.is_stalled());
        let wanted: Vec<_> = (busy.map(|(listener, _)| Task::Serve(listener)))
            .chain(stalled.map(|(sender, _)| Task::ReadOutcomes(sender)))
            .filter(|&task| !self.tasks.values().any(|&set| set == (index, task)))
            .collect();
        wanted.into_iter().for_each(|task| self.schedule(index, task));
        self.closing_when_idle.retain(|&(host, sender)| {
            let leaves = host == index && self.sim.world.hosts[host].senders[sender].is_idle();
            if leaves {
                self.sim.on(host, |host, _| host.senders[sender].closing = true);
            }
            !leaves
        });
    }

    fn perform(&mut self, host: usize, task: Task) {
        match task {
            // A crash has interrupted the shutdown.
            Task::AdvanceShutdown if self.sim.world.hosts[host].shutdown_stage.is_none() => {}
            Task::AdvanceShutdown => {
                let force = self.calm || one_in(&mut self.rng, 8);
                self.sim.on(host, |host, recorder| host.advance_shutdown(force, recorder));
                self.continue_shutdown(host);
            }
            Task::RestoreLimits => self.set_limits(host, &self.settings[host].clone()),
            Task::Restart => {
                self.sim.world.hosts[host].listeners_detached = self.rng.bool();
                self.start(host);
                self.schedule(host, Task::Reattach);
            }
            Task::Reattach => self.sim.on(host, |host, _| host.listeners_detached = false),
            Task::Listen(service) => self.add_listener(host, service),
            Task::KillListener(listener) => {
                self.sim.on(host, |host, recorder| host.kill_listener(listener, recorder));
            }
            Task::Serve(listener) => self.serve(host, listener),
            Task::ReadOutcomes(sender) => {
                let room = pick(&mut self.rng, &[1, 2, 50]);
                self.sim.on(host, |host, recorder| host.senders[sender].make_room(room, recorder));
            }
            Task::Resolve(sender) => {
                self.sim.on(host, |host, _| host.senders[sender].resolve(Lookup::Found));
            }
            Task::ResumeDisk => self.sim.on(host, |host, _| host.disk_stalled = false),
        }
    }

    /// A slow listener takes a few messages, and settles a few in any order.
    fn serve(&mut self, index: usize, listener: usize) {
        let rng = &mut self.rng;
        self.sim.on(index, |host, recorder| {
            let listener = &mut host.listeners[listener];
            for _ in 0..rng.u8(1..6) {
                listener.take(index, rng.usize(..4), recorder);
            }
            for _ in 0..rng.usize(..6).min(listener.unsettled()) {
                listener.settle(index, rng.usize(..listener.unsettled()), true, recorder);
            }
        });
    }
}
