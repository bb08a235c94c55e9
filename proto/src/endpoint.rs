//! One shard's share of a node: events in, datagrams and one deadline out.

use core::net::SocketAddr;
use core::ops::Range;

use crate::context::{Cx, Timer, Timers};
use crate::initiator::{Initiator, Outbox};
use crate::link::{ChunkSource, CongestionState, Links, Received, Sendable};
use crate::responder::Responder;
use crate::wire::{Chunks, Direction, MAX_SERVICE, WireError, Writer};
use crate::{
    Apps, Arrival, Counters, Full, Identity, Keyring, LinkId, ListenerId, Message, NodeId, Params,
    PeerReport, ResponderIncarnation, Route, SenderId, Settlement, Stamp, SubmitError, Time,
    Transmit,
};

/// What one run of an endpoint starts from.
#[derive(Clone, Copy, Debug)]
pub struct Boot {
    /// This node's id, which is not zero.
    pub node: NodeId,
    /// A time by which the node's last run had surely ended.
    pub start: Time,
    /// The `high` that the last run left stable. Only `clock` admission has one.
    pub high: Stamp,
    /// The steering byte that brings a datagram to this shard.
    pub steering: u8,
    /// Where responder incarnation numbers start: random (rule 3).
    pub incarnation: ResponderIncarnation,
    /// Where link ids start: random.
    pub link: LinkId,
    /// The key of the hash tables: random.
    pub hash_seed: u64,
}

/// How much state an endpoint holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableSizes {
    /// Senders, connected or not.
    pub senders: usize,
    /// Connections of those senders.
    pub outgoing: usize,
    /// Connections to listeners, half-open ones included.
    pub incoming: usize,
    /// Cache entries of initiators with no open connection.
    pub cache_entries: usize,
    /// Idle initiator ids.
    pub spare_ids: usize,
    /// Links, both ways.
    pub links: usize,
}

/// Takes the messages of one sender.
pub struct Submitter<'a> {
    outbox: &'a mut Outbox,
    params: &'a Params,
    accepted: &'a mut u64,
}

impl Submitter<'_> {
    /// As [`Endpoint::submit`].
    #[inline(always)]
    pub fn submit(&mut self, message: Message<'_>) -> Result<(), SubmitError> {
        self.outbox.submit(self.params, message)?;
        *self.accepted += 1;
        Ok(())
    }
}

/// The protocol's whole state for one shard.
///
/// A host feeds it events, then calls [`poll`](Self::poll), then
/// [`poll_transmit`](Self::poll_transmit) until that gives nothing. Every `now` must be read
/// *after* the datagrams given with it were received, and before those built with it are sent:
/// the quiet-time rule rests on that.
#[derive(Clone)]
pub struct Endpoint {
    pub(crate) params: Params,
    counters: Counters,
    timers: Timers,
    pub(crate) links: Links,
    pub(crate) sides: Sides,
}

#[derive(Clone)]
pub(crate) struct Sides {
    pub(crate) initiator: Initiator,
    pub(crate) responder: Responder,
}

impl ChunkSource for Sides {
    fn write(
        &mut self,
        cx: &mut Cx<'_>,
        direction: Direction,
        member: usize,
        congestion: &mut CongestionState,
        out: &mut Writer<'_>,
    ) -> Result<Sendable, Full> {
        match direction {
            Direction::ToResponder => self.initiator.write(cx, member, congestion, out),
            Direction::ToInitiator => self.responder.write(cx, member, congestion, out),
        }
    }
}

impl Endpoint {
    /// An endpoint that knows nothing. The promise holds only if `params` pass [`Params::check`].
    pub fn new(params: Params, boot: Boot) -> Self {
        let initiator = Initiator::new(boot.hash_seed, Stamp(0));
        Self {
            counters: Counters::default(),
            timers: Timers::new(boot.start),
            links: Links::new(boot.link, boot.steering, boot.hash_seed, boot.start),
            sides: Sides { initiator, responder: Responder::new(&params, &boot) },
            params,
        }
    }

    pub(crate) fn parts(&mut self, now: Time) -> (Cx<'_>, &mut Links, &mut Sides) {
        let Self { params, counters, timers, links, sides } = self;
        (Cx { now, params, counters, timers }, links, sides)
    }

    /// Its settings.
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// Takes other values for the settings that only bound its own tables and rates. A limit that
    /// is lowered ends nothing, and only stops growth.
    pub fn set_limits(&mut self, limits: &Params) {
        self.params.take_limits(limits);
    }

