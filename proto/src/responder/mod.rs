//! The responder's side of an endpoint: its connections, and the listeners that they feed.

mod cache;
mod connection;
#[cfg(feature = "inspect")]
mod inspect;
mod listeners;
mod receive;
mod shutdown;

use alloc::boxed::Box;
use core::net::SocketAddr;
use core::ops::Range;

use slab::Slab;

use crate::collections::{IndexQueue, Map, map};
use crate::context::{Cx, Timer};
use crate::link::{CongestionState, Links, Sendable};
use crate::sabotage::flawed;
use crate::trace::trace;
use crate::wire::Writer;
use crate::{
    Apps, Boot, Full, InitiatorId, IsLocalId, ListenerId, NodeId, Params, Reason,
    ResponderIncarnation, Settlement, Stamp, Time, Verdict,
};
use cache::Cache;
use connection::{Connection, DeliveryContext};
use listeners::{Listeners, UnsettledDelivery};

/// The answering end of all of a shard's incoming connections. It owns those connections, the cache
/// of idle initiators, and the listeners. The [`Endpoint`](crate::Endpoint) passes it chunks,
/// settlements and timers, and polls it.
#[derive(Clone)]
pub(crate) struct Responder {
    node: NodeId,
    /// The last incarnation number used.
    incarnation: ResponderIncarnation,
    /// Boxed, so that a connection that outlasts many others keeps little of their memory
    /// allocated.
    connections: Slab<Box<Connection>>,
    /// The connection that each initiator id has.
    by_id: Map<InitiatorId, usize>,
    cache: Cache,
    listeners: Listeners,
    /// The connections to advance at the next poll.
    dirty: IndexQueue,
    /// The listeners that have room again.
    woken: IndexQueue,
    /// The end of `startup_grace`.
    grace_ends: Time,
    /// Set once a shutdown is draining. It picks the initiators that are served to the end.
    draining: Option<IsLocalId>,
    /// When the shutdown began.
    shutdown_started_at: Option<Time>,
    /// Whether the shutdown is at its last stage, in which no other node is served.
    is_closing: bool,
    /// Lampson's `high`: the latest stamp that `clock` admission accepts. The host has it on disk.
    high: Stamp,
    /// The source and stamp of the latest request that was stamped above `high`.
    clock_skew: Option<(SocketAddr, Stamp)>,
}

impl Responder {
    pub(crate) fn new(params: &Params, boot: &Boot) -> Self {
        Self {
            node: boot.node,
            incarnation: boot.incarnation,
            connections: Slab::new(),
            by_id: map(boot.hash_seed),
            cache: Cache::new(boot.start, boot.high, boot.hash_seed),
            listeners: Listeners::new(boot.hash_seed),
            dirty: IndexQueue::default(),
            woken: IndexQueue::default(),
            grace_ends: boot.start + params.startup_grace,
            draining: None,
            shutdown_started_at: None,
            is_closing: false,
            high: boot.high,
            clock_skew: None,
        }
    }

    pub(crate) fn raise_high(&mut self, high: Stamp) {
        self.high = self.high.max(high);
    }

    pub(crate) fn take_clock_skew(&mut self) -> Option<(SocketAddr, Stamp)> {
        self.clock_skew.take()
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.len()
    }

    pub(crate) fn cache_entries(&self) -> usize {
        self.cache.len()
    }

    pub(crate) fn has_unacknowledged(&self) -> bool {
        self.connections.iter().any(|(_, connection)| connection.has_unacknowledged())
    }

