//! The initiator's side of an endpoint: the table of senders.

mod connection;
mod disconnects;
#[cfg(feature = "inspect")]
mod inspect;
mod outbox;
mod pool;
mod sender;
mod shutdown;

use alloc::boxed::Box;

use slab::Slab;

use crate::collections::{IndexQueue, Map, map};
use crate::context::{Cx, Timer};
use crate::link::{CongestionState, LinkIndex, Links, Sendable};
use crate::wire::{Chunk, Envelope, Head, Writer};
use crate::{Apps, Full, Identity, InitiatorId, SenderId, Span, Stamp, Time};
pub(crate) use outbox::Outbox;
use pool::{IdPool, Lease};
use sender::{ChunkResult, Sender, SenderContext};

/// The opening end of all of a shard's outgoing connections. It owns the senders and the pool of
/// idle ids. The [`Endpoint`](crate::Endpoint) passes it submissions, chunks and timers, and polls
/// it.
#[derive(Clone)]
pub(crate) struct Initiator {
    /// Boxed, so that a sender that outlasts many others keeps little of their memory allocated.
    senders: Slab<Box<Sender>>,
    /// The sender that has a connection under each id.
    by_id: Map<InitiatorId, usize>,
    /// The senders to advance at the next poll.
    dirty: IndexQueue,
    pool: IdPool,
    /// The wall-clock time that new incarnations are stamped with.
    wall: Stamp,
    /// Whether this node is at the last stage of a shutdown.
    is_closing: bool,
}

impl Initiator {
    pub(crate) fn new(seed: u64) -> Self {
        let (dirty, pool) = (IndexQueue::default(), IdPool::default());
        Self {
            senders: Slab::new(),
            by_id: map(seed),
            dirty,
            pool,
            wall: Stamp(0),
            is_closing: false,
        }
    }

    pub(crate) fn set_wall_clock(&mut self, wall: Stamp) {
        self.wall = wall;
    }

    pub(crate) fn senders(&self) -> usize {
        self.senders.len()
    }

    pub(crate) fn connections(&self) -> usize {
        self.by_id.len()
    }

    pub(crate) fn spare_ids(&self) -> usize {
        self.pool.len()
    }

    pub(crate) fn has_unacknowledged(&self) -> bool {
        self.senders.iter().any(|(_, sender)| sender.outbox().stream().len() > 0)
    }

    pub(crate) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub(crate) fn shrink(&mut self) {
        self.senders.shrink_to_fit();
        self.by_id.shrink_to_fit();
        self.dirty.shrink();
    }

    pub(crate) fn has_unsent_disconnects(&self) -> bool {
        self.pool.has_unsent_disconnects()
    }

    pub(crate) fn open(
        &mut self,
        cx: &Cx<'_>,
        service: &str,
        owner: u32,
        returning: Option<Identity>,
    ) -> Result<SenderId, Full> {
        if self.senders.len() >= cx.params.max_senders {
            return Err(Full);
        }
        let id = SenderId(self.senders.vacant_key());
        let lease = returning.map(|identity| Lease::returning(cx, identity));
        self.senders.insert(Box::new(Sender::new(id, service, owner, lease)));
        Ok(id)
    }

    /// A sender's outbox, for submitting. The sender is advanced at the next poll.
    #[inline]
    pub(crate) fn outbox(&mut self, sender: SenderId) -> &mut Outbox {
        self.dirty.push(sender.0);
        self.senders[sender.0].outbox_mut()
    }

    pub(crate) fn close(&mut self, now: Time, sender: SenderId) {
        self.senders[sender.0].close(now);
        self.dirty.push(sender.0);
    }

    pub(crate) fn wake(&mut self, sender: SenderId) {
        if self.senders.contains(sender.0) {
            self.dirty.push(sender.0);
        }
    }

    /// The link of a sender whose request is unanswered and carries no data.
    pub(crate) fn dialling(&self, sender: SenderId) -> Option<LinkIndex> {
        let connection = self.senders.get(sender.0)?.connection()?;
        connection.is_cold_request().then_some(connection.link())
    }

    /// Drops the request of a sender that is [dialling](Self::dialling). None of the sender's
    /// messages has left, so they may go to any address.
    pub(crate) fn redial(&mut self, cx: &mut Cx<'_>, links: &mut Links, id: SenderId) {
        if self.dialling(id).is_some() {
            let sender = &mut self.senders[id.0];
            if let Some(initiator) = sender.connected_id() {
                self.by_id.remove(&initiator);
            }
            sender.drop_connection(cx, links, true);
            self.dirty.push(id.0);
        }
    }

    /// Makes every busy connection of a link probe its responder at once.
    pub(crate) fn probe_all(&mut self, link: LinkIndex) {
        for (index, sender) in &mut self.senders {
            if sender.request_probe(link) {
                self.dirty.push(index);
            }
        }
    }

    /// Handles a chunk from a responder. `uptime` is how long that node says it has been running.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        chunk: &Chunk<'_>,
        uptime: Option<Span>,
    ) {
        if let Some(&index) = self.by_id.get(&chunk.initiator) {
            match self.senders[index].receive(cx, links, chunk, uptime) {
                ChunkResult::Accepted => return self.dirty.push(index),
                ChunkResult::Stale => return cx.counters.dropped_stale += 1,
                ChunkResult::OtherConnection => {}
            }
        }
        match chunk.head {
            Head::DrAck { responder } => return self.pool.confirm(cx, links, link, responder),
            // The responder holds a connection that no initiator here wants.
            Head::Crr { responder, .. }
            | Head::CrAck { responder, .. }
            | Head::Data { responder } => {
                let head = Head::Dr { responder, confirm: false };
                links.answer(
                    cx,
                    link,
                    Envelope { initiator: chunk.initiator, number: chunk.number, head },
                );
            }
            _ => {}
        }
        cx.counters.dropped_stale += 1;
    }

    pub(crate) fn on_pool_timer(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        apps: &mut impl Apps,
        link: LinkIndex,
    ) {
        self.pool.on_timer(cx, links, apps, link);
    }

    /// Advances every sender that has had an event, and tells its link what it has to send.
    pub(crate) fn poll(&mut self, cx: &mut Cx<'_>, links: &mut Links, apps: &mut impl Apps) {
        while let Some(link) = links.next_go_away() {
            if self.on_go_away(links, link) {
                links.acknowledge_go_away(link);
            }
        }
        let (wall, is_closing) = (self.wall, self.is_closing);
        let mut env = SenderContext { links, pool: &mut self.pool, apps, wall, is_closing };
        while let Some(index) = self.dirty.pop() {
            let sender = &mut self.senders[index];
            let before = sender.connected_id();
            let finished = sender.advance(cx, &mut env);
            match (before, sender.connected_id().filter(|_| !finished)) {
                (Some(initiator), None) => drop(self.by_id.remove(&initiator)),
                (None, Some(initiator)) => drop(self.by_id.insert(initiator, index)),
                _ => {}
            }
            if finished {
                cx.timers.cancel(Timer::Sender(index));
                self.senders.remove(index).finish(cx, &mut env);
                continue;
            }
            let deadline = sender.schedule(cx, env.links);
            cx.timers.wake_by(Timer::Sender(index), deadline);
        }
        self.pool.end_poll();
    }

    /// Writes the next chunk of sender `index`. Returns what the sender still has to send.
    pub(crate) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        index: usize,
        congestion: &mut CongestionState,
        out: &mut Writer<'_>,
    ) -> Result<Sendable, Full> {
        self.senders[index].write(cx, congestion, out)
    }
}
