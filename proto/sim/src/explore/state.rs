//! One state of an exploration, and the steps from it.

use std::hash::{BuildHasher, Hash, Hasher};

use amo_proto::Span;

use super::{Budget, Scope, Start};
use crate::checker::{Event, Limits, MessageId, Outcome};
use crate::world::{Failure, Host, Listener, MessageSpec, Packet, TraceEntry, World};

const INITIATOR: usize = 0;
const RESPONDER: usize = 1;
const OTHER_NODE: usize = 2;

/// One step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Send,
    /// The sender closes, and another takes its place.
    Reopen,
    /// The packet at this index arrives.
    Deliver(usize),
    /// The packet at this index arrives, and stays in transit too.
    Copy(usize),
    Tick,
    /// More than the initiator's wait passes.
    Sleep,
    /// The host's daemon dies and starts again.
    Crash(usize),
    /// The responder's address passes to another node, or back.
    Move,
    /// The initiator's wall clock leaps ahead, or back.
    Step,
}

/// Owns a world, its packets in transit and what is left of its budget. The model checker clones it
/// for each action, and compares states by their fingerprints.
#[derive(Clone)]
pub struct State {
    world: World,
    /// Sorted, so that the order of sending does not tell two states apart.
    in_transit: Vec<Packet>,
    left: Budget,
    failure: Option<Failure>,
    fingerprint: u64,
}

impl State {
    pub(super) fn new(scope: &Scope, trace: bool) -> Self {
        let count = if scope.budget.moves > 0 { 3 } else { 2 };
        let hosts = (0..count).map(|index| Host::new(index, scope.params.clone())).collect();
        let mut world = World::new(hosts, Limits::NONE);
        (world.recorder.tally, world.recorder.trace) = (None, trace.then(Vec::new));
        world.monitor.take_if(|_| !scope.invariants);
        for host in &mut world.hosts {
            host.listeners
                .extend((host.index != INITIATOR).then(|| Listener::new(0, host.index as u64)));
            host.start(1, &mut world.recorder);
        }
        world.add_sender(INITIATOR, world.hosts[RESPONDER].address, 0);
        let left = scope.budget;
        let mut this = Self { world, in_transit: Vec::new(), left, failure: None, fingerprint: 0 };
        this.reach_start(scope);
        this.seal()
    }

    /// Brings the world to the scope's start, over a perfect network.
    fn reach_start(&mut self, scope: &Scope) {
        if scope.start == Start::Cold {
            return;
        }
        self.submit(scope, 1);
        let request = self.in_transit[0].clone();
        self.flush(scope);
        if scope.start == Start::Warm {
            self.reopen(scope);
            self.flush(scope);
            self.in_transit.push(request);
        } else {
            self.world.hosts[RESPONDER].listeners[0].auto_settle = false;
            let messages = std::mem::take(&mut self.left.messages);
            self.submit(scope, messages);
        }
    }

    fn flush(&mut self, scope: &Scope) {
        for _ in 0..4 {
            while !self.in_transit.is_empty() {
                let packet = self.in_transit.remove(0);
                self.deliver(scope, &packet);
            }
            self.advance_time(scope, scope.tick);
        }
    }

    pub(super) fn actions(&self, scope: &Scope, actions: &mut Vec<Action>) {
        if self.failure.is_some() {
            return;
        }
        let left = self.left;
        let is_idle = self.world.hosts[INITIATOR].senders.iter().all(|sender| sender.is_idle());
        let has_sent = left.messages < scope.budget.messages;
        let allowed = [
            (left.messages > 0, Action::Send),
            (left.reopens > 0 && left.messages > 0 && has_sent && is_idle, Action::Reopen),
            (left.ticks > 0, Action::Tick),
            (left.sleeps > 0, Action::Sleep),
            (left.initiator_crashes > 0, Action::Crash(INITIATOR)),
            (left.responder_crashes > 0, Action::Crash(RESPONDER)),
            (left.moves > 0, Action::Move),
            (left.steps > 0, Action::Step),
        ];
        actions.extend(allowed.into_iter().filter_map(|(may, action)| may.then_some(action)));
        let indexes = 0..self.in_transit.len();
        actions.extend(indexes.clone().map(Action::Deliver));
        actions.extend(indexes.filter(|_| left.copies > 0).map(Action::Copy));
    }

    pub(super) fn after(mut self, scope: &Scope, action: Action) -> Self {
        *self.left.remaining(action) -= u8::from(!matches!(action, Action::Deliver(_)));
        if matches!(action, Action::Sleep | Action::Crash(_) | Action::Move | Action::Step) {
            self.world.recorder.record(Event::Fault { until: u64::MAX });
        }
        match action {
            Action::Send => self.submit(scope, 1),
            Action::Reopen => self.reopen(scope),
            Action::Deliver(index) => {
                let packet = self.in_transit.remove(index);
                self.deliver(scope, &packet);
            }
            Action::Copy(index) => self.deliver(scope, &self.in_transit[index].clone()),
            Action::Tick => self.advance_time(scope, scope.tick),
            Action::Sleep => self.advance_time(scope, scope.params.wait * 3 / 2),
            Action::Crash(host) => self.restart(scope, host),
            Action::Step => {
                let clock = &mut self.world.hosts[INITIATOR].clock;
                clock.skew = Span::secs(60).0 as i64 - clock.skew;
                let seconds = clock.skew / 1_000_000_000;
                self.world
                    .recorder
                    .note(INITIATOR, format_args!("wall clock is set {seconds} s off"));
            }
            Action::Move => self.world.swap_addresses(RESPONDER, OTHER_NODE),
        }
        self.seal()
    }

