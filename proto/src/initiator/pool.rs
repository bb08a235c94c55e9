//! Initiator ids: their incarnation counters, the idle ones that are kept warm, and the ending of
//! their connections.

use alloc::collections::{BTreeMap, VecDeque};
use core::net::SocketAddr;

use super::disconnects::{Disconnect, DisconnectQueue, MAX_IN_FLIGHT};
use crate::context::{Cx, Timer};
use crate::link::{LinkIndex, Links};
use crate::{Apps, Identity, Incarnation, InitiatorId, NodeId, ResponderIncarnation, Stamp, Time};

/// An initiator id with its latest incarnation. A sender holds it, and then the pool.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Lease {
    identity: Identity,
    /// The address and node with which the id last opened, while it is warm.
    warm: Option<(SocketAddr, NodeId)>,
    /// The earliest time for the next incarnation: the paper's α after the last.
    ready_at: Time,
}

impl Lease {
    pub(super) fn fresh(initiator: InitiatorId) -> Self {
        let identity = Identity { initiator, number: Incarnation(0), stamp: Stamp(0) };
        Self { identity, warm: None, ready_at: Time(0) }
    }

    /// An id from before a crash, whose last incarnation may have begun just now.
    pub(super) fn returning(cx: &Cx<'_>, identity: Identity) -> Self {
        let ready_at = cx.now + cx.params.padded(cx.params.incarnation_interval);
        Self { identity, warm: None, ready_at }
    }

    pub(super) fn initiator(&self) -> InitiatorId {
        self.identity.initiator
    }

    /// The earliest time for the next incarnation.
    pub(super) fn ready_at(&self) -> Time {
        self.ready_at
    }

    /// The node at `address`, if the id is warm for that address.
    pub(super) fn warm_node(&self, address: SocketAddr) -> Option<NodeId> {
        self.warm.filter(|&(warm, _)| warm == address).map(|(_, node)| node)
    }

    /// Makes the id warm for `node` at `address`, or cold if there is no node.
    pub(super) fn set_warm(&mut self, address: SocketAddr, node: Option<NodeId>) {
        self.warm = node.map(|node| (address, node));
    }

    pub(super) fn make_cold(&mut self) {
        self.warm = None;
    }

    /// Records an incarnation that a responder may have accepted, so that later stamps are above
    /// its stamp.
    pub(super) fn commit(&mut self, identity: Identity) {
        self.identity = identity;
    }

    /// Begins the next incarnation. Stamps rise even if the wall clock steps back.
    pub(super) fn renew(&mut self, cx: &Cx<'_>, wall: Stamp) -> Identity {
        self.identity.number = cx.params.incarnation_modulus.after(self.identity.number);
        self.ready_at = cx.now + cx.params.padded(cx.params.incarnation_interval);
        Identity { stamp: wall.max(self.identity.stamp + crate::Span(1)), ..self.identity }
    }
}

/// The id of a sender that has finished.
pub(super) struct ReleasedId {
    pub(super) lease: Lease,
    /// The uid of the sender's user.
    pub(super) owner: u32,
    /// The other end of the sender's last connection, if that still needs a DR.
    pub(super) responder: Option<ResponderIncarnation>,
}

/// An idle id that was warm when its sender finished.
#[derive(Clone, Debug, Hash)]
struct Spare {
    lease: Lease,
    /// A former holder knows the id and could bring it back, so it is lent to that user only.
    owner: u32,
    expires: Time,
}

/// The pool's state for one link, which keeps that link alive.
#[derive(Clone, Debug, Default, Hash)]
struct LinkPool {
    /// Oldest first.
    spares: VecDeque<Spare>,
    disconnects: DisconnectQueue,
}

/// The idle ids of each link, and the DRs that are yet to be acknowledged. The initiator owns it,
/// and senders take ids from it and release them to it.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct IdPool {
    by_link: BTreeMap<usize, LinkPool>,
    /// How many idle ids there are.
    len: usize,
    /// How many DRs the present poll has sent with no request for DRACK.
    burst: usize,
}

impl IdPool {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn has_unsent_disconnects(&self) -> bool {
        self.by_link.values().any(|pool| pool.disconnects.has_unsent())
    }

    pub(super) fn end_poll(&mut self) {
        self.burst = 0;
    }

