//! Links, and the table of them. A link is the papers' channel between two shards.
//!
//! All connections from one shard to one shard of a peer share a link. It frames and encrypts their
//! datagrams, and keeps what is known of their path: round-trip time, congestion window and MTU.

mod acceptor;
mod congestion;
mod cubic;
mod fragments;
mod go_away;
mod handshake;
mod keys;
mod mtu;
mod noise;
mod receive;
mod rtt;
mod scheduler;
mod security;
mod session;
mod shutdown;
mod silence;
mod state;

use core::net::SocketAddr;
use core::ops::{Index, IndexMut};

use slab::Slab;

use crate::collections::{IndexQueue, Map, map};
use crate::context::{Cx, Timer};
pub(crate) use crate::ids::LinkIndex;
use crate::trace::trace;
use crate::wire::{Direction, Envelope, Header};
use crate::{LinkId, Path, Route, Time, Transmit};
use acceptor::HandshakeAcceptor;
pub(crate) use congestion::CongestionState;
pub use keys::{Key, Keyring};
pub(crate) use receive::Received;
use scheduler::SchedulerNodes;
pub(crate) use scheduler::{ChunkSource, Sendable};
pub(crate) use session::SEAL_LIMIT;
pub use state::PeerReport;
use state::{BatchContext, Link};

/// A counter that names links and fragmented chunks. It starts at a random value.
#[derive(Clone, Hash)]
struct IdCounter(u64);

impl IdCounter {
    fn allocate(&mut self) -> u64 {
        let next = self.0.wrapping_add(1);
        core::mem::replace(&mut self.0, next)
    }
}

