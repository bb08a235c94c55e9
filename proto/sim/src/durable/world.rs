//! One run: a phase of random steps and faults, and then a phase without faults, in which every
//! stream must finish.

use std::cell::RefCell;
use std::rc::Rc;

use amo_proto::durable::{Limits, ListenerIdentity, MIN_MESSAGE};
use amo_proto::{Span, Time};
use fastrand::Rng;

use super::checker::{CheckResult, Checker};
use super::disk::{Files, SimDisk};
use super::faults::{Fault, FaultInjector, ScheduledFault};
use super::host::{self, Daemon, Outputs, allow_io_error};
use super::listener::{Channels, Listener};
use super::network::Network;
use super::writer::Writer;
use super::{Shared, Tally};

/// How many steps of the world have faults, and the most that may follow before all is finished.
const FAULTY_STEPS: u32 = 400;
const MAX_QUIET_STEPS: u32 = 40_000;

/// What an operator does to a store, once, while its daemon is down.
#[derive(Clone, Copy, PartialEq, Eq)]
enum StoreLoss {
    WipeSender,
    WipeReceiver,
    RollBackSender,
}

struct Host {
    files: Shared<Files>,
    daemon: Option<Daemon>,
}

/// Owns all the hosts, programs and calls of one run, and steps them in a random order.
pub(super) struct World {
    random: Rng,
    injector: Shared<FaultInjector>,
    limits: Limits,
    now: Time,
    /// The first host sends and the last receives. They may be the same host.
    hosts: Vec<Host>,
    network: Network,
    writers: Vec<Writer>,
    listeners: Vec<Listener>,
    channels: Channels,
    ring_capacity: usize,
    /// The source of ids for listeners and attachments.
    next_id: u64,
    /// The chance that a new listener asks for redelivery.
    redelivery_rate: f64,
    /// The chance that a listener dies at a step, and that it drops a message.
    listener_fault_rate: f64,
    /// The chance of a writer's restart, a cut-off listener, a full disk or a failed call.
    minor_fault_rate: f64,
    store_loss: Option<(u32, StoreLoss)>,
    checker: Checker,
    tally: Tally,
}