    pub(crate) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty() || !self.woken.is_empty()
    }

    pub(crate) fn shrink(&mut self) {
        self.connections.shrink_to_fit();
        self.by_id.shrink_to_fit();
        self.dirty.shrink();
        self.cache.shrink();
        self.listeners.shrink();
    }

    pub(crate) fn listen(&mut self, now: Time, service: &str) -> ListenerId {
        if now < self.grace_ends {
            self.connections.iter().for_each(|(index, _)| self.dirty.push(index));
        }
        self.listeners.add(service)
    }

    pub(crate) fn wake_listener(&mut self, listener: ListenerId) {
        self.woken.push(listener.0);
    }

    pub(crate) fn settle(
        &mut self,
        cx: &Cx<'_>,
        listener: ListenerId,
        indexes: Range<u64>,
        settlement: Settlement<'_>,
    ) -> Result<(), Full> {
        match settlement {
            Settlement::Ack => self.settle_with(listener, indexes, Verdict::Done),
            Settlement::Abandon(reason) => {
                self.settle_with(listener, indexes, Verdict::Unknown(reason))
            }
            Settlement::Reply(reply) => {
                let first = indexes.start..indexes.start.saturating_add(1);
                let unsettled = self.listeners.unsettled_mut(listener);
                if let Some(delivered) = unsettled
                    .first_in(&first)
                    .map(|run| run.value)
                    .filter(|delivered| delivered.call)
                    && let Some(connection) = connection_of(&mut self.connections, delivered)
                {
                    // A repeated refusal changes nothing, and must not keep the host awake.
                    let was_stalled = connection.is_stalled();
                    let replied = connection.reply(cx, delivered.number, reply);
                    if replied.is_ok() || !was_stalled {
                        self.dirty.push(delivered.connection);
                    }
                    replied?;
                    unsettled.take_first_in(&first);
                } else {
                    self.settle_with(listener, first, Verdict::Done);
                }
            }
        }
        Ok(())
    }

    /// Settles a listener's deliveries with a verdict and no reply.
    fn settle_with(&mut self, listener: ListenerId, indexes: Range<u64>, verdict: Verdict) {
        while let Some(run) = self.listeners.unsettled_mut(listener).take_first_in(&indexes) {
            if let Some(connection) = connection_of(&mut self.connections, run.value) {
                connection.settle(run.value.number, run.len(), verdict);
                self.dirty.push(run.value.connection);
            }
        }
    }

    pub(crate) fn stop_listener(&mut self, listener: ListenerId, taken: u64) {
        self.listeners.stop(listener);
        self.woken.remove(listener.0);
        while let Some(index) = self.listeners.next_waiting(listener) {
            self.dirty.push(index);
        }
        // A node that is shutting down asks its listeners to stop too.
        let reason =
            if self.draining.is_some() { Reason::PeerRestarted } else { Reason::ListenerGone };
        self.settle_with(listener, taken..u64::MAX, Verdict::NotDelivered(reason));
    }

    pub(crate) fn close_listener(&mut self, listener: ListenerId, taken: u64) {
        self.stop_listener(listener, taken);
        self.settle_with(listener, 0..taken, Verdict::Unknown(Reason::ListenerGone));
        self.listeners.remove(listener);
    }

    pub(crate) fn wake(&mut self, index: usize) {
        self.dirty.push(index);
    }

    pub(crate) fn on_cache_timer(&mut self, cx: &mut Cx<'_>) {
        self.cache.expire(cx);
    }

    /// Advances the connections whose listeners have room again, and then every other that has had
    /// an event.
    pub(crate) fn poll(&mut self, cx: &mut Cx<'_>, links: &mut Links, apps: &mut impl Apps) {
        while let Some(listener) = self.woken.pop().map(ListenerId) {
            self.listeners.unblock(listener);
            while !self.listeners.is_blocked(listener)
                && let Some(index) = self.listeners.next_waiting(listener)
            {
                self.dirty.remove(index);
                self.advance(cx, links, apps, index);
            }
        }
        while let Some(index) = self.dirty.pop() {
            self.advance(cx, links, apps, index);
        }
    }

    fn advance(&mut self, cx: &mut Cx<'_>, links: &mut Links, apps: &mut impl Apps, index: usize) {
        let connection = &mut self.connections[index];
        if connection.expires(cx) <= cx.now {
            return self.remove(cx, links, index);
        }
        let link = &mut links[connection.link()];
        let (listeners, grace_ends) = (&mut self.listeners, self.grace_ends);
        let mut target =
            DeliveryContext { listeners, apps, grace_ends, index, from: link.remote() };
        if connection.advance(cx, link.congestion_mut(), &mut target).is_err() {
            cx.counters.corrupt_streams += 1;
            return self.remove(cx, links, index);
        }
        let (sendable, deadline) = connection.plan(cx, link.congestion());
        links.schedule(connection.link(), index, sendable);
        cx.timers.wake_by(Timer::Connection(index), deadline);
    }

    /// Drops a connection, with whatever it has not handed over. Its cache entry starts to age.
    fn remove(&mut self, cx: &mut Cx<'_>, links: &mut Links, index: usize) {
        let connection = self.connections.remove(index);
        trace!("connection closed", conn = connection.identity().trace_id());
        self.by_id.remove(&connection.identity().initiator);
        if let Some(entry) = connection.entry().filter(|_| !flawed!(cx.params, DropOpenEntry)) {
            self.cache.put(cx, connection.identity().initiator, entry);
        }
        if let Some(binding) = connection.binding() {
            self.listeners.stop_waiting(binding, index);
        }
        self.dirty.remove(index);
        cx.timers.cancel(Timer::Connection(index));
        connection.abandon(links[connection.link()].congestion_mut());
        links.schedule(connection.link(), index, Sendable::default());
        links.release(cx, connection.link());
    }

    /// Writes the next chunk of connection `index`. Returns what the connection still has to send.
    pub(crate) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        index: usize,
        congestion: &mut CongestionState,
        out: &mut Writer<'_>,
    ) -> Result<Sendable, Full> {
        let connection = &mut self.connections[index];
        connection.write(cx, congestion, self.node, out)?;
        let (sendable, deadline) = connection.plan(cx, congestion);
        cx.timers.wake_by(Timer::Connection(index), deadline);
        Ok(sendable)
    }
}

/// The connection that a message came by, unless it has since been dropped.
fn connection_of(
    connections: &mut Slab<Box<Connection>>,
    delivered: UnsettledDelivery,
) -> Option<&mut Connection> {
    let connection = &mut **connections.get_mut(delivered.connection)?;
    (connection.responder() == delivered.responder).then_some(connection)
}
