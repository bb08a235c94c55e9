//! Links: the papers' channel between two shards, and the table of them.

mod congestion;
mod cubic;
mod dialler;
mod fragments;
mod gate;
mod keys;
mod noise;
mod parting;
mod receive;
mod rtt;
mod security;
mod session;
mod silence;
mod size;
mod state;
mod transmit;

use core::net::SocketAddr;
use core::ops::{Index, IndexMut};

use slab::Slab;

use crate::collections::{IndexQueue, ListNodes, Map, map};
use crate::context::{Cx, Timer};
pub(crate) use crate::ids::LinkIndex;
use crate::wire::{Direction, Envelope, Header};
use crate::{Arrival, LinkId, Path, Route, Span, Time};
pub(crate) use congestion::CongestionState;
use gate::Gate;
pub use keys::{Key, Keyring};
pub(crate) use receive::Received;
pub(crate) use session::SEAL_LIMIT;
use state::Link;
pub use transmit::Transmit;
pub(crate) use transmit::{ChunkSource, Sendable};

/// How many stateless answers may wait on one link. A dropped one is asked for again.
const MAX_ANSWERS: usize = 4096;

/// One link, as an operator sees it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerReport {
    /// The peer.
    pub address: SocketAddr,
    /// Whether the senders are at this end.
    pub outgoing: bool,
    /// Whether it is encrypted.
    pub encrypted: bool,
    /// The smoothed round-trip time, once one has been measured.
    pub rtt: Option<Span>,
    /// The size of a full datagram, in bytes of UDP payload.
    pub datagram_size: usize,
    /// The congestion window, in bytes.
    pub window: u64,
    /// The bytes sent and not yet acknowledged.
    pub in_flight: u64,
    /// The bytes that the peer has yet to acknowledge, sent or not.
    pub queued: u64,
    /// Segments sent, repeats included.
    pub segments_sent: u64,
    /// Segments taken for lost.
    pub segments_lost: u64,
}

#[derive(Clone)]
pub(crate) struct Links {
    links: Slab<Link>,
    /// By the direction in which this end sends.
    by_id: Map<(Direction, LinkId), LinkIndex>,
    /// The outgoing links, by peer and lane.
    by_route: Map<(SocketAddr, u8), LinkIndex>,
    urgent: ListNodes,
    sending: ListNodes,
    /// The links that may have a datagram to send.
    ready: IndexQueue,
    /// The links with no users, by direction, the longest idle first.
    idle: [IndexQueue; 2],
    /// The links whose responders are stopping, until their senders have been seen to.
    deserted: IndexQueue,
    /// The token of this node's own stop, once that has begun.
    leaving: Option<u64>,
    keys: Option<Keyring>,
    gate: Gate,
    next_id: LinkId,
    /// The steering byte that brings a datagram to this shard.
    steering: u8,
    /// When this run of the node began.
    started: Time,
}

impl Links {
    pub(crate) fn new(first_id: LinkId, steering: u8, seed: u64, started: Time) -> Self {
        Self {
            links: Slab::new(),
            by_id: map(seed),
            by_route: map(seed),
            urgent: ListNodes::default(),
            sending: ListNodes::default(),
            ready: IndexQueue::default(),
            idle: Default::default(),
            deserted: IndexQueue::default(),
            leaving: None,
            keys: None,
            gate: Gate::new(seed),
            next_id: first_id,
            steering,
            started,
        }
    }

    /// How many there are, with the sessions that may yet become one.
    pub(crate) fn shrink(&mut self) {
        self.links.iter_mut().for_each(|(_, link)| link.answers.shrink_to_fit());
        self.links.shrink_to_fit();
        self.by_id.shrink_to_fit();
        self.by_route.shrink_to_fit();
        self.urgent.shrink();
        self.sending.shrink();
    }

    pub(crate) fn len(&self) -> usize {
        self.links.len() + self.gate.len()
    }

    /// A session that came from a key which is no longer accepted ends at once.
    pub(crate) fn set_keys(&mut self, keys: Keyring) {
        let keep = |id| keys.get(id).is_some();
        self.gate.retain(keep);
        for (index, link) in self.links.iter_mut().filter(|(_, link)| !link.path.is_local()) {
            link.security.get_or_insert_default().sessions.retain(keep);
            self.ready.push(index);
        }
        self.keys = Some(keys);
    }

    fn encrypts(&self, path: Path) -> bool {
        self.keys.is_some() && !path.is_local()
    }

    fn fresh_id(&mut self) -> LinkId {
        let next = LinkId(self.next_id.0.wrapping_add(1));
        core::mem::replace(&mut self.next_id, next)
    }

    /// The outgoing link for `route`, with one more user. `None` if the table is full.
    pub(crate) fn dial(&mut self, cx: &mut Cx<'_>, route: Route) -> Option<LinkIndex> {
        let key = (route.path.remote, route.lane);
        let link = match self.by_route.get(&key) {
            Some(&link) => link,
            None => {
                let (direction, id) = (Direction::ToResponder, self.fresh_id());
                let header = Header { direction, to: route.lane, from: self.steering, link: id };
                let link = self.insert(cx, header, route.path)?;
                self.by_route.insert(key, link);
                link
            }
        };
        self.retain(link);
        Some(link)
    }

    /// Asks the responder at the end of `route` for a sign of life, once.
    pub(crate) fn ping(&mut self, cx: &mut Cx<'_>, route: Route) {
        if let Some(link) = self.dial(cx, route) {
            self[link].signals.ping = true;
            self.wake(link);
            self.release(cx, link);
        }
    }

