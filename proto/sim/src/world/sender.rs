//! A sending application, with its share of the client library.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;

use amo_proto::{Endpoint, Identity, MESSAGE_OVERHEAD, Message, SenderId, Span, Time, Verdict};

use super::{Clock, Journal, SERVICES, payload};
use crate::checker::{Event, MessageId, Outcome};

/// A message that an application wants to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Draft {
    /// Its length, which is raised to the least that can name it.
    pub len: usize,
    /// Whether it wants a reply.
    pub call: bool,
    /// How long to wait for it, from when the daemon takes it.
    pub timeout: Option<Span>,
    /// How many numbers to leave out before it.
    pub gap: u64,
}

/// Whether a sender's destination is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lookup {
    /// It is.
    Found,
    /// Not yet.
    Pending,
    /// The name does not resolve.
    Failed,
}

/// One sender, as its application has it. It outlives its daemon.
#[derive(Clone, Debug, Hash)]
pub struct Sender {
    /// Its name in the history.
    pub name: u64,
    /// Its destination.
    pub to: SocketAddr,
    /// An index into [`SERVICES`].
    pub service: usize,
    /// The user that it runs as.
    pub owner: u32,
    /// Modulo the number of shards, the one that it attaches to.
    pub shard: usize,
    /// The state of its name lookup.
    pub lookup: Lookup,
    /// What its daemon has not taken yet.
    pub backlog: VecDeque<Draft>,
    /// How many more entries fit in its ring of outcomes.
    pub room: u32,
    /// Whether it is to close once its backlog is taken.
    pub closing: bool,
    /// Since when its daemon has waited for room.
    pub(super) stalled_since: Option<Time>,
    /// Whether the daemon must be told of room or of a route.
    pub(super) wake: bool,
    pub(super) session: Option<Session>,
    /// What it brings back after its daemon's crash (rule 1).
    pub identity: Option<Identity>,
    next_number: u64,
    /// What the daemon has taken and not reported on.
    taken: BTreeSet<u64>,
}

/// What lasts only as long as one run of the daemon.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Session {
    pub(super) shard: usize,
    pub(super) id: SenderId,
    accepted: u64,
    pub(super) freed: u64,
    closed: bool,
}

impl Sender {
    pub(super) fn new(name: u64, to: SocketAddr, service: usize) -> Self {
        Self {
            name,
            to,
            service,
            owner: 0,
            shard: 0,
            lookup: Lookup::Found,
            backlog: VecDeque::new(),
            room: u32::MAX,
            closing: false,
            stalled_since: None,
            wake: false,
            session: None,
            identity: None,
            next_number: 0,
            taken: BTreeSet::new(),
        }
    }

    /// Whether every message has its outcome.
    pub fn is_idle(&self) -> bool {
        self.backlog.is_empty() && self.taken.is_empty()
    }

    /// Whether its daemon has found its ring of outcomes full.
    pub fn is_stalled(&self) -> bool {
        self.stalled_since.is_some()
    }

    /// Reads outcomes, which leaves `room` for more.
    pub fn make_room(&mut self, room: u32, journal: &mut Journal) {
        self.room = room;
        if let Some(since) = self.stalled_since.take() {
            // The daemon may be a moment in noticing.
            let until = (journal.now + Span::millis(1)).0;
            journal.checker.record(since.0, Event::Stall { sender: self.name, until });
            self.wake = true;
        }
    }

    /// Gives its name lookup a result.
    pub fn resolve(&mut self, lookup: Lookup) {
        (self.lookup, self.wake) = (lookup, true);
    }

    /// Its application dies. What the daemon has taken goes on.
    pub fn kill(&mut self, journal: &mut Journal) {
        journal.record(Event::SenderDied { sender: self.name });
        self.backlog.clear();
        self.closing = true;
        self.make_room(u32::MAX, journal);
    }

    /// Attaches if need be, and lets the daemon take what it has room for, if it `takes` any.
    pub(super) fn feed(
        &mut self,
        shards: &mut [Endpoint],
        (host, clock): (usize, &Clock),
        takes: bool,
        journal: &mut Journal,
    ) {
        let now = clock.steady(journal.now);
        if takes && self.session.is_none() && !self.backlog.is_empty() {
            let (shard, service) = (self.shard % shards.len(), SERVICES[self.service]);
            let opened = shards[shard].open_sender(now, service, self.owner, self.identity);
            let id = opened.expect("max_senders is never lowered");
            journal.count("ids_brought_back", self.identity.is_some().into());
            self.session = Some(Session { shard, id, accepted: 0, freed: 0, closed: false });
        }
        let Some(session) = &mut self.session else { return };
        let endpoint = &mut shards[session.shard];
        if std::mem::take(&mut self.wake) {
            endpoint.wake_sender(session.id);
        }
        while takes
            && session.accepted - session.freed < endpoint.params().send_buffer as u64
            && let Some(Draft { len, call, timeout, gap }) = self.backlog.pop_front()
        {
            let id = MessageId { sender: self.name, number: self.next_number + gap };
            self.next_number = id.number + 1;
            let bytes = payload::compose(id, len.min(endpoint.params().max_message));
            let deadline = timeout.map_or(Time::NEVER, |timeout| now + timeout);
            journal.note(host, format_args!("submit {id}, {} bytes", bytes.len()));
            journal.record(Event::Submitted {
                id,
                service: self.service as u64,
                digest: payload::digest(&bytes),
                deadline: timeout.map(|_| clock.when(deadline).0),
            });
            let message = Message { number: id.number, call, deadline, payload: &bytes };
            endpoint.submit(session.id, message).expect("the sender keeps its side");
            session.accepted += bytes.len() as u64 + MESSAGE_OVERHEAD;
            self.taken.insert(id.number);
        }
        if self.closing && self.backlog.is_empty() && !session.closed {
            journal.note(host, format_args!("close s{}", self.name));
            journal.record(Event::Closed);
            session.closed = true;
            endpoint.close_sender(now, session.id);
        }
    }

    /// Whether [`feed`](Self::feed) would get further now.
    pub(super) fn is_hungry(&self, send_buffer: usize) -> bool {
        !self.backlog.is_empty()
            && self.session.is_some_and(|it| it.accepted - it.freed < send_buffer as u64)
    }

    pub(super) fn learn(
        &mut self,
        host: usize,
        number: u64,
        (verdict, reply): (Verdict, &[u8]),
        journal: &mut Journal,
    ) {
        let id = MessageId { sender: self.name, number };
        let outcome = match verdict {
            Verdict::Done => Outcome::Done { reply: payload::digest(reply) },
            Verdict::NotDelivered(_) => Outcome::NotDelivered,
            Verdict::Unknown(_) => Outcome::Unknown,
        };
        journal.note(host, format_args!("{id} is {verdict:?}"));
        journal.record(Event::Outcome { id, outcome });
        self.taken.remove(&number);
    }

    /// The daemon died: what it had taken is in doubt, and the rest waits for the next one.
    pub(super) fn orphan(&mut self, host: usize, journal: &mut Journal) {
        self.session = None;
        self.make_room(self.room.max(1), journal);
        for number in std::mem::take(&mut self.taken) {
            self.learn(host, number, (Verdict::Unknown(amo_proto::Reason::Other), &[]), journal);
        }
    }
}