    /// Its totals.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The sizes of its tables.
    pub fn table_sizes(&self) -> TableSizes {
        let Sides { initiator, responder } = &self.sides;
        TableSizes {
            senders: initiator.senders(),
            outgoing: initiator.connections(),
            incoming: responder.connections(),
            cache_entries: responder.cache_entries(),
            spare_ids: initiator.spare_ids(),
            links: self.links.len(),
        }
    }

    /// Whether any message or settlement has yet to reach its peer. It looks at every connection.
    pub fn has_unacknowledged(&self) -> bool {
        self.sides.initiator.has_unacknowledged() || self.sides.responder.has_unacknowledged()
    }

    /// Gives back the room that its tables no longer need. It takes time in proportion to them.
    pub fn shrink(&mut self) {
        self.sides.initiator.shrink();
        self.sides.responder.shrink();
        self.links.shrink();
        self.timers.shrink();
    }

    /// Its links.
    pub fn peers(&self) -> impl Iterator<Item = PeerReport> {
        self.links.reports()
    }

    /// Sets the time that new incarnations are stamped with.
    pub fn set_wall_clock(&mut self, wall: Stamp) {
        self.sides.initiator.wall = wall;
    }

    /// Encrypts every link to another node from now on, with these keys in place of any others.
    pub fn set_keys(&mut self, _now: Time, keys: Keyring) {
        self.links.set_keys(keys);
    }

    /// Raises `high`, which the host has made stable.
    pub fn set_high(&mut self, high: Stamp) {
        self.sides.responder.high = self.sides.responder.high.max(high);
    }

    /// The source and stamp of the latest request that lay above `high`, once.
    pub fn take_clock_skew(&mut self) -> Option<(SocketAddr, Stamp)> {
        self.sides.responder.skewed.take()
    }

    /// Opens a sender for the user `owner`. The host vouches that nobody else has a `returning` id.
    ///
    /// # Panics
    /// If `service` is longer than [`MAX_SERVICE`].
    pub fn open_sender(
        &mut self,
        now: Time,
        service: &str,
        owner: u32,
        returning: Option<Identity>,
    ) -> Result<SenderId, Full> {
        assert!(service.len() <= MAX_SERVICE);
        let (cx, _, sides) = self.parts(now);
        sides.initiator.open(&cx, service, owner, returning)
    }

    /// Accepts a message, which will get exactly one outcome.
    #[inline]
    pub fn submit(&mut self, sender: SenderId, message: Message<'_>) -> Result<(), SubmitError> {
        self.submitter(sender).submit(message)
    }