    /// When the responder at the end of `route` was last heard, if there is a link to it.
    pub(crate) fn last_heard(&self, route: Route) -> Option<Time> {
        self.by_route.get(&(route.path.remote, route.lane)).map(|&link| self[link].last_heard())
    }

    /// The link of a datagram that has come with this header.
    #[inline]
    fn find(&self, header: Header) -> Option<LinkIndex> {
        self.by_id.get(&(header.reversed().direction, header.link)).copied()
    }

    /// A full table gives up the link that has been idle longest, if any is.
    fn insert(&mut self, cx: &mut Cx<'_>, header: Header, path: Path) -> Option<LinkIndex> {
        let count = match header.direction {
            Direction::ToResponder => self.by_route.len(),
            Direction::ToInitiator => self.links.len() - self.by_route.len(),
        };
        if count >= cx.params.max_links {
            let Some(idle) = self.idle[header.direction as usize].pop() else {
                cx.counters.dropped_link_limit +=
                    u64::from(header.direction == Direction::ToInitiator);
                return None;
            };
            cx.counters.link_evictions += 1;
            self.remove(cx, LinkIndex(idle));
        }
        let link = Link::new(cx.params, header, path, self.encrypts(path));
        let link = LinkIndex(self.links.insert(link));
        self.by_id.insert((header.direction, header.link), link);
        self.rest(cx, link);
        Some(link)
    }

    fn remove(&mut self, cx: &mut Cx<'_>, ix: LinkIndex) {
        let Link { header, path, .. } = self.links.remove(ix.0);
        self.by_id.remove(&(header.direction, header.link));
        if header.direction == Direction::ToResponder {
            self.by_route.remove(&(path.remote, header.to));
        }
        self.ready.remove(ix.0);
        self.deserted.remove(ix.0);
        self.idle[header.direction as usize].remove(ix.0);
        cx.timers.cancel(Timer::Link(ix));
    }

    pub(crate) fn retain(&mut self, ix: LinkIndex) {
        let link = &mut self.links[ix.0];
        (link.users, link.was_used) = (link.users + 1, true);
        self.idle[link.header.direction as usize].remove(ix.0);
    }

    pub(crate) fn release(&mut self, cx: &mut Cx<'_>, ix: LinkIndex) {
        self[ix].users -= 1;
        self.rest(cx, ix);
    }

    /// An unused link lingers, with its keys and what it has learnt of its path.
    fn rest(&mut self, cx: &mut Cx<'_>, ix: LinkIndex) {
        let link = &mut self.links[ix.0];
        if link.users == 0 {
            link.expires = cx.now + link.linger(cx.params);
            cx.timers.wake_by(Timer::Link(ix), link.expires);
            self.idle[link.header.direction as usize].push(ix.0);
        }
    }

    pub(crate) fn on_timer(&mut self, cx: &mut Cx<'_>, ix: LinkIndex) {
        match self[ix] {
            Link { users: 0, expires, .. } if expires <= cx.now => return self.remove(cx, ix),
            Link { users: 0, expires, .. } => cx.timers.wake_by(Timer::Link(ix), expires),
            _ => {}
        }
        self.wake(ix);
    }

    pub(crate) fn on_acceptor_timer(&mut self, cx: &mut Cx<'_>) {
        self.gate.on_timer(cx);
    }

    #[inline]
    fn wake(&mut self, link: LinkIndex) {
        if self[link].has_work() {
            self.ready.push(link.0);
        }
    }

    pub(crate) fn answer(&mut self, cx: &mut Cx<'_>, link: LinkIndex, answer: Envelope<'static>) {
        let answers = &mut self[link].answers;
        // A batch of segments for a lost connection needs one reset, not one each.
        if answers.back() == Some(&answer) {
            return;
        }
        if answers.len() >= MAX_ANSWERS {
            cx.counters.dropped_answers += 1;
            return;
        }
        answers.push_back(answer);
        self.ready.push(link.0);
    }

    /// Gives a connection its turns on the link, or takes them away.
    pub(crate) fn schedule(&mut self, ix: LinkIndex, member: usize, sendable: Sendable) {
        let link = &mut self.links[ix.0];
        let key = link.key(member);
        for (wanted, places, line) in [
            (sendable.urgent, &mut self.urgent, &mut link.urgent),
            (sendable.segments, &mut self.sending, &mut link.sending),
        ] {
            if wanted { places.push_back(line, key) } else { places.remove(line, key) }
        }
        self.wake(ix);
    }

    pub(crate) fn is_ready(&self) -> bool {
        !self.ready.is_empty() || self.gate.has_answers()
    }

    #[cfg(feature = "inspect")]
    pub(crate) fn fingerprint(&self, state: &mut impl core::hash::Hasher) {
        use core::hash::Hash;
        (self.links.len(), self.next_id).hash(state);
        self.links.iter().for_each(|link| link.hash(state));
    }

    pub(crate) fn reports(&self) -> impl Iterator<Item = PeerReport> {
        self.links.iter().map(|(_, link)| link.report())
    }
}

impl Index<LinkIndex> for Links {
    type Output = Link;
    fn index(&self, link: LinkIndex) -> &Link {
        &self.links[link.0]
    }
}

impl IndexMut<LinkIndex> for Links {
    fn index_mut(&mut self, link: LinkIndex) -> &mut Link {
        &mut self.links[link.0]
    }
}