/// All links of one endpoint, and the keys that they use.
///
/// The endpoint passes it each datagram ([`Links::receive`]) and asks it for the next ones to send
/// ([`Links::poll_transmit`]). A connection holds a link from [`Links::dial`] or [`Links::retain`]
/// until [`Links::release`], and asks for turns on it with [`Links::schedule`].
#[derive(Clone)]
pub(crate) struct Links {
    links: Slab<Link>,
    /// Keyed by the direction in which this end sends, and the link's id.
    by_id: Map<(Direction, LinkId), LinkIndex>,
    /// The outgoing links, by peer and lane.
    by_route: Map<(SocketAddr, u8), LinkIndex>,
    scheduler_nodes: SchedulerNodes,
    /// The links that may have a datagram to send.
    ready: IndexQueue,
    /// The links with no users, by direction, the longest idle first.
    idle: [IndexQueue; 2],
    /// The links on which a go-away has arrived that their senders have yet to act on.
    go_aways: IndexQueue,
    /// The token in this node's own go-away frames, once its shutdown has begun.
    go_away_token: Option<u64>,
    keys: Option<Keyring>,
    acceptor: HandshakeAcceptor,
    ids: IdCounter,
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
            scheduler_nodes: SchedulerNodes::default(),
            ready: IndexQueue::default(),
            idle: Default::default(),
            go_aways: IndexQueue::default(),
            go_away_token: None,
            keys: None,
            acceptor: HandshakeAcceptor::new(seed),
            ids: IdCounter(first_id.0),
            steering,
            started,
        }
    }

    pub(crate) fn shrink(&mut self) {
        self.links.iter_mut().for_each(|(_, link)| link.shrink());
        self.links.shrink_to_fit();
        self.by_id.shrink_to_fit();
        self.by_route.shrink_to_fit();
        self.scheduler_nodes.shrink();
    }

    /// The number of links, counting each pending session, which may yet become one.
    pub(crate) fn len(&self) -> usize {
        self.links.len() + self.acceptor.len()
    }

    /// Replaces the keys. A session that came from a key which is no longer accepted ends at once.
    pub(crate) fn set_keys(&mut self, keys: Keyring) {
        let is_accepted = |id| keys.get(id).is_some();
        self.acceptor.retain(is_accepted);
        for (index, link) in self.links.iter_mut().filter(|(_, link)| !link.is_local()) {
            link.require_keys(is_accepted);
            self.ready.push(index);
        }
        self.keys = Some(keys);
    }

    fn encrypts(&self, path: Path) -> bool {
        self.keys.is_some() && !path.is_local()
    }

    /// Finds or makes the outgoing link for `route`, and retains it. `None` if the table is full.
    pub(crate) fn dial(&mut self, cx: &mut Cx<'_>, route: Route) -> Option<LinkIndex> {
        let key = (route.path.remote, route.lane);
        let index = match self.by_route.get(&key) {
            Some(&index) => index,
            None => {
                let (direction, link) = (Direction::ToResponder, LinkId(self.ids.allocate()));
                let header = Header { direction, to: route.lane, from: self.steering, link };
                let index = self.insert(cx, header, route.path)?;
                self.by_route.insert(key, index);
                index
            }
        };
        self.retain(index);
        Some(index)
    }

    /// Asks the responder at the end of `route` for a sign of life, once.
    pub(crate) fn ping(&mut self, cx: &mut Cx<'_>, route: Route) {
        if let Some(index) = self.dial(cx, route) {
            self[index].queue_ping();
            self.wake(index);
            self.release(cx, index);
        }
    }

    /// When the responder at the end of `route` was last heard, if there is a link to it.
    pub(crate) fn last_heard(&self, route: Route) -> Option<Time> {
        self.by_route.get(&(route.path.remote, route.lane)).map(|&index| self[index].last_heard())
    }

    /// The link of a datagram that has arrived with this header.
    #[inline]
    fn find(&self, header: Header) -> Option<LinkIndex> {
        self.by_id.get(&(header.reversed().direction, header.link)).copied()
    }

    /// Adds a link that sends with `header`. A full table evicts the link that has been idle
    /// longest, and gives `None` if no link is idle.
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
        trace!("link up", peer = path.remote, link = header.link.0, outgoing = link.is_outgoing());
        let index = LinkIndex(self.links.insert(link));
        self.by_id.insert((header.direction, header.link), index);
        self.linger_if_unused(cx, index);
        Some(index)
    }

    fn remove(&mut self, cx: &mut Cx<'_>, index: LinkIndex) {
        let link = self.links.remove(index.0);
        let header = link.header();
        trace!("link down", peer = link.remote(), link = header.link.0);
        self.by_id.remove(&(header.direction, header.link));
        if link.is_outgoing() {
            self.by_route.remove(&(link.remote(), header.to));
        }
        self.ready.remove(index.0);
        self.go_aways.remove(index.0);
        self.idle[header.direction as usize].remove(index.0);
        cx.timers.cancel(Timer::Link(index));
    }

    /// Adds a user to a link, which is then kept until that user releases it.
    pub(crate) fn retain(&mut self, index: LinkIndex) {
        let link = &mut self.links[index.0];
        link.add_user();
        self.idle[link.header().direction as usize].remove(index.0);
    }

    pub(crate) fn release(&mut self, cx: &mut Cx<'_>, index: LinkIndex) {
        self[index].remove_user();
        self.linger_if_unused(cx, index);
    }

    /// An unused link is kept for a while, with its keys and what it has learnt of its path.
    fn linger_if_unused(&mut self, cx: &mut Cx<'_>, index: LinkIndex) {
        let link = &mut self.links[index.0];
        if let Some(expiry) = link.restart_idle_timeout(cx) {
            cx.timers.wake_by(Timer::Link(index), expiry);
            self.idle[link.header().direction as usize].push(index.0);
        }
    }

    pub(crate) fn on_timer(&mut self, cx: &mut Cx<'_>, index: LinkIndex) {
        match self[index].idle_expiry() {
            Some(expiry) if expiry <= cx.now => return self.remove(cx, index),
            Some(expiry) => cx.timers.wake_by(Timer::Link(index), expiry),
            None => {}
        }
        self.wake(index);
    }

    pub(crate) fn on_acceptor_timer(&mut self, cx: &mut Cx<'_>) {
        self.acceptor.on_timer(cx);
    }

    /// Has [`Links::poll_transmit`] visit a link, if it may have something to send.
    #[inline]
    fn wake(&mut self, index: LinkIndex) {
        if self[index].has_work() {
            self.ready.push(index.0);
        }
    }

    /// Queues a chunk that has no body and needs no connection at this end, such as a reset.
    pub(crate) fn answer(&mut self, cx: &mut Cx<'_>, index: LinkIndex, answer: Envelope<'static>) {
        if self[index].queue_answer(cx, answer) {
            self.ready.push(index.0);
        }
    }

    /// Records what a connection has to send, which gives it turns on the link or takes them away.
    pub(crate) fn schedule(&mut self, index: LinkIndex, connection: usize, sendable: Sendable) {
        self.links[index.0].schedule(&mut self.scheduler_nodes, connection, sendable);
        self.wake(index);
    }

    /// Whether [`Links::poll_transmit`] may have a datagram.
    pub(crate) fn is_ready(&self) -> bool {
        !self.ready.is_empty() || self.acceptor.has_answers()
    }

    /// Writes the next batch of datagrams to `buffer`. The links take turns.
    pub(crate) fn poll_transmit(
        &mut self,
        cx: &mut Cx<'_>,
        source: &mut impl ChunkSource,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        if self.acceptor.has_answers() {
            return self.acceptor.poll_transmit(cx, buffer);
        }
        let (nodes, uptime) = (&mut self.scheduler_nodes, cx.now - self.started);
        let mut batch = BatchContext { source, nodes, ids: &mut self.ids, uptime };
        while let Some(index) = self.ready.pop() {
            assert!(buffer.len() >= cx.params.datagram_size, "the buffer must hold a datagram");
            let link = &mut self.links[index];
            if let Some(control) = link.poll_control_datagram(cx, self.keys.as_ref(), buffer) {
                self.ready.push(index);
                return Some(control);
            }
            let transmit = link.poll_batch(cx, &mut batch, buffer);
            let next = link.next_send();
            if next <= cx.now {
                self.ready.push(index);
            } else if next != Time::NEVER {
                cx.timers.wake_by(Timer::Link(LinkIndex(index)), next);
            }
            if transmit.is_some() {
                return transmit;
            }
        }
        None
    }

    #[cfg(feature = "inspect")]
    pub(crate) fn fingerprint(&self, state: &mut impl core::hash::Hasher) {
        use core::hash::Hash;
        (self.links.len(), &self.ids).hash(state);
        self.links.iter().for_each(|link| link.hash(state));
    }

    pub(crate) fn reports(&self) -> impl Iterator<Item = PeerReport> {
        self.links.iter().map(|(_, link)| link.report())
    }
}

impl Index<LinkIndex> for Links {
    type Output = Link;
    fn index(&self, index: LinkIndex) -> &Link {
        &self.links[index.0]
    }
}

impl IndexMut<LinkIndex> for Links {
    fn index_mut(&mut self, index: LinkIndex) -> &mut Link {
        &mut self.links[index.0]
    }
}
