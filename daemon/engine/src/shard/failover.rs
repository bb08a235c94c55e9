//! Choosing one of a name's addresses, and moving to another when that one does not answer.
//!
//! A sender always dials the name's current address. While it waits, a *race* pings that address
//! and then, after a head start, the others in turn, much as in RFC 8305. If another answers first,
//! it becomes the current one, and the senders that are still dialling dial it instead. Only pings
//! and requests with no data are sent to two addresses, never a message.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;

use amo_proto::{Endpoint, Path, Route, SenderId, Span, Time};

use crate::mailbox::HostPort;

/// How many destinations have a choice remembered. Beyond that, a sender dials the first address.
const MAX_CHOICES: usize = 4096;
/// The gap between the pings of a race's first round. It doubles with each round.
const PING_GAP: Span = Span::millis(10);
/// An address that has been silent for this long must answer before it is sent data, and loses
/// its place if it then takes this long again.
const MAX_SILENCE: Span = Span::millis(250);
/// The head start of a durable stream's first address.
const STREAM_HEAD_START: Span = Span::secs(1);

/// The senders that share a choice of address.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Destination {
    pub(super) name: HostPort,
    /// A durable stream is bound to one receiver's store, and has no deadline. So streams choose
    /// apart from other senders, and are slow to move.
    pub(super) is_stream: bool,
}

/// The address that one destination uses.
struct Choice {
    /// The addresses that this daemon can reach, in order of preference.
    addresses: Vec<SocketAddr>,
    current: SocketAddr,
    /// Whether `current` has answered since it was chosen.
    has_answered: bool,
    race: Option<Race>,
    /// When senders were last told to dial again. They do so in the same turn, and join no race,
    /// which bounds the time that a message can spend moving.
    redialled: Time,
}

/// A wait for some address of a destination to answer.
struct Race {
    started: Time,
    pings: u32,
    /// The senders that have dialled during the race, and may still be waiting.
    senders: HashSet<SenderId>,
}

/// One shard's choices. [`Routes`](super::routes::Routes) owns it, and polls it each turn.
pub(super) struct Failover {
    lane: u8,
    /// How long a race lasts if nothing answers.
    wait: Span,
    choices: HashMap<Destination, Choice>,
    /// When each race takes its next step.
    steps: BTreeSet<(Time, Destination)>,
}

impl Failover {
    pub(super) fn new(lane: u8, wait: Span) -> Self {
        Self { lane, wait, choices: HashMap::new(), steps: BTreeSet::new() }
    }

    /// The route that `sender` is to dial now. `addresses` has at least two, and `failed` is the
    /// one at which the sender's last connection timed out.
    pub(super) fn choose(
        &mut self,
        now: Time,
        sender: SenderId,
        destination: &Destination,
        addresses: Vec<SocketAddr>,
        failed: Option<SocketAddr>,
    ) -> Route {
        if !self.choices.contains_key(destination) {
            if self.choices.len() >= MAX_CHOICES {
                self.choices.retain(|_, choice| choice.race.is_some());
            }
            if self.choices.len() >= MAX_CHOICES {
                return Route::new(Path::to(addresses[0]), self.lane);
            }
            self.choices.insert(destination.clone(), Choice::new(addresses[0]));
        }
        let choice = self.choices.get_mut(destination).expect("it has just been made");
        choice.update(addresses, failed);
        if choice.redialled != now {
            let race = choice.race.get_or_insert_with(|| {
                self.steps.insert((now, destination.clone()));
                Race { started: now, pings: 0, senders: HashSet::new() }
            });
            race.senders.insert(sender);
        }
        let mut route = Route::new(Path::to(choice.current), self.lane);
        route.confirm_after = Some(MAX_SILENCE);
        route
    }

