//! One shard's share of a node: events in, datagrams and one deadline out.

#[cfg(feature = "inspect")]
pub(crate) mod inspect;
mod shutdown;

use core::net::SocketAddr;
use core::ops::Range;

use crate::context::{Cx, Timer, Timers};
use crate::initiator::{Initiator, Outbox};
use crate::link::{ChunkSource, CongestionState, Links, Received, Sendable};
use crate::responder::Responder;
use crate::wire::{Chunks, Direction, MAX_SERVICE, WireError, Writer};
use crate::{
    Apps, Arrival, Boot, Counters, Full, Identity, Keyring, ListenerId, Message, Params,
    PeerReport, Route, SenderId, Settlement, Stamp, SubmitError, Time, Transmit,
};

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

/// Submits one sender's messages without looking the sender up for each.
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

/// The protocol's whole state for one shard: its links, timers and counters, and both ends of its
/// connections. The *host* is whatever drives it: a shard of the daemon, or the simulator.
///
/// The host feeds it events, then calls [`poll`](Self::poll), then
/// [`poll_transmit`](Self::poll_transmit) until that returns `None`. Every `now` must be read
/// *after* the datagrams given with it were received, and before those built with it are sent: the
/// quiet-time rule depends on that.
#[derive(Clone)]
pub struct Endpoint {
    params: Params,
    counters: Counters,
    timers: Timers,
    links: Links,
    sides: Sides,
}

/// The two ends of connections. They are borrowed apart from the links, which ask them for chunks.
#[derive(Clone)]
struct Sides {
    initiator: Initiator,
    responder: Responder,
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
    /// Makes an endpoint with no connections. Outcomes are sure to be true only if `params` pass
    /// [`Params::check`].
    pub fn new(params: Params, boot: Boot) -> Self {
        let initiator = Initiator::new(boot.hash_seed);
        Self {
            counters: Counters::default(),
            timers: Timers::new(boot.start),
            links: Links::new(boot.link, boot.steering, boot.hash_seed, boot.start),
            sides: Sides { initiator, responder: Responder::new(&params, &boot) },
            params,
        }
    }

    fn parts(&mut self, now: Time) -> (Cx<'_>, &mut Links, &mut Sides) {
        let Self { params, counters, timers, links, sides } = self;
        (Cx { now, params, counters, timers }, links, sides)
    }

    /// The settings in use.
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// Copies from `limits` the settings that only bound this endpoint's tables and rates. Lowering
    /// a limit ends nothing, and only stops growth.
    pub fn set_limits(&mut self, limits: &Params) {
        self.params.take_limits(limits);
    }

    /// The counts of events since the endpoint was made.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// How many entries each table has.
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

    /// Frees the tables' unused capacity. This takes time in proportion to their sizes.
    pub fn shrink(&mut self) {
        self.sides.initiator.shrink();
        self.sides.responder.shrink();
        self.links.shrink();
        self.timers.shrink();
    }

    /// Whether a crowd's connections are still being closed, which frees memory when it is over.
    pub fn is_closing_connections(&self) -> bool {
        self.sides.initiator.has_unsent_disconnects()
    }

    /// A report on each link.
    pub fn peers(&self) -> impl Iterator<Item = PeerReport> {
        self.links.reports()
    }

    /// Sets the time that new incarnations are stamped with.
    pub fn set_wall_clock(&mut self, wall: Stamp) {
        self.sides.initiator.set_wall_clock(wall);
    }

    /// Encrypts every link to another node from now on, with these keys in place of any others.
    pub fn set_keys(&mut self, _now: Time, keys: Keyring) {
        self.links.set_keys(keys);
    }

    /// Raises `high`, the latest stamp that `clock` admission accepts. The host must have written
    /// it to disk first.
    pub fn set_high(&mut self, high: Stamp) {
        self.sides.responder.raise_high(high);
    }

    /// Takes the source and stamp of the latest request that was stamped above `high`.
    pub fn take_clock_skew(&mut self) -> Option<(SocketAddr, Stamp)> {
        self.sides.responder.take_clock_skew()
    }

    /// Opens a sender for the user `owner`. `returning` is its identity from an earlier run, and
    /// the host must have checked that no other sender has that id.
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

    /// Returns a handle for submitting many messages of one sender.
    #[inline]
    pub fn submitter(&mut self, sender: SenderId) -> Submitter<'_> {
        let accepted = &mut self.counters.messages_accepted;
        Submitter { outbox: self.sides.initiator.outbox(sender), params: &self.params, accepted }
    }

    /// Closes a sender. The messages that it has submitted are still sent, for as long as they make
    /// progress.
    pub fn close_sender(&mut self, now: Time, sender: SenderId) {
        self.sides.initiator.close(now, sender);
    }

    /// Tells a sender that the host now has the route, or the room for outcomes, that it waits for.
    pub fn wake_sender(&mut self, sender: SenderId) {
        self.sides.initiator.wake(sender);
    }

    /// Sends one ping to the peer at the end of `route`. It carries no message.
    pub fn ping(&mut self, now: Time, route: Route) {
        let (mut cx, links, _) = self.parts(now);
        links.ping(&mut cx, route);
    }

    /// Whether a datagram has come from the peer at the end of `route` at or after `since`.
    pub fn has_received_since(&self, route: Route, since: Time) -> bool {
        self.links.last_heard(route).is_some_and(|heard| heard >= since)
    }

    /// The address at which a sender waits for an answer to its request, if it has sent no data.
    pub fn dialled_address(&self, sender: SenderId) -> Option<SocketAddr> {
        self.sides.initiator.dialling(sender).map(|link| self.links[link].remote())
    }

    /// Makes a sender that has a [`dialled_address`](Self::dialled_address) drop its request and
    /// ask for its route again. Any other sender is left alone.
    pub fn redial(&mut self, now: Time, sender: SenderId) {
        let (mut cx, links, sides) = self.parts(now);
        sides.initiator.redial(&mut cx, links, sender);
    }

    /// Adds a listener. The listeners of one service take its connections in turn.
    pub fn listen(&mut self, now: Time, service: &str) -> ListenerId {
        self.sides.responder.listen(now, service)
    }

    /// Settles a listener's deliveries, skipping any index that the listener does not hold.
    /// [`Full`] means that too many replies wait for the remote sender: try again after the next
    /// poll.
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

    /// Resumes deliveries to a listener for which the host has room again.
    pub fn wake_listener(&mut self, listener: ListenerId) {
        self.sides.responder.wake_listener(listener);
    }

    /// Handles one datagram, which may be malformed. An encrypted datagram is decrypted in place.
    pub fn handle_datagram(&mut self, now: Time, arrival: Arrival, datagram: &mut [u8]) {
        self.counters.datagrams_received += 1;
        match self.process_datagram(now, arrival, datagram) {
            Ok(()) => {}
            Err(WireError::Version(_)) => self.counters.dropped_version += 1,
            Err(_) => self.counters.dropped_malformed += 1,
        }
    }

    fn process_datagram(
        &mut self,
        now: Time,
        arrival: Arrival,
        datagram: &mut [u8],
    ) -> Result<(), WireError> {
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
                // Rule 2: only the shard of an initiator's lane may handle its chunks.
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

    /// When to poll next, if no event comes first. `None` means that no timer is set.
    pub fn next_deadline(&self) -> Option<Time> {
        let Sides { initiator, responder } = &self.sides;
        if initiator.is_dirty() || responder.is_dirty() || self.links.is_ready() {
            return Some(Time(0));
        }
        self.timers.next_deadline()
    }
}
