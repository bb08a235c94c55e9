//! The responder's side of an endpoint: its connections, and the listeners that they feed.

mod cache;
mod connection;
#[cfg(feature = "inspect")]
mod inspect;
mod leaving;
mod listeners;
mod opening;

use alloc::boxed::Box;
use core::net::SocketAddr;
use core::ops::Range;

use slab::Slab;

use crate::collections::{IndexQueue, Map, map};
use crate::context::{Cx, Timer};
use crate::link::{CongestionState, Links, Sendable};
use crate::sabotage::flawed;
use crate::wire::Writer;
use crate::{
    Apps, Boot, Full, InitiatorId, IsLocalId, ListenerId, NodeId, Params, Reason,
    ResponderIncarnation, Settlement, Stamp, Time, Verdict,
};
use cache::Cache;
use connection::{Connection, Desk};
use listeners::{Held, Listeners};

#[derive(Clone)]
pub(crate) struct Responder {
    node: NodeId,
    /// The last one used.
    incarnation: ResponderIncarnation,
    /// Boxed, so that one that outlasts a crowd pins little of the crowd's memory.
    connections: Slab<Box<Connection>>,
    by_id: Map<InitiatorId, usize>,
    cache: Cache,
    listeners: Listeners,
    /// The connections to advance at the next poll.
    dirty: IndexQueue,
    /// The listeners that have room again.
    woken: IndexQueue,
    grace_ends: Time,
    /// Once it is stopping: whom it still serves.
    leaving: Option<IsLocalId>,
    /// When its stop began.
    stop_began: Option<Time>,
    /// Whether its stop is at the last stage, in which it serves no other node.
    is_closing: bool,
    /// Lampson's `high`, which is stable.
    pub(crate) high: Stamp,
    /// The latest request that was stamped above `high`.
    pub(crate) skewed: Option<(SocketAddr, Stamp)>,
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
            leaving: None,
            stop_began: None,
            is_closing: false,
            high: boot.high,
            skewed: None,
        }
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.len()
    }

    pub(crate) fn cache_entries(&self) -> usize {
        self.cache.entries.len()
    }

    pub(crate) fn has_unacknowledged(&self) -> bool {
        self.connections.iter().any(|(_, connection)| connection.replies.stream.len() > 0)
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
            Settlement::Ack => self.conclude(listener, indexes, Verdict::Done),
            Settlement::Abandon(reason) => {
                self.conclude(listener, indexes, Verdict::Unknown(reason))
            }
            Settlement::Reply(reply) => {
                let first = indexes.start..indexes.start.saturating_add(1);
                let ledger = &mut self.listeners.table[listener.0].held;
                if let Some(held) =
                    ledger.first_in(&first).map(|run| run.value).filter(|held| held.call)
                    && let Some(connection) = holder(&mut self.connections, held)
                {
                    // A repeated refusal changes nothing, and must not keep the host awake.
                    let was_stalled = connection.is_stalled();
                    let replied = connection.reply(cx, held.number, reply);
                    if replied.is_ok() || !was_stalled {
                        self.dirty.push(held.connection);
                    }
                    replied?;
                    ledger.take_first_in(&first);
                } else {
                    self.conclude(listener, first, Verdict::Done);
                }
            }
        }
        Ok(())
    }

    fn conclude(&mut self, listener: ListenerId, indexes: Range<u64>, verdict: Verdict) {
        while let Some(run) = self.listeners.table[listener.0].held.take_first_in(&indexes) {
            if let Some(connection) = holder(&mut self.connections, run.value) {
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
        // A node that is stopping asks its listeners to stop too.
        let reason =
            if self.leaving.is_some() { Reason::PeerRestarted } else { Reason::ListenerGone };
        self.conclude(listener, taken..u64::MAX, Verdict::NotDelivered(reason));
    }

    pub(crate) fn close_listener(&mut self, listener: ListenerId, taken: u64) {
        self.stop_listener(listener, taken);
        self.conclude(listener, 0..taken, Verdict::Unknown(Reason::ListenerGone));
        self.listeners.table.remove(listener.0);
    }

    pub(crate) fn wake(&mut self, index: usize) {
        self.dirty.push(index);
    }

    pub(crate) fn on_cache_timer(&mut self, cx: &mut Cx<'_>) {
        self.cache.expire(cx);
    }

    pub(crate) fn poll(&mut self, cx: &mut Cx<'_>, links: &mut Links, apps: &mut impl Apps) {
        while let Some(listener) = self.woken.pop() {
            self.listeners.table[listener].blocked = false;
            while !self.listeners.table[listener].blocked
                && let Some(index) = self.listeners.next_waiting(ListenerId(listener))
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
        let link = &mut links[connection.link];
        let (listeners, grace_ends) = (&mut self.listeners, self.grace_ends);
        let mut desk = Desk { listeners, apps, grace_ends, index, from: link.remote() };
        if connection.advance(cx, link.congestion_mut(), &mut desk).is_err() {
            cx.counters.corrupt_streams += 1;
            return self.remove(cx, links, index);
        }
        let (sendable, deadline) = connection.plan(cx, link.congestion());
        links.schedule(connection.link, index, sendable);
        cx.timers.wake_by(Timer::Connection(index), deadline);
    }

    /// Drops a connection, with whatever it has not handed over. Its entry starts to age.
    fn remove(&mut self, cx: &mut Cx<'_>, links: &mut Links, index: usize) {
        let connection = self.connections.remove(index);
        self.by_id.remove(&connection.initiator);
        if let Some(entry) = connection.entry.filter(|_| !flawed!(cx.params, DropOpenEntry)) {
            self.cache.put(cx, connection.initiator, entry);
        }
        if let Some(binding) = connection.binding {
            self.listeners.stop_waiting(binding, index);
        }
        self.dirty.remove(index);
        cx.timers.cancel(Timer::Connection(index));
        connection.duplex.abandon(links[connection.link].congestion_mut());
        links.schedule(connection.link, index, Sendable::default());
        links.release(cx, connection.link);
    }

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
fn holder(connections: &mut Slab<Box<Connection>>, held: Held) -> Option<&mut Connection> {
    let connection = &mut **connections.get_mut(held.connection)?;
    (connection.responder == held.responder).then_some(connection)
}