    /// The quick way to submit many messages of one sender.
    #[inline]
    pub fn submitter(&mut self, sender: SenderId) -> Submitter<'_> {
        let accepted = &mut self.counters.messages_accepted;
        Submitter { outbox: self.sides.initiator.outbox(sender), params: &self.params, accepted }
    }

    /// Closes a sender. Its messages go on for as long as they make progress.
    pub fn close_sender(&mut self, now: Time, sender: SenderId) {
        self.sides.initiator.close(now, sender);
    }

    /// The host has the route, or the room, that a sender waits for.
    pub fn wake_sender(&mut self, sender: SenderId) {
        self.sides.initiator.wake(sender);
    }

    /// Asks the peer at the end of `route` for a sign of life, once. It carries no message.
    pub fn ping(&mut self, now: Time, route: Route) {
        let (mut cx, links, _) = self.parts(now);
        links.ping(&mut cx, route);
    }

    /// Whether the peer at the end of `route` has been heard at or after `since`.
    pub fn has_received_since(&self, route: Route, since: Time) -> bool {
        self.links.last_heard(route).is_some_and(|heard| heard >= since)
    }

    /// The address at which a sender waits for an answer to its request, if it has sent no data.
    pub fn dialled_address(&self, sender: SenderId) -> Option<SocketAddr> {
        self.sides.initiator.dialling(sender).map(|link| self.links[link].remote())
    }

    /// Has a sender with such an address ask for its route again, and take its messages there.
    /// Any other sender is left alone.
    pub fn redial(&mut self, now: Time, sender: SenderId) {
        let (mut cx, links, sides) = self.parts(now);
        sides.initiator.redial(&mut cx, links, sender);
    }

    /// Adds a listener. Those of one service take its connections in turn.
    pub fn listen(&mut self, now: Time, service: &str) -> ListenerId {
        self.sides.responder.listen(now, service)
    }

    /// Settles a listener's deliveries; indexes that it does not hold are skipped. [`Full`] means
    /// that the caller has too many replies waiting: try again after the next poll.
    pub fn settle(
        &mut self,
        now: Time,
        listener: ListenerId,
        indexes: Range<u64>,
        settlement: Settlement<'_>,
    ) -> Result<(), Full> {
        let (cx, _, sides) = self.parts(now);
        sides.responder.settle(&cx, listener, indexes, settlement)
    }

    /// A listener has taken `taken` deliveries and will take no more. It may still settle them.
    pub fn stop_listener(&mut self, listener: ListenerId, taken: u64) {
        self.sides.responder.stop_listener(listener, taken);
    }

    /// A listener is gone, having taken `taken` deliveries.
    pub fn close_listener(&mut self, listener: ListenerId, taken: u64) {
        self.sides.responder.close_listener(listener, taken);
    }

    /// The host has room for a listener again.
    pub fn wake_listener(&mut self, listener: ListenerId) {
        self.sides.responder.wake_listener(listener);
    }

    /// Takes one datagram, whatever its bytes. A sealed one is opened in place.
    pub fn handle_datagram(&mut self, now: Time, arrival: Arrival, datagram: &mut [u8]) {
        self.counters.datagrams_received += 1;
        match self.read(now, arrival, datagram) {
            Ok(()) => {}
            Err(WireError::Version(_)) => self.counters.dropped_version += 1,
            Err(_) => self.counters.dropped_malformed += 1,
        }
    }

    fn read(&mut self, now: Time, arrival: Arrival, datagram: &mut [u8]) -> Result<(), WireError> {
        let (mut cx, links, Sides { initiator, responder }) = self.parts(now);
        let received = links.receive(&mut cx, arrival, datagram)?;
        let (link, header, joined, rest, uptime) = match received {
            Received::Chunks { link, header, joined, rest, uptime } => {
                (link, header, joined, rest, uptime)
            }
            Received::Reconnected(link) => {
                initiator.probe_all(link);
                return Ok(());
            }
            Received::Nothing => return Ok(()),
        };
        for chunk in Chunks(joined.as_deref().unwrap_or_default()).chain(Chunks(rest)) {
            let chunk = chunk?;
            match header.direction {
                // Rule 2: only the shard of its lane may hear of an initiator.
                Direction::ToResponder if chunk.initiator.lane() != header.to => {
                    return Err(WireError::Invalid("lane"));
                }
                Direction::ToResponder => responder.receive(&mut cx, links, link, &chunk),
                Direction::ToInitiator => initiator.receive(&mut cx, links, link, &chunk, uptime),
            }
        }
        Ok(())
    }

    /// Acts on the events so far and on the time: hands messages over, and reports outcomes.
    pub fn poll(&mut self, now: Time, apps: &mut impl Apps) {
        let (mut cx, links, Sides { initiator, responder }) = self.parts(now);
        while let Some(timer) = cx.timers.pop(now) {
            match timer {
                Timer::Sender(index) => initiator.wake(SenderId(index)),
                Timer::Connection(index) => responder.wake(index),
                Timer::Link(link) => links.on_timer(&mut cx, link),
                Timer::Pool(link) => initiator.on_pool_timer(&mut cx, links, apps, link),
                Timer::Acceptor => links.on_acceptor_timer(&mut cx),
                Timer::Cache => responder.on_cache_timer(&mut cx),
            }
        }
        responder.poll(&mut cx, links, apps);
        initiator.poll(&mut cx, links, apps);
    }

    /// Writes the next batch of datagrams to `buffer`, which must hold at least one.
    pub fn poll_transmit(&mut self, now: Time, buffer: &mut [u8]) -> Option<Transmit> {
        let (mut cx, links, sides) = self.parts(now);
        links.poll_transmit(&mut cx, sides, buffer)
    }

    /// When to poll next, if no event comes first. `None` means that it has no timer at all.
    pub fn next_deadline(&self) -> Option<Time> {
        let Sides { initiator, responder } = &self.sides;
        if initiator.is_dirty() || responder.is_dirty() || self.links.is_ready() {
            return Some(Time(0));
        }
        self.timers.next_deadline()
    }
}
