//! The initiator's side of an endpoint: the table of senders.

mod connection;
mod disconnects;
#[cfg(feature = "inspect")]
mod inspect;
mod leaving;
mod outbox;
mod pool;
mod sender;

use alloc::boxed::Box;
use core::ops::Range;

use slab::Slab;

use crate::collections::{IndexQueue, Map, map};
use crate::context::{Cx, Timer};
use crate::link::{CongestionState, LinkIndex, Links, Sendable};
use crate::sabotage::flawed;
use crate::wire::{Chunk, Envelope, Head, Writer};
use crate::{Apps, Full, Identity, InitiatorId, SenderId, Span, Stamp, Time, Verdict};
use connection::Phase;
pub(crate) use outbox::Outbox;
use pool::{Lease, Pool};
use sender::{Sender, Shared};

#[derive(Clone)]
pub(crate) struct Initiator {
    /// Boxed, so that one that outlasts a crowd pins little of the crowd's memory.
    senders: Slab<Box<Sender>>,
    by_id: Map<InitiatorId, usize>,
    /// The senders to advance at the next poll.
    dirty: IndexQueue,
    pool: Pool,
    pub(crate) wall: Stamp,
    /// Whether this node is at the last stage of a stop.
    is_closing: bool,
}

impl Initiator {
    pub(crate) fn new(seed: u64, wall: Stamp) -> Self {
        let (dirty, pool) = (IndexQueue::default(), Pool::default());
        Self { senders: Slab::new(), by_id: map(seed), dirty, pool, wall, is_closing: false }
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
        self.senders.iter().any(|(_, sender)| sender.outbox.stream.len() > 0)
    }

    pub(crate) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub(crate) fn shrink(&mut self) {
        self.senders.shrink_to_fit();
        self.by_id.shrink_to_fit();
        self.dirty.shrink();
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

    #[inline]
    pub(crate) fn outbox(&mut self, sender: SenderId) -> &mut Outbox {
        self.dirty.push(sender.0);
        &mut self.senders[sender.0].outbox
    }

    pub(crate) fn close(&mut self, now: Time, sender: SenderId) {
        self.senders[sender.0].closed_at.get_or_insert(now);
        self.dirty.push(sender.0);
    }

    pub(crate) fn wake(&mut self, sender: SenderId) {
        if self.senders.contains(sender.0) {
            self.dirty.push(sender.0);
        }
    }

    /// The link of a sender whose request is unanswered and carries no data.
    pub(crate) fn dialling(&self, sender: SenderId) -> Option<LinkIndex> {
        let connection = self.senders.get(sender.0)?.connection.as_ref()?;
        (connection.phase == Phase::Opening && connection.node.is_none()).then_some(connection.link)
    }

    /// Ends such a request. None of the sender's messages has left, so they may go anywhere.
    pub(crate) fn redial(&mut self, cx: &mut Cx<'_>, links: &mut Links, id: SenderId) {
        if self.dialling(id).is_some() {
            let sender = &mut self.senders[id.0];
            sender.connection.iter().for_each(|it| _ = self.by_id.remove(&it.identity.initiator));
            sender.drop_connection(cx, links, true);
            self.dirty.push(id.0);
        }
    }

    /// Has every busy connection of a link ask at once what has become of it.
    pub(crate) fn probe_all(&mut self, link: LinkIndex) {
        for (index, sender) in &mut self.senders {
            if let Some(connection) = sender.connection.as_mut().filter(|it| it.link == link) {
                connection.probe_due |= connection.busy;
                self.dirty.push(index);
            }
        }
    }

    pub(crate) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        chunk: &Chunk<'_>,
        uptime: Option<Span>,
    ) {
        if let Some(&index) = self.by_id.get(&chunk.initiator)
            && let Sender { connection: Some(connection), outbox, .. } = &mut *self.senders[index]
            && (connection.identity.number == chunk.number
                || (flawed!(cx.params, AcceptAnyReset) && matches!(chunk.head, Head::Reset { .. })))
        {
            if connection.receive(
                cx,
                links[connection.link].congestion_mut(),
                outbox,
                chunk,
                uptime,
            ) {
                return self.dirty.push(index);
            }
            // A repeat from its own responder, or from one that it may yet open with, is no
            // stranger.
            if connection.phase == Phase::Opening
                || connection.responder() == chunk.head.responder()
            {
                return cx.counters.dropped_stale += 1;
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

    pub(crate) fn poll(&mut self, cx: &mut Cx<'_>, links: &mut Links, apps: &mut impl Apps) {
        while let Some(link) = links.next_go_away() {
            if self.cool(links, link) {
                links.acknowledge_go_away(link);
            }
        }
        let (wall, is_closing) = (self.wall, self.is_closing);
        let mut shared = Shared { links, pool: &mut self.pool, apps, wall, is_closing };
        let connected = |sender: &Sender| sender.connection.as_ref().map(|c| c.identity.initiator);
        while let Some(index) = self.dirty.pop() {
            let sender = &mut self.senders[index];
            let before = connected(sender);
            let finished = sender.advance(cx, &mut shared);
            match (before, connected(sender).filter(|_| !finished)) {
                (Some(initiator), None) => drop(self.by_id.remove(&initiator)),
                (None, Some(initiator)) => drop(self.by_id.insert(initiator, index)),
                _ => {}
            }
            if finished {
                cx.timers.cancel(Timer::Sender(index));
                self.senders.remove(index).finish(cx, &mut shared);
                continue;
            }
            let mut deadline = sender.deadline(cx);
            if let Some(connection) = &sender.connection {
                let link = connection.link;
                let (sendable, next) =
                    connection.plan(cx, shared.links[link].congestion(), &sender.outbox);
                shared.links.schedule(link, index, sendable);
                deadline = deadline.min(next);
            }
            cx.timers.wake_by(Timer::Sender(index), deadline);
        }
        self.pool.end_poll();
    }

    pub(crate) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        index: usize,
        congestion: &mut CongestionState,
        out: &mut Writer<'_>,
    ) -> Result<Sendable, Full> {
        let Sender { connection: Some(connection), outbox, service, .. } =
            &mut *self.senders[index]
        else {
            return Ok(Sendable::default());
        };
        connection.write(cx, congestion, outbox, service, out)?;
        let (sendable, deadline) = connection.plan(cx, congestion, outbox);
        cx.timers.wake_by(Timer::Sender(index), deadline);
        Ok(sendable)
    }
}

/// Gives the host outcomes, and counts them.
fn tell(
    cx: &mut Cx<'_>,
    apps: &mut impl Apps,
    sender: SenderId,
    numbers: Range<u64>,
    verdict: Verdict,
    reply: &[u8],
) -> Result<(), Full> {
    let count = numbers.end - numbers.start;
    apps.outcome(sender, numbers, verdict, reply)?;
    *match verdict {
        Verdict::Done => &mut cx.counters.outcomes_done,
        Verdict::NotDelivered(_) => &mut cx.counters.outcomes_not_delivered,
        Verdict::Unknown(_) => &mut cx.counters.outcomes_unknown,
    } += count;
    Ok(())
}
