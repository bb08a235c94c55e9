//! Client ids: their incarnation counters, and the idle ones that are kept warm.

use alloc::collections::{BTreeMap, VecDeque};
use core::net::SocketAddr;

use crate::context::{Cx, Timer};
use crate::link::{LinkIx, Links};
use crate::wire::{Envelope, Head};
use crate::{Apps, ClientId, Identity, Incarnation, NodeId, ServerIncarnation, Stamp, Time};

/// How many times DR is sent. If all are lost, the server's own wait ends the connection.
const FAREWELLS: u32 = 4;

/// A client id and what is known of it.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Lease {
    pub(super) identity: Identity,
    /// The node with which it last opened, and where that was.
    pub(super) warm: Option<(SocketAddr, NodeId)>,
    /// Its next incarnation begins no sooner: the paper's α.
    pub(super) ready_at: Time,
}

impl Lease {
    pub(super) fn fresh(client: ClientId) -> Self {
        let identity = Identity { client, number: Incarnation(0), stamp: Stamp(0) };
        Self { identity, warm: None, ready_at: Time(0) }
    }

    /// An id from before a crash, whose last incarnation may have begun just now.
    pub(super) fn returning(cx: &Cx<'_>, identity: Identity) -> Self {
        let ready_at = cx.now + cx.params.padded(cx.params.incarnation_interval);
        Self { identity, warm: None, ready_at }
    }

    /// Begins the next incarnation. Stamps rise even if the wall clock steps back.
    pub(super) fn renew(&mut self, cx: &Cx<'_>, wall: Stamp) -> Identity {
        self.identity.number = cx.params.incarnation_modulus.after(self.identity.number);
        self.ready_at = cx.now + cx.params.padded(cx.params.incarnation_interval);
        Identity { stamp: wall.max(self.identity.stamp + crate::Span(1)), ..self.identity }
    }
}

#[derive(Clone, Debug, Hash)]
struct Spare {
    lease: Lease,
    /// A former holder knows the id and could bring it back, so it is lent to that user only.
    owner: u32,
    expires: Time,
    /// Its last connection, until DRACK comes.
    farewell: Option<Farewell>,
}

#[derive(Clone, Copy, Debug, Hash)]
struct Farewell {
    server: ServerIncarnation,
    sent: u32,
    next: Time,
}

/// The idle ids of each link, oldest first. A link's entry here is one of its users.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Pool {
    by_link: BTreeMap<usize, VecDeque<Spare>>,
    len: usize,
}

pub(super) fn disconnect(
    identity: Identity,
    server: ServerIncarnation,
    confirm: bool,
) -> Envelope<'static> {
    Envelope {
        client: identity.client,
        number: identity.number,
        head: Head::Dr { server, confirm },
    }
}

impl Pool {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn borrow(&mut self, link: LinkIx, owner: u32) -> Option<Lease> {
        let spares = self.by_link.get_mut(&link.0)?;
        let spare = spares.remove(spares.iter().rposition(|spare| spare.owner == owner)?)?;
        self.len -= 1;
        Some(spare.lease)
    }

    /// Takes back a closed sender's id, and ends its connection with `server`, if any.
    pub(super) fn give_back(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        apps: &mut impl Apps,
        link: LinkIx,
        (lease, owner): (Lease, u32),
        server: Option<ServerIncarnation>,
    ) {
        let kept = lease.warm.is_some() && self.make_room(cx, apps, link);
        if let Some(server) = server {
            links.answer(cx, link, disconnect(lease.identity, server, kept));
        }
        if !kept {
            return apps.retire(lease.identity.client);
        }
        let next = cx.now + retry_gap(cx, links, link, 0);
        let farewell = server.map(|server| Farewell { server, sent: 1, next });
        let expires = cx.now + cx.params.cache_age;
        let spares = self.by_link.entry(link.0).or_insert_with(|| {
            links.retain(link);
            VecDeque::new()
        });
        spares.push_back(Spare { lease, owner, expires, farewell });
        self.len += 1;
        cx.timers.wake_by(Timer::Pool(link), next.min(expires));
    }

    /// A full pool gives up the oldest id of the link that has most, so that no peer is shut out.
    fn make_room(&mut self, cx: &Cx<'_>, apps: &mut impl Apps, link: LinkIx) -> bool {
        if self.len < cx.params.spare_ids {
            return true;
        }
        let fullest =
            self.by_link.iter_mut().max_by_key(|(ix, spares)| (spares.len(), **ix == link.0));
        let Some(oldest) = fullest.and_then(|(_, spares)| spares.pop_front()) else { return false };
        apps.retire(oldest.lease.identity.client);
        self.len -= 1;
        true
    }

    pub(super) fn cool(&mut self, link: LinkIx) {
        let spares = self.by_link.get_mut(&link.0).into_iter().flatten();
        spares.for_each(|spare| spare.lease.warm = None);
    }

    /// DRACK has come.
    pub(super) fn confirm(&mut self, link: LinkIx, server: ServerIncarnation) {
        let mut spares = self.by_link.get_mut(&link.0).into_iter().flatten().rev();
        if let Some(spare) = spares.find(|s| s.farewell.is_some_and(|f| f.server == server)) {
            spare.farewell = None;
        }
    }

    pub(super) fn on_timer(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        apps: &mut impl Apps,
        link: LinkIx,
    ) {
        let Some(spares) = self.by_link.get_mut(&link.0) else { return };
        while let Some(spare) = spares.front().filter(|spare| spare.expires <= cx.now) {
            apps.retire(spare.lease.identity.client);
            spares.pop_front();
            self.len -= 1;
        }
        let Some(mut deadline) = spares.front().map(|spare| spare.expires) else {
            self.by_link.remove(&link.0);
            return links.release(cx, link);
        };
        for spare in spares {
            let Some(farewell) = &mut spare.farewell else { continue };
            if farewell.next <= cx.now {
                links.answer(cx, link, disconnect(spare.lease.identity, farewell.server, true));
                farewell.next = cx.now + retry_gap(cx, links, link, farewell.sent);
                farewell.sent += 1;
            }
            deadline = deadline.min(farewell.next);
            spare.farewell.take_if(|farewell| farewell.sent == FAREWELLS);
        }
        cx.timers.wake_by(Timer::Pool(link), deadline);
    }
}

/// Nobody waits for DRACK, so its retries are unhurried.
fn retry_gap(cx: &Cx<'_>, links: &Links, link: LinkIx, tries: u32) -> crate::Span {
    links[link]
        .flow
        .rtt
        .timeout()
        .max(cx.params.wait / 200)
        .backed_off(tries, cx.params.retry_cap())
}