    /// Moves a destination off an address that answers but is the wrong host.
    pub(super) fn reject_current(&mut self, destination: &Destination) {
        if let Some(choice) = self.choices.get_mut(destination).filter(|it| it.has_answered) {
            choice.update(choice.addresses.clone(), Some(choice.current));
        }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<Time> {
        self.steps.first().map(|&(time, _)| time)
    }

    /// Takes the steps that are due.
    #[inline]
    pub(super) fn poll(&mut self, now: Time, endpoint: &mut Endpoint) {
        while self.deadline().is_some_and(|time| time <= now)
            && let Some((_, destination)) = self.steps.pop_first()
        {
            if let Some(pause) = self.step(now, &destination, endpoint) {
                self.steps.insert((now + pause, destination));
            }
        }
    }

    /// Returns the pause before the race's next step, unless it is over.
    #[cold]
    fn step(&mut self, now: Time, to: &Destination, endpoint: &mut Endpoint) -> Option<Span> {
        let choice = self.choices.get_mut(to)?;
        let mut race = choice.race.take()?;
        let route = |address| Route::new(Path::to(address), self.lane);
        race.senders.retain(|&sender| endpoint.dialled_address(sender).is_some());
        let has_answered = |&address: &_| endpoint.has_received_since(route(address), race.started);
        let winner = choice.candidates(to).find(has_answered).filter(|_| race.pings > 0);
        if let Some(winner) = winner {
            (choice.current, choice.has_answered) = (winner, true);
            for sender in race
                .senders
                .extract_if(|&it| endpoint.dialled_address(it) != Some(winner))
                .collect::<Vec<_>>()
            {
                endpoint.redial(now, sender);
                choice.redialled = now;
            }
            if race.senders.is_empty() {
                return None;
            }
            // A daemon that is stopping answers, and yet opens no connection. Keep watching it.
            (race.started, race.pings) = (now, 0);
        } else if now - race.started >= self.wait {
            if choice.is_exclusive(to) {
                (choice.has_answered, race.started, race.pings) = (false, now, 0);
            } else if race.senders.is_empty() {
                return None;
            }
        }

        let count = choice.candidates(to).count() as u32;
        endpoint.ping(now, route(choice.in_turn().nth((race.pings % count) as usize)?));
        let pause = match race.pings {
            0 if to.is_stream => STREAM_HEAD_START.min(self.wait / 10),
            0 if choice.has_answered => MAX_SILENCE,
            pings => {
                let longest = (self.wait / 10 / u64::from(count)).max(PING_GAP);
                (PING_GAP * (1 << (pings / count).min(16))).min(longest)
            }
        };
        race.pings += 1;
        choice.race = Some(race);
        Some(pause)
    }
}

impl Choice {
    fn new(first: SocketAddr) -> Self {
        Self {
            addresses: Vec::new(),
            current: first,
            has_answered: false,
            race: None,
            redialled: Time::NEVER,
        }
    }

    /// Takes the name's latest addresses, and moves off the current one if it has failed or gone.
    fn update(&mut self, addresses: Vec<SocketAddr>, failed: Option<SocketAddr>) {
        self.addresses = addresses;
        let next = match self.addresses.iter().position(|&address| address == self.current) {
            Some(index) if failed == Some(self.current) => (index + 1) % self.addresses.len(),
            Some(_) => return,
            None => 0,
        };
        (self.current, self.has_answered) = (self.addresses[next], false);
    }

    /// Whether only the current address is tried. Streams keep to one that has answered, until it has
    /// been silent for a whole race.
    fn is_exclusive(&self, destination: &Destination) -> bool {
        destination.is_stream && self.has_answered
    }

    /// The addresses that may win a race.
    fn candidates(&self, destination: &Destination) -> impl Iterator<Item = SocketAddr> {
        self.in_turn().take(if self.is_exclusive(destination) { 1 } else { usize::MAX })
    }

    /// Every address, starting with the current one.
    fn in_turn(&self) -> impl Iterator<Item = SocketAddr> {
        let first = self.addresses.iter().position(|&address| address == self.current).unwrap_or(0);
        self.addresses[first..].iter().chain(&self.addresses[..first]).copied()
    }
}