impl World {
    pub(super) fn new(seed: u64, scheduled: Option<ScheduledFault>, limits: &Limits) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut pick = |choices: &[f64]| choices[random.usize(..choices.len())];
        let rates = Fault::ALL.map(|_| pick(&[0.0, 0.005, 0.03]));
        let (redelivery_rate, listener_fault_rate, minor_fault_rate) =
            (pick(&[0.0, 0.5, 1.0]), pick(&[0.0, 0.0, 0.03]), pick(&[0.0, 0.05]));
        let mut limits = Limits {
            max_message: pick(&[MIN_MESSAGE as f64, 1e6]) as usize,
            batch_bytes: pick(&[100.0, 600.0, 5000.0]) as usize,
            window: pick(&[200.0, 2000.0, 1e6]) as usize,
            stored_per_user: pick(&[800.0, 3000.0, 1e9]) as u64,
            ..limits.clone()
        };
        let host = |blocks| Host { files: Rc::new(RefCell::new(Files::new(blocks))), daemon: None };
        let hosts: Vec<_> =
            (0..random.usize(1..5).min(2)).map(|_| host(random.usize(1..8))).collect();
        let store_loss = random.choice([
            StoreLoss::WipeSender,
            StoreLoss::WipeReceiver,
            StoreLoss::RollBackSender,
        ]);
        let store_loss = store_loss.filter(|_| hosts.len() == 2 && random.u8(..4) == 0);
        if store_loss.is_some() {
            // Otherwise a stream that waits for an operator would keep the other at the quota.
            limits.stored_per_user = u64::MAX;
        }
        let injector = FaultInjector::new(random.fork(), scheduled, rates);
        let checker = Checker::new(redelivery_rate == 1.0);
        Self {
            injector: Rc::new(RefCell::new(injector)),
            limits,
            now: Time(0),
            hosts,
            network: Network::default(),
            writers: (0..random.u8(1..3))
                .map(|index| Writer::new(index, random.u64(3..30)))
                .collect(),
            listeners: Vec::new(),
            channels: Channels::new(),
            ring_capacity: random.usize(1..9),
            next_id: 0,
            redelivery_rate,
            listener_fault_rate,
            minor_fault_rate,
            store_loss: store_loss.map(|store_loss| (random.u32(50..FAULTY_STEPS), store_loss)),
            checker,
            tally: Tally::new(),
            random,
        }
    }

    /// Returns how many steps the fault injector counted while faults were on.
    pub(super) fn run(mut self, tally: &mut Tally) -> Result<u64, String> {
        let mut backup = self.hosts[0].files.borrow().clone();
        for step in 0..FAULTY_STEPS {
            match self.store_loss {
                Some((at, _)) if step == at / 2 => backup = self.hosts[0].files.borrow().clone(),
                Some((at, store_loss)) if step == at => self.lose_store(store_loss, &backup),
                _ => self.inject_minor_faults(),
            }
            self.step()?;
        }
        let steps = self.injector.borrow().steps();
        self.run_without_faults()?;
        self.tally.into_iter().for_each(|(name, count)| *tally.entry(name).or_default() += count);
        Ok(steps)
    }

    fn count(&mut self, name: &'static str) {
        *self.tally.entry(name).or_default() += 1;
    }

    fn run_without_faults(&mut self) -> CheckResult {
        self.listener_fault_rate = 0.0;
        self.injector.borrow_mut().disable();
        self.hosts.iter().for_each(|host| host.files.borrow_mut().set_full(false));
        let may_break = self.store_loss.is_some();
        let is_over = |writer: &Writer| writer.is_done() || may_break && writer.broken().is_some();
        let has_ended = |this: &Self| this.writers.iter().all(is_over) && this.is_clean();
        for _ in 0..MAX_QUIET_STEPS {
            if has_ended(self) {
                let is_broken = self.writers.iter().any(|writer| writer.broken().is_some());
                self.count(if is_broken {
                    "runs that reported a lost store"
                } else {
                    "runs that delivered all"
                });
                return Ok(());
            }
            self.step()?;
        }
        let broken = self.writers.iter().find_map(Writer::broken).map(String::from);
        let daemons = self.hosts.iter().filter_map(|host| host.daemon.as_ref());
        let outgoing: Vec<_> = daemons.clone().flat_map(|it| it.outbox.report()).collect();
        let incoming: Vec<_> = daemons.flat_map(|it| it.inbox.report()).collect();
        let stuck = "a message has no outcome, or its space is not freed";
        Err(broken
            .unwrap_or_else(|| format!("{stuck}: {outgoing:?} {incoming:?} {:?}", self.limits)))
    }

    /// Whether what has been settled and forgotten takes no room.
    fn is_clean(&self) -> bool {
        self.store_loss.is_some()
            || self.hosts[0].daemon.as_ref().is_some_and(|it| it.outbox.bytes() == 0)
    }

    fn lose_store(&mut self, store_loss: StoreLoss, backup: &Files) {
        let host = usize::from(store_loss == StoreLoss::WipeReceiver);
        self.crash(host, Fault::Kill);
        match store_loss {
            StoreLoss::RollBackSender if backup.has_store() => {
                *self.hosts[0].files.borrow_mut() = backup.clone()
            }
            _ => self.hosts[host].files.borrow_mut().wipe(),
        }
        if host == 0 {
            self.writers
                .iter_mut()
                .for_each(|it| it.lose_memory(store_loss == StoreLoss::RollBackSender));
        }
    }

    fn inject_minor_faults(&mut self) {
        if self.random.f64() < self.listener_fault_rate && !self.listeners.is_empty() {
            self.end_listener();
        }
        if self.random.f64() < self.minor_fault_rate {
            let (host, writer) =
                (self.random.usize(..self.hosts.len()), self.random.usize(..self.writers.len()));
            match self.random.u8(..6) {
                0 => self.writers[writer].restart(),
                1 => self.listeners.iter_mut().take(1).for_each(|it| it.detach(&mut self.channels)),
                2 => self.hosts[host].files.borrow_mut().set_full(self.random.u8(..3) == 0),
                _ => self.network.fail_call(&mut self.random),
            }
        }
    }

    fn end_listener(&mut self) {
        let mut listener = self.listeners.remove(self.random.usize(..self.listeners.len()));
        listener.detach(&mut self.channels);
        self.checker.on_listener_died(listener.identity().id);
        self.count("listeners ended");
    }

    fn crash(&mut self, host: usize, fault: Fault) {
        self.hosts[host].daemon = None;
        let is_power_cut = fault == Fault::PowerCut;
        self.count(if is_power_cut { "power cuts" } else { "daemons killed" });
        if is_power_cut && self.hosts[host].files.borrow_mut().cut_power(&mut self.random) {
            self.count("power cuts with a write unsynced");
        }
        if host == 0 {
            self.network.sender_died();
            self.writers
                .iter_mut()
                .for_each(|it| if is_power_cut { it.restart() } else { it.on_daemon_died() });
        }
        if host + 1 == self.hosts.len() {
            self.network.receiver_died();
            self.checker.on_receiver_died();
            self.channels.values_mut().for_each(|channel| channel.has_daemon = false);
            while is_power_cut && !self.listeners.is_empty() {
                self.end_listener();
            }
        }
    }

    fn step(&mut self) -> CheckResult {
        self.now = self.now + Span::micros(self.random.u64(..8000));
        self.next_id += 1;
        if self.random.bool() {
            let host = self.random.usize(..self.hosts.len());
            self.turn(host)?;
            let crash = self.injector.borrow_mut().take_crash();
            crash.into_iter().for_each(|fault| self.crash(host, fault));
            return Ok(());
        }
        let key = self.hosts.last().and_then(|host| host.daemon.as_ref()).map(|_| self.next_id);
        match self.listeners.get_mut(self.random.usize(..8) / 7) {
            Some(it) => it.step(
                &mut self.random,
                &mut self.channels,
                key,
                self.listener_fault_rate,
                &mut self.checker,
            )?,
            None => {
                let redelivers = self.random.f64() < self.redelivery_rate;
                self.listeners.push(Listener::new(ListenerIdentity {
                    user: 7,
                    id: self.next_id,
                    redelivers,
                }));
            }
        }
        Ok(())
    }

    fn turn(&mut self, host: usize) -> CheckResult {
        let Some(mut daemon) = self.hosts[host].daemon.take() else {
            let disk = SimDisk::new(self.hosts[host].files.clone(), self.injector.clone());
            let random = [(); 3].map(|()| self.random.u64(..));
            self.hosts[host].daemon =
                allow_io_error(Daemon::open(disk, self.limits.clone(), host as u64, random))?;
            return Ok(());
        };
        daemon.cx.now = self.now;
        daemon.inbox.set_lookahead(Span::millis(100));
        let (sends, receives) = (host == 0, host + 1 == self.hosts.len());
        if self.injector.borrow_mut().survives() {
            sends.then(|| self.read_as_sender(&mut daemon)).transpose()?;
            receives.then(|| self.read_as_receiver(&mut daemon)).transpose()?;
            match allow_io_error(daemon.commit())? {
                Some(_) => self.emit(&mut daemon, sends, receives)?,
                None => self.count("commits cut short"),
            }
        }
        self.hosts[host].daemon = Some(daemon);
        Ok(())
    }

    fn read_as_sender(&mut self, daemon: &mut Daemon) -> CheckResult {
        while self.random.u8(..8) > 0
            && let Some((stream, result)) = self.network.result()
        {
            allow_io_error(daemon.outbox.on_response(
                &mut daemon.cx,
                stream,
                result.as_deref().map_err(|it| *it),
            ))?;
        }
        let (random, checker) = (&mut self.random, &mut self.checker);
        self.writers.iter_mut().try_for_each(|it| {
            if random.u8(..3) == 0 { it.write(daemon, random, checker) } else { Ok(()) }
        })
    }

    fn read_as_receiver(&mut self, daemon: &mut Daemon) -> CheckResult {
        self.channels.retain(|_, channel| channel.has_daemon || channel.has_listener);
        for (&key, channel) in self.channels.iter_mut().filter(|(_, channel)| channel.has_daemon) {
            host::serve(daemon, key, channel, self.random.usize(..12));
        }
        for identity in daemon.inbox.absent_holders() {
            if self.listeners.iter().all(|listener| listener.identity() != identity)
                && self.random.bool()
            {
                daemon.inbox.on_listener_gone(&mut daemon.cx, identity);
            }
        }
        while let Some((call, request)) = self.network.deliver(&mut self.random) {
            allow_io_error(daemon.inbox.on_request(&mut daemon.cx, call, None, &request))?;
        }
        Ok(())
    }

    fn emit(&mut self, daemon: &mut Daemon, sends: bool, receives: bool) -> CheckResult {
        let Self { injector, network, channels, ring_capacity, .. } = self;
        let mut outputs = Outputs {
            injector,
            network,
            channels,
            ring_capacity: *ring_capacity,
            blocked: Vec::new(),
        };
        allow_io_error(daemon.emit(&mut outputs))?;
        outputs.blocked.into_iter().for_each(|stream| daemon.outbox.wake(stream));
        for channel in channels.values_mut().filter(|channel| receives && channel.has_daemon) {
            if injector.borrow_mut().survives() {
                host::release(channel, &mut self.checker);
            }
        }
        for writer in self.writers.iter_mut().filter(|_| sends && injector.borrow_mut().survives())
        {
            writer.read(daemon, &mut self.random, &mut self.checker)?;
        }
        Ok(())
    }
}
