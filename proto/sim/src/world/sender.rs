//! A sending application, with its share of the client library.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;

use amo_proto::{
    Endpoint, Full, Identity, MESSAGE_OVERHEAD, Message, SenderId, Span, Time, Verdict,
};

use super::{Clock, Recorder, SERVICES};
use crate::checker::{Event, MessageId, Outcome};
use crate::payload;

/// A message that an application wants to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MessageSpec {
    /// The message's length. It is raised to the minimum that can hold the id.
    pub len: usize,
    /// Whether the message is a call.
    pub call: bool,
    /// How long to wait for the outcome, from when the daemon takes the message.
    pub timeout: Option<Span>,
    /// How many message numbers to skip before this message.
    pub gap: u64,
}

/// Whether a sender's destination is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lookup {
    /// The name has been resolved.
    Found,
    /// The lookup is still under way.
    Pending,
    /// The name does not resolve.
    Failed,
}

/// A sending application. It owns its backlog and its identity, and outlives its daemon. Its `Host`
/// connects it to an endpoint, and a driver gives it messages.
#[derive(Clone, Debug, Hash)]
pub struct Sender {
    /// The sender's name in the history.
    pub name: u64,
    /// The destination.
    pub to: SocketAddr,
    /// An index into [`SERVICES`].
    pub service: usize,
    /// The user that the sender runs as.
    pub owner: u32,
    /// The shard that the sender attaches to, modulo the number of shards.
    pub shard: usize,
    /// The state of the name lookup.
    pub lookup: Lookup,
    /// The messages that the daemon has not taken yet.
    pub backlog: VecDeque<MessageSpec>,
    /// How many more entries fit in its ring of outcomes.
    pub room: u32,
    /// Whether the sender closes once its backlog has been taken.
    pub closing: bool,
    /// Since when its daemon has waited for room.
    stalled_since: Option<Time>,
    /// Whether the daemon must be told of room or of a route.
    needs_wake: bool,
    session: Option<Session>,
    /// The identity that the sender presents again after a crash of its daemon (rule 1).
    pub identity: Option<Identity>,
    next_number: u64,
    /// The numbers of the messages that the daemon has taken and that have no outcome yet.
    taken: BTreeSet<u64>,
}

/// The sender's state that lasts only as long as one run of the daemon.
#[derive(Clone, Copy, Debug, Hash)]
struct Session {
    shard: usize,
    id: SenderId,
    accepted: u64,
    freed: u64,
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
            needs_wake: false,
            session: None,
            identity: None,
            next_number: 0,
            taken: BTreeSet::new(),
        }
    }

    /// Whether `id` is this sender's id on that shard.
    pub(super) fn has_id(&self, shard: usize, id: SenderId) -> bool {
        self.session.is_some_and(|session| (session.shard, session.id) == (shard, id))
    }

    /// The daemon has freed `total` bytes of the send buffer so far.
    pub(super) fn set_freed(&mut self, total: u64) {
        if let Some(session) = &mut self.session {
            session.freed = total;
        }
    }

    /// Uses one entry of the ring of outcomes. If there is none, the sender is stalled.
    pub(super) fn reserve_outcome(&mut self, now: Time) -> Result<(), Full> {
        if self.room == 0 {
            self.stalled_since.get_or_insert(now);
            return Err(Full);
        }
        self.room -= u32::from(self.room != u32::MAX);
        Ok(())
    }

    /// The daemon has finished closing this sender.
    pub(super) fn finish(&mut self) {
        (self.session, self.identity) = (None, None);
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
    pub fn make_room(&mut self, room: u32, recorder: &mut Recorder) {
        self.room = room;
        if let Some(since) = self.stalled_since.take() {
            // The daemon may be a moment in noticing.
            let until = (recorder.now + Span::millis(1)).0;
            recorder.checker.record(since.0, Event::Stall { sender: self.name, until });
            self.needs_wake = true;
        }
    }

    /// Gives its name lookup a result.
    pub fn resolve(&mut self, lookup: Lookup) {
        (self.lookup, self.needs_wake) = (lookup, true);
    }

    /// The application dies. The messages that the daemon has taken are still sent.
    pub fn kill(&mut self, recorder: &mut Recorder) {
        recorder.record(Event::SenderDied { sender: self.name });
        self.backlog.clear();
        self.closing = true;
        self.make_room(u32::MAX, recorder);
    }

    /// Attaches if necessary and, if the daemon `accepts_messages`, submits as many as it has room
    /// for.
    pub(super) fn feed(
        &mut self,
        shards: &mut [Endpoint],
        host: usize,
        clock: &Clock,
        accepts_messages: bool,
        recorder: &mut Recorder,
    ) {
        let now = clock.steady(recorder.now);
        if accepts_messages && self.session.is_none() && !self.backlog.is_empty() {
            let (shard, service) = (self.shard % shards.len(), SERVICES[self.service]);
            let opened = shards[shard].open_sender(now, service, self.owner, self.identity);
            let id = opened.expect("max_senders is never lowered");
            recorder.count("ids_brought_back", self.identity.is_some().into());
            self.session = Some(Session { shard, id, accepted: 0, freed: 0, closed: false });
        }
        let Some(session) = &mut self.session else { return };
        let endpoint = &mut shards[session.shard];
        if std::mem::take(&mut self.needs_wake) {
            endpoint.wake_sender(session.id);
        }
        while accepts_messages
            && session.accepted - session.freed < endpoint.params().send_buffer as u64
            && let Some(MessageSpec { len, call, timeout, gap }) = self.backlog.pop_front()
        {
            let id = MessageId { sender: self.name, number: self.next_number + gap };
            self.next_number = id.number + 1;
            let bytes = payload::compose(id, len.min(endpoint.params().max_message));
            let deadline = timeout.map_or(Time::NEVER, |timeout| now + timeout);
            recorder.note(host, format_args!("submit {id}, {} bytes", bytes.len()));
            recorder.record(Event::Submitted {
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
            recorder.note(host, format_args!("close s{}", self.name));
            recorder.record(Event::Closed);
            session.closed = true;
            endpoint.close_sender(now, session.id);
        }
    }

    /// Whether [`feed`](Self::feed) would get further now.
    pub(super) fn can_submit(&self, send_buffer: usize) -> bool {
        !self.backlog.is_empty()
            && self.session.is_some_and(|it| it.accepted - it.freed < send_buffer as u64)
    }

    pub(super) fn record_outcome(
        &mut self,
        host: usize,
        number: u64,
        verdict: Verdict,
        reply: &[u8],
        recorder: &mut Recorder,
    ) {
        let id = MessageId { sender: self.name, number };
        let outcome = match verdict {
            Verdict::Done => Outcome::Done { reply: payload::digest(reply) },
            Verdict::NotDelivered(_) => Outcome::NotDelivered,
            Verdict::Unknown(_) => Outcome::Unknown,
        };
        recorder.note(host, format_args!("{id} is {verdict:?}"));
        recorder.record(Event::Outcome { id, outcome });
        self.taken.remove(&number);
    }

    /// The daemon died: what it had taken is in doubt, and the rest waits for the next one.
    pub(super) fn daemon_died(&mut self, host: usize, recorder: &mut Recorder) {
        self.session = None;
        self.make_room(self.room.max(1), recorder);
        for number in std::mem::take(&mut self.taken) {
            self.record_outcome(
                host,
                number,
                Verdict::Unknown(amo_proto::Reason::Other),
                &[],
                recorder,
            );
        }
    }
}
