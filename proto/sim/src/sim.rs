//! A world on a network, in virtual time.

use std::collections::BTreeMap;

use amo_proto::{Params, Span, Time};

use crate::checker::{Event, Limits};
use crate::network::{Network, NetworkConditions};
use crate::world::{Failure, Host, Listener, MessageSpec, Packet, Recorder, World};

/// How a host's daemon is scheduled.
#[derive(Clone, Copy, Debug, Default)]
pub struct Schedule {
    /// How long the daemon gathers events before it polls.
    pub lag: Span,
    /// The host does nothing until then, and its datagrams queue.
    pub paused_until: Time,
    due: Time,
}

/// Owns a world, its network and the packets in transit, and moves virtual time from one event to
/// the next. The scenarios and the seeded runs drive it.
pub struct Sim {
    /// The hosts and their record.
    pub world: World,
    /// The network between the hosts.
    pub network: Network,
    /// One schedule for each host.
    pub schedules: Vec<Schedule>,
    /// The buffer in which batches of datagrams are built. Its length limits a batch.
    pub buffer: Vec<u8>,
    /// How many more steps the run may take before it counts as spinning.
    pub steps_left: u64,
    /// The packets in transit, by time of arrival and then in the order of injection.
    in_transit: BTreeMap<(Time, u64), Packet>,
    injected: u64,
    woken: Option<usize>,
}

impl Sim {
    /// Starts a simulation in which every daemon that is up is due to run at once.
    pub fn new(world: World, network: Network) -> Self {
        let schedules = vec![Schedule::default(); world.hosts.len()];
        let (buffer, in_transit) = (vec![0; 1 << 14], BTreeMap::new());
        Self {
            world,
            network,
            schedules,
            buffer,
            steps_left: 10_000_000,
            in_transit,
            injected: 0,
            woken: None,
        }
    }

    /// Two daemons on a perfect network: host 0 for senders, and host 1 with a listener that
    /// settles automatically.
    pub fn pair(initiator: Params, responder: Params, latency: Span) -> Self {
        let mut world =
            World::new(vec![Host::new(0, initiator), Host::new(1, responder)], Limits::NONE);
        world.hosts[1].listeners.push(Listener::new(0, 1));
        world.hosts.iter_mut().for_each(|host| host.start(1, &mut world.recorder));
        Self::new(
            world,
            Network::new(NetworkConditions { latency, ..NetworkConditions::default() }, 0),
        )
    }

    /// Opens a sender on host 0 to the first service of host 1, and gives it `specs`.
    pub fn open(&mut self, specs: impl IntoIterator<Item = MessageSpec>) -> usize {
        let sender = self.world.add_sender(0, self.world.hosts[1].address, 0);
        self.on(0, |host, _| host.senders[sender].backlog.extend(specs));
        sender
    }

    /// Does something on a host, whose daemon will then notice.
    pub fn on<T>(&mut self, host: usize, act: impl FnOnce(&mut Host, &mut Recorder) -> T) -> T {
        self.schedule_poll(host);
        act(&mut self.world.hosts[host], &mut self.world.recorder)
    }

    fn schedule_poll(&mut self, host: usize) {
        let schedule = &mut self.schedules[host];
        schedule.due = schedule.due.min(self.world.now() + schedule.lag);
    }

    /// Stops a whole host until `until`.
    pub fn pause(&mut self, host: usize, until: Time) {
        let schedule = &mut self.schedules[host];
        schedule.paused_until = schedule.paused_until.max(until);
        self.on(host, |host, recorder| {
            recorder.note(host.index, format_args!("PAUSES for {}", until - recorder.now));
            for sender in &host.senders {
                recorder.record(Event::Stall { sender: sender.name, until: until.0 });
            }
        });
    }

    /// Makes a packet arrive at `time`.
    pub fn inject(&mut self, time: Time, packet: Packet) {
        self.injected += 1;
        self.in_transit.insert((time, self.injected), packet);
    }

    /// Does the next thing, if it is due by `limit`. Otherwise time moves to `limit`, unless that
    /// is never, and the result is `false`.
    pub fn step(&mut self, limit: Time) -> Result<bool, Failure> {
        let arrival = self.in_transit.first_key_value().map_or(Time::NEVER, |(key, _)| key.0);
        let wakes = self.schedules.iter().map(|it| it.due.max(it.paused_until)).zip(0..);
        let (wake, host) = wakes.min().expect("a world has hosts");
        let next = arrival.min(wake);
        if next > limit || next == Time::NEVER {
            if limit != Time::NEVER {
                self.world.recorder.now = self.world.now().max(limit);
            }
            return Ok(false);
        }
        self.steps_left =
            self.steps_left.checked_sub(1).ok_or(Failure::Defect("the run spins".into()))?;
        self.world.recorder.now = self.world.now().max(next);
        if arrival <= wake {
            self.arrive()
        } else {
            self.wake(host)?
        }
        Ok(true)
    }

    fn arrive(&mut self) {
        let Some((_, packet)) = self.in_transit.pop_first() else { return };
        let Some(host) = self.world.host_at(packet.to) else { return };
        let paused_until = self.schedules[host].paused_until;
        if paused_until > self.world.now() {
            self.inject(paused_until, packet);
        } else if self.network.passes(&packet, host, self.world.now()) {
            self.world.receive(host, &packet);
            self.schedule_poll(host);
        }
    }

    fn wake(&mut self, host: usize) -> Result<(), Failure> {
        self.world.run(host, &mut self.buffer)?;
        self.woken = Some(host);
        self.schedules[host].due = self.world.hosts[host].next_deadline();
        let mut outbound = std::mem::take(&mut self.world.outbound);
        for mut packet in outbound.drain(..) {
            for time in
                self.network.carry(&mut packet, &mut self.world.recorder).into_iter().flatten()
            {
                self.inject(time, packet.clone());
            }
        }
        self.world.outbound = outbound;
        Ok(())
    }

    /// The host whose daemon ran last. Each run is reported once.
    pub(crate) fn take_woken(&mut self) -> Option<usize> {
        self.woken.take()
    }

    /// Lets `span` pass.
    pub fn run_for(&mut self, span: Span) -> Result<(), Failure> {
        let limit = self.world.now() + span;
        while self.step(limit)? {}
        Ok(())
    }

    /// Runs until every message has its outcome, or nothing is left to happen. Returns how long
    /// that took.
    pub fn run_until_idle(&mut self) -> Result<Span, Failure> {
        let start = self.world.now();
        while !self.is_idle() && self.step(Time::NEVER)? {}
        Ok(self.world.now() - start)
    }

    /// Whether every message has its outcome.
    pub fn is_idle(&self) -> bool {
        self.world.hosts.iter().flat_map(|host| &host.senders).all(|sender| sender.is_idle())
    }

    /// Closes every sender, runs until no timer is left, and judges the whole history.
    pub fn finish(&mut self) -> Result<(), Failure> {
        for host in 0..self.world.hosts.len() {
            self.on(host, |host, _| host.senders.iter_mut().for_each(|it| it.closing = true));
        }
        while self.step(Time::NEVER)? {}
        for host in &self.world.hosts {
            self.world.recorder.record(Event::Residue { pieces: host.residue() });
        }
        self.judge()
    }

    /// Judges the history so far as a whole one.
    pub fn judge(&self) -> Result<(), Failure> {
        let violations = self.world.recorder.checker.finish();
        violations.first().map_or(Ok(()), |&first| Err(Failure::Promise(first)))
    }
}