    fn restart(&mut self, scope: &Scope, index: usize) {
        let host = &mut self.world.hosts[index];
        host.crash(&mut self.world.recorder);
        if index == RESPONDER && host.params.admission != scope.restarts_as {
            host.params.admission = scope.restarts_as;
            if scope.renews_node {
                host.renew_node();
            }
        }
        host.start(1, &mut self.world.recorder);
        self.run(scope, index);
    }

    fn submit(&mut self, scope: &Scope, messages: u8) {
        let sender = self.world.hosts[INITIATOR].senders.last_mut().expect("there is one");
        let spec = MessageSpec { len: scope.message_len, ..MessageSpec::default() };
        sender.backlog.extend((0..messages).map(|_| spec));
        self.run(scope, INITIATOR);
    }

    fn reopen(&mut self, scope: &Scope) {
        let sender = self.world.hosts[INITIATOR].senders.last_mut().expect("there is one");
        sender.closing = true;
        let to = sender.to;
        self.world.add_sender(INITIATOR, to, 0);
        self.run(scope, INITIATOR);
    }

    fn deliver(&mut self, scope: &Scope, packet: &Packet) {
        let host = self.world.host_at(packet.to).expect("addresses are only swapped");
        self.world.receive(host, packet);
        self.run(scope, host);
    }

    fn advance_time(&mut self, scope: &Scope, span: Span) {
        let now = self.world.now() + span;
        self.world.recorder.now = now;
        let lifetime = scope.params.packet_lifetime;
        self.in_transit.retain(|packet| !scope.packets_expire || now - packet.sent < lifetime);
        (0..self.world.hosts.len()).for_each(|host| self.run(scope, host));
    }

    fn run(&mut self, scope: &Scope, host: usize) {
        let result = self.world.run(host, &mut [0; 2048]);
        self.failure = self.failure.take().or(result.err());
        for listener in &mut self.world.hosts[host].listeners {
            while listener.has_unread() {
                listener.take(host, 0, &mut self.world.recorder);
            }
        }
        for packet in self.world.outbound.drain(..) {
            // Equal packets are kept as one, so the arrival of both counts as a copy.
            if scope.budget.copies > 0 {
                self.in_transit.retain(|old| (old.to, &old.bytes) != (packet.to, &packet.bytes));
            }
            self.in_transit.push(packet);
        }
    }

    /// Judges the history, and takes the fingerprint.
    fn seal(mut self) -> Self {
        let broken = self.world.recorder.checker.safety().first().copied().map(Failure::Promise);
        self.failure = self.failure.or(broken);
        self.in_transit.sort_by(|a, b| (a.to, &a.bytes, a.sent).cmp(&(b.to, &b.bytes, b.sent)));
        let mut hasher = foldhash::quality::FixedState::with_seed(0).build_hasher();
        (&self.world.hosts, self.world.now(), self.left, self.failure.is_some()).hash(&mut hasher);
        for packet in &self.in_transit {
            (packet.from, packet.to, packet.sent, &packet.bytes).hash(&mut hasher);
        }
        self.world.recorder.checker.hash_facts(&mut hasher);
        self.fingerprint = hasher.finish();
        self
    }

    /// Whether the last message is `Done` or, if the listener settles nothing, taken.
    pub(super) fn all_arrived(&self, scope: &Scope) -> bool {
        if scope.start == Start::Open {
            return self.world.hosts[RESPONDER].listeners[0].unsettled()
                == usize::from(scope.budget.messages);
        }
        let done =
            |id| matches!(self.world.recorder.checker.outcome(id), Some(Outcome::Done { .. }));
        let senders = self.world.hosts[INITIATOR].senders.iter();
        let numbers = 0..u64::from(scope.budget.messages);
        let ids = senders.flat_map(|it| numbers.clone().map(|number| (it.name, number)));
        let count = ids.filter(|&(sender, number)| done(MessageId { sender, number })).count();
        count == usize::from(scope.budget.messages) + usize::from(scope.start == Start::Warm)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub(super) fn into_counterexample(self) -> (Failure, Vec<TraceEntry>) {
        let failure = self.failure.expect("a counterexample fails again when replayed");
        (failure, self.world.recorder.trace.unwrap_or_default())
    }
}

impl Budget {
    fn remaining(&mut self, action: Action) -> &mut u8 {
        match action {
            Action::Send => &mut self.messages,
            Action::Reopen => &mut self.reopens,
            Action::Deliver(_) | Action::Copy(_) => &mut self.copies,
            Action::Tick => &mut self.ticks,
            Action::Sleep => &mut self.sleeps,
            Action::Crash(INITIATOR) => &mut self.initiator_crashes,
            Action::Crash(_) => &mut self.responder_crashes,
            Action::Move => &mut self.moves,
            Action::Step => &mut self.steps,
        }
    }
}

impl Hash for State {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fingerprint.hash(state);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}