    /// Takes the newest idle id that `owner` has used on `link`.
    pub(super) fn borrow(&mut self, link: LinkIndex, owner: u32) -> Option<Lease> {
        let LinkPool { spares, disconnects } = self.by_link.get_mut(&link.0)?;
        let spare = spares.remove(spares.iter().rposition(|spare| spare.owner == owner)?)?;
        disconnects.cancel(spare.lease.initiator());
        self.len -= 1;
        Some(spare.lease)
    }

    fn of_link(&mut self, links: &mut Links, link: LinkIndex) -> &mut LinkPool {
        self.by_link.entry(link.0).or_insert_with(|| {
            links.retain(link);
            LinkPool::default()
        })
    }

    /// Ends a connection whose id is not kept. That takes one DR and no answer, unless so many end
    /// at once that their DRs would overrun the path or the responder.
    pub(super) fn disconnect(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        disconnect: Disconnect,
    ) {
        let is_backed_up = self.by_link.get(&link.0).is_some_and(|it| it.disconnects.has_unsent());
        if self.burst < MAX_IN_FLIGHT && !is_backed_up {
            self.burst += 1;
            links.answer(cx, link, disconnect.envelope(false));
        } else {
            let retry_at = self.of_link(links, link).disconnects.push(cx, links, link, disconnect);
            cx.timers.wake_by(Timer::Pool(link), retry_at);
        }
    }

    /// Takes back a closed sender's id, and ends its last connection, if any.
    pub(super) fn release(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        apps: &mut impl Apps,
        link: LinkIndex,
        ReleasedId { lease, owner, responder }: ReleasedId,
    ) {
        let disconnect = responder.map(|responder| Disconnect::new(lease.identity, responder));
        if lease.warm.is_none() || !self.make_room(cx, apps, link) {
            disconnect.into_iter().for_each(|it| self.disconnect(cx, links, link, it));
            return apps.retire(lease.initiator());
        }
        self.len += 1;
        let (pool, expires) = (self.of_link(links, link), cx.now + cx.params.cache_age);
        pool.spares.push_back(Spare { lease, owner, expires });
        let retry_at = disconnect.map(|it| pool.disconnects.push(cx, links, link, it));
        cx.timers.wake_by(Timer::Pool(link), expires.min(retry_at.unwrap_or(Time::NEVER)));
    }

    /// Returns whether there is room for another id. A full pool retires the oldest id of the link
    /// that has most, so that no peer is shut out.
    fn make_room(&mut self, cx: &Cx<'_>, apps: &mut impl Apps, link: LinkIndex) -> bool {
        if self.len < cx.params.spare_ids {
            return true;
        }
        let fullest = self
            .by_link
            .iter_mut()
            .max_by_key(|(index, pool)| (pool.spares.len(), **index == link.0));
        let Some(oldest) = fullest.and_then(|(_, pool)| pool.spares.pop_front()) else {
            return false;
        };
        apps.retire(oldest.lease.initiator());
        self.len -= 1;
        true
    }

    /// Makes every idle id of `link` cold.
    pub(super) fn make_cold(&mut self, link: LinkIndex) {
        let spares = self.by_link.get_mut(&link.0).into_iter().flat_map(|pool| &mut pool.spares);
        spares.for_each(|spare| spare.lease.make_cold());
    }

    /// Handles DRACK.
    pub(super) fn confirm(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        responder: ResponderIncarnation,
    ) {
        if let Some(pool) = self.by_link.get_mut(&link.0) {
            let retry_at = pool.disconnects.confirm(cx, links, link, responder);
            cx.timers.wake_by(Timer::Pool(link), retry_at);
        }
    }

    /// Retires the expired ids of `link`, and sends its overdue DRs again.
    pub(super) fn on_timer(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        apps: &mut impl Apps,
        link: LinkIndex,
    ) {
        let Some(LinkPool { spares, disconnects }) = self.by_link.get_mut(&link.0) else { return };
        while let Some(spare) = spares.front().filter(|spare| spare.expires <= cx.now) {
            apps.retire(spare.lease.initiator());
            spares.pop_front();
            self.len -= 1;
        }
        let retry_at = disconnects.on_timer(cx, links, link);
        if spares.is_empty() && disconnects.is_empty() {
            self.by_link.remove(&link.0);
            return links.release(cx, link);
        }
        let expires = spares.front().map_or(Time::NEVER, |spare| spare.expires);
        cx.timers.wake_by(Timer::Pool(link), expires.min(retry_at));
    }
}
