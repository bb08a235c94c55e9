//! One run: a storm of random steps and faults, and then a calm in which all must come right.

use std::cell::RefCell;
use std::rc::Rc;

use amo_proto::durable::{Holder, Limits, MIN_MESSAGE};
use amo_proto::{Span, Time};
use fastrand::Rng;

use super::Tally;
use super::disk::{Blow, Files, Fuse, Shared, SimDisk};
use super::host::{self, Daemon, Outputs, excuse};
use super::judge::{Judge, Judgement};
use super::listener::{Channels, Listener};
use super::network::Network;
use super::writer::Writer;

const STORM: u32 = 400;
const CALM: u32 = 40_000;

/// What an operator does to a store, once, while its daemon is down.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mishap {
    WipeSender,
    WipeReceiver,
    RollBackSender,
}

struct Host {
    files: Shared<Files>,
    daemon: Option<Daemon>,
}

pub(super) struct World {
    random: Rng,
    fuse: Shared<Fuse>,
    limits: Limits,
    now: Time,
    /// The first sends and the last receives. They may be one.
    hosts: Vec<Host>,
    network: Network,
    writers: Vec<Writer>,
    listeners: Vec<Listener>,
    channels: Channels,
    ring: usize,
    /// For ids of listeners and attachments.
    serial: u64,
    /// The chances that a listener asks for redelivery, dies or drops a message, and of any other
    /// small trouble.
    redelivery: f64,
    mortality: f64,
    trouble: f64,
    mishap: Option<(u32, Mishap)>,
    judge: Judge,
    tally: Tally,
}

impl World {
    pub(super) fn new(seed: u64, cut: Option<(u64, Blow)>, limits: &Limits) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut pick = |choices: &[f64]| choices[random.usize(..choices.len())];
        let risks =
            [Blow::PowerCut, Blow::Kill, Blow::DiskError].map(|it| (it, pick(&[0.0, 0.005, 0.03])));
        let (redelivery, mortality, trouble) =
            (pick(&[0.0, 0.5, 1.0]), pick(&[0.0, 0.0, 0.03]), pick(&[0.0, 0.05]));
        let mut limits = Limits {
            max_message: pick(&[MIN_MESSAGE as f64, 1e6]) as usize,
            lot: pick(&[100.0, 600.0, 5000.0]) as usize,
            window: pick(&[200.0, 2000.0, 1e6]) as usize,
            stored_per_user: pick(&[800.0, 3000.0, 1e9]) as u64,
            ..limits.clone()
        };
        let host = |blocks| Host { files: Rc::new(RefCell::new(Files::new(blocks))), daemon: None };
        let hosts: Vec<_> =
            (0..random.usize(1..5).min(2)).map(|_| host(random.usize(1..8))).collect();
        let mishap =
            random.choice([Mishap::WipeSender, Mishap::WipeReceiver, Mishap::RollBackSender]);
        let mishap = mishap.filter(|_| hosts.len() == 2 && random.u8(..4) == 0);
        if mishap.is_some() {
            // Or a stream that waits for an operator would keep the other at the quota.
            limits.stored_per_user = u64::MAX;
        }
        let fuse = Fuse { random: random.fork(), steps: 0, cut, risks, blown: None };
        let mut judge = Judge::default();
        judge.all_redeliver = redelivery == 1.0;
        Self {
            fuse: Rc::new(RefCell::new(fuse)),
            limits,
            now: Time(0),
            hosts,
            network: Network::default(),
            writers: (0..random.u8(1..3))
                .map(|index| Writer::new(index, random.u64(3..30)))
                .collect(),
            listeners: Vec::new(),
            channels: Channels::new(),
            ring: random.usize(1..9),
            serial: 0,
            redelivery,
            mortality,
            trouble,
            mishap: mishap.map(|mishap| (random.u32(50..STORM), mishap)),
            judge,
            tally: Tally::new(),
            random,
        }
    }

    /// Returns how many steps the storm had.
    pub(super) fn run(mut self, tally: &mut Tally) -> Result<u64, String> {
        let mut backup = self.hosts[0].files.borrow().clone();
        for moment in 0..STORM {
            match self.mishap {
                Some((at, _)) if moment == at / 2 => backup = self.hosts[0].files.borrow().clone(),
                Some((at, mishap)) if moment == at => self.suffer(mishap, &backup),
                _ => self.disturb(),
            }
            self.step()?;
        }
        let steps = self.fuse.borrow().steps;
        self.calm()?;
        self.tally.into_iter().for_each(|(name, count)| *tally.entry(name).or_default() += count);
        Ok(steps)
    }

    fn count(&mut self, name: &'static str) {
        *self.tally.entry(name).or_default() += 1;
    }

    fn calm(&mut self) -> Judgement {
        (self.mortality, self.fuse.borrow_mut().cut) = (0.0, None);
        self.fuse.borrow_mut().risks.iter_mut().for_each(|(_, risk)| *risk = 0.0);
        self.hosts.iter().for_each(|host| host.files.borrow_mut().is_full = false);
        let may_break = self.mishap.is_some();
        let is_over = |writer: &Writer| writer.is_done() || may_break && writer.broken.is_some();
        let has_ended = |this: &Self| this.writers.iter().all(is_over) && this.is_clean();
        for _ in 0..CALM {
            if has_ended(self) {
                let is_broken = self.writers.iter().any(|writer| writer.broken.is_some());
                self.count(if is_broken {
                    "runs that reported a lost store"
                } else {
                    "runs that delivered all"
                });
                return Ok(());
            }
            self.step()?;
        }
        let broken = self.writers.iter().find_map(|writer| writer.broken.clone());
        let daemons = self.hosts.iter().filter_map(|host| host.daemon.as_ref());
        let outgoing: Vec<_> = daemons.clone().flat_map(|it| it.outbox.report()).collect();
        let incoming: Vec<_> = daemons.flat_map(|it| it.inbox.report()).collect();
        let stuck = "a message has no outcome, or its space is not freed";
        Err(broken
            .unwrap_or_else(|| format!("{stuck}: {outgoing:?} {incoming:?} {:?}", self.limits)))
    }

    /// Whether what has been settled and forgotten takes no room.
    fn is_clean(&self) -> bool {
        self.mishap.is_some()
            || self.hosts[0].daemon.as_ref().is_some_and(|it| it.outbox.bytes() == 0)
    }

    fn suffer(&mut self, mishap: Mishap, backup: &Files) {
        let host = usize::from(mishap == Mishap::WipeReceiver);
        self.strike(host, Blow::Kill);
        match mishap {
            Mishap::RollBackSender if !backup.table.is_empty() => {
                *self.hosts[0].files.borrow_mut() = backup.clone()
            }
            _ => self.hosts[host].files.borrow_mut().wipe(),
        }
        if host == 0 {
            self.writers.iter_mut().for_each(|it| it.lose_memory(mishap == Mishap::RollBackSender));
        }
    }

    fn disturb(&mut self) {
        if self.random.f64() < self.mortality && !self.listeners.is_empty() {
            self.end_listener();
        }
        if self.random.f64() < self.trouble {
            let (host, writer) =
                (self.random.usize(..self.hosts.len()), self.random.usize(..self.writers.len()));
            match self.random.u8(..6) {
                0 => self.writers[writer].restart(),
                1 => self.listeners.iter_mut().take(1).for_each(|it| it.detach(&mut self.channels)),
                2 => self.hosts[host].files.borrow_mut().is_full = self.random.u8(..3) == 0,
                _ => self.network.spoil(&mut self.random),
            }
        }
    }

    fn end_listener(&mut self) {
        let mut listener = self.listeners.remove(self.random.usize(..self.listeners.len()));
        listener.detach(&mut self.channels);
        self.judge.died(listener.holder.id);
        self.count("listeners ended");
    }

    fn strike(&mut self, host: usize, blow: Blow) {
        self.hosts[host].daemon = None;
        let is_cut = blow == Blow::PowerCut;
        self.count(if is_cut { "power cuts" } else { "daemons killed" });
        if is_cut && self.hosts[host].files.borrow_mut().cut_power(&mut self.random) {
            self.count("power cuts with a write unsynced");
        }
        if host == 0 {
            self.network.sender_died();
            self.writers
                .iter_mut()
                .for_each(|it| if is_cut { it.restart() } else { it.is_open = false });
        }
        if host + 1 == self.hosts.len() {
            self.network.receiver_died();
            self.judge.has_receiver_died = true;
            self.channels.values_mut().for_each(|channel| channel.has_daemon = false);
            while is_cut && !self.listeners.is_empty() {
                self.end_listener();
            }
        }
    }

    fn step(&mut self) -> Judgement {
        self.now = self.now + Span::micros(self.random.u64(..8000));
        self.serial += 1;
        if self.random.bool() {
            let host = self.random.usize(..self.hosts.len());
            self.turn(host)?;
            let blown = self.fuse.borrow_mut().blown.take();
            blown.into_iter().for_each(|blow| self.strike(host, blow));
            return Ok(());
        }
        let key = self.hosts.last().and_then(|host| host.daemon.as_ref()).map(|_| self.serial);
        match self.listeners.get_mut(self.random.usize(..8) / 7) {
            Some(it) => {
                it.step(&mut self.random, &mut self.channels, key, self.mortality, &mut self.judge)?
            }
            None => {
                let redelivers = self.random.f64() < self.redelivery;
                self.listeners.push(Listener::new(Holder { user: 7, id: self.serial, redelivers }));
            }
        }
        Ok(())
    }

    fn turn(&mut self, host: usize) -> Judgement {
        let Some(mut daemon) = self.hosts[host].daemon.take() else {
            let disk = SimDisk { files: self.hosts[host].files.clone(), fuse: self.fuse.clone() };
            let random = [(); 3].map(|()| self.random.u64(..));
            self.hosts[host].daemon =
                excuse(Daemon::open(disk, self.limits.clone(), host as u64, random))?;
            return Ok(());
        };
        (daemon.cx.now, daemon.inbox.lookahead) = (self.now, Span::millis(100));
        let (sends, receives) = (host == 0, host + 1 == self.hosts.len());
        if self.fuse.borrow_mut().survives() {
            sends.then(|| self.read_as_sender(&mut daemon)).transpose()?;
            receives.then(|| self.read_as_receiver(&mut daemon)).transpose()?;
            match excuse(daemon.commit())? {
                Some(_) => self.speak(&mut daemon, sends, receives)?,
                None => self.count("commits cut short"),
            }
        }
        self.hosts[host].daemon = Some(daemon);
        Ok(())
    }

    fn read_as_sender(&mut self, daemon: &mut Daemon) -> Judgement {
        while self.random.u8(..8) > 0
            && let Some((stream, result)) = self.network.result()
        {
            excuse(daemon.outbox.answered(
                &mut daemon.cx,
                stream,
                result.as_deref().map_err(|it| *it),
            ))?;
        }
        let (random, judge) = (&mut self.random, &mut self.judge);
        self.writers.iter_mut().try_for_each(|it| {
            if random.u8(..3) == 0 { it.write(daemon, random, judge) } else { Ok(()) }
        })
    }

    fn read_as_receiver(&mut self, daemon: &mut Daemon) -> Judgement {
        self.channels.retain(|_, channel| channel.has_daemon || channel.has_listener);
        for (&key, channel) in self.channels.iter_mut().filter(|(_, channel)| channel.has_daemon) {
            host::serve(daemon, key, channel, self.random.usize(..12));
        }
        for holder in daemon.inbox.absentees() {
            if self.listeners.iter().all(|listener| listener.holder != holder) && self.random.bool()
            {
                daemon.inbox.gone(&mut daemon.cx, holder);
            }
        }
        while let Some((ticket, request)) = self.network.deliver(&mut self.random) {
            excuse(daemon.inbox.request(&mut daemon.cx, (ticket, None), &request))?;
        }
        Ok(())
    }

    fn speak(&mut self, daemon: &mut Daemon, sends: bool, receives: bool) -> Judgement {
        let Self { fuse, network, channels, ring, .. } = self;
        let mut outputs = Outputs { fuse, network, channels, ring: *ring, blocked: Vec::new() };
        excuse(daemon.emit(&mut outputs))?;
        outputs.blocked.into_iter().for_each(|stream| daemon.outbox.wake(stream));
        for channel in channels.values_mut().filter(|channel| receives && channel.has_daemon) {
            if fuse.borrow_mut().survives() {
                host::release(channel, &mut self.judge);
            }
        }
        for writer in self.writers.iter_mut().filter(|_| sends && fuse.borrow_mut().survives()) {
            writer.read(daemon, &mut self.random, &mut self.judge)?;
        }
        Ok(())
    }
}
