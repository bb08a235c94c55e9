//! Links: the papers' channel between two shards, and the table of them.

mod cubic;
mod flow;
mod keys;
mod rtt;
mod transmit;

use alloc::collections::VecDeque;
use core::net::{IpAddr, SocketAddr};
use core::ops::{Index, IndexMut};

use slab::Slab;

use crate::collections::{Line, Map, Places, Queue, map};
use crate::context::{Cx, Timer};
use crate::wire::{Direction, Envelope, Header};
use crate::{LinkId, Route, Span, Time};
pub(crate) use flow::Flow;
pub use keys::{Key, Keyring};
pub use transmit::Transmit;
pub(crate) use transmit::{Talkers, Wants};

/// How many stateless answers may wait on one link. A dropped one is asked for again.
const MAX_ANSWERS: usize = 4096;

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// The peer.
    pub remote: SocketAddr,
    /// The address that the peer dialled. Its port names the socket; zero leaves the choice open.
    pub local: SocketAddr,
}

impl Path {
    /// The path to `remote` from whichever socket reaches it.
    pub fn to(remote: SocketAddr) -> Self {
        Self { remote, local: SocketAddr::new(IpAddr::from([0; 4]), 0) }
    }
}

/// How a datagram came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// Its two ends.
    pub path: Path,
    /// Whether a router has marked it "congestion experienced".
    pub congested: bool,
}

impl From<Path> for Arrival {
    fn from(path: Path) -> Self {
        Self { path, congested: false }
    }
}

/// One link, as an operator sees it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerReport {
    /// The peer.
    pub address: SocketAddr,
    /// Whether the senders are at this end.
    pub outgoing: bool,
    /// The smoothed round-trip time.
    pub rtt: Span,
    /// The congestion window, in bytes.
    pub window: u64,
    /// The bytes sent and not yet acknowledged.
    pub in_flight: u64,
    /// Segments sent, repeats included.
    pub segments_sent: u64,
    /// Segments taken for lost.
    pub segments_lost: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LinkIx(pub(crate) usize);

#[derive(Clone, Debug, Hash)]
pub(crate) struct Link {
    /// The header of the datagrams that this end sends.
    header: Header,
    pub(crate) path: Path,
    pub(crate) flow: Flow,
    /// Chunks that belong to no connection here.
    answers: VecDeque<Envelope<'static>>,
    /// Connections with something to say that the congestion window does not hold back.
    urgent: Line,
    /// Connections with segments to send, in turn.
    sending: Line,
    users: u32,
    /// With no users, it is dropped at this time.
    expires: Time,
}

impl Link {
    /// A connection's key in the lines. Senders and incoming connections count separately.
    fn key(&self, member: usize) -> usize {
        member * 2 + usize::from(self.header.direction == Direction::ToClient)
    }

    fn has_work(&self) -> bool {
        !(self.answers.is_empty() && self.urgent.is_empty() && self.sending.is_empty())
    }
}

#[derive(Clone)]
pub(crate) struct Links {
    links: Slab<Link>,
    /// By the direction in which this end sends.
    by_id: Map<(Direction, LinkId), LinkIx>,
    /// The outgoing links, by peer and lane.
    by_route: Map<(SocketAddr, u8), LinkIx>,
    urgent: Places,
    sending: Places,
    /// The links that may have a datagram to send.
    ready: Queue,
    next_id: LinkId,
    /// The steering byte that brings a datagram to this shard.
    steering: u8,
}

impl Links {
    pub(crate) fn new(first_id: LinkId, steering: u8, seed: u64) -> Self {
        Self {
            links: Slab::new(),
            by_id: map(seed),
            by_route: map(seed),
            urgent: Places::default(),
            sending: Places::default(),
            ready: Queue::default(),
            next_id: first_id,
            steering,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    /// The outgoing link for `route`, with one more user. `None` if the table is full.
    pub(crate) fn dial(&mut self, cx: &mut Cx<'_>, route: Route) -> Option<LinkIx> {
        let key = (route.path.remote, route.lane);
        let link = match self.by_route.get(&key) {
            Some(&link) => link,
            None if self.by_route.len() >= cx.params.max_links => return None,
            None => {
                let (direction, id) = (Direction::ToServer, self.next_id);
                self.next_id.0 = id.0.wrapping_add(1);
                let header = Header { direction, to: route.lane, from: self.steering, link: id };
                let link = self.insert(cx, header, route.path);
                self.by_route.insert(key, link);
                link
            }
        };
        self.retain(link);
        Some(link)
    }

    /// The link on which a datagram with this header arrived.
    pub(crate) fn accept(&mut self, cx: &mut Cx<'_>, header: Header, path: Path) -> Option<LinkIx> {
        if header.direction == Direction::ToClient {
            let link = self.by_id.get(&(Direction::ToServer, header.link)).copied();
            cx.counters.dropped_unknown_link += u64::from(link.is_none());
            return link;
        }
        let direction = Direction::ToClient;
        let back = Header { direction, to: header.from, from: header.to, link: header.link };
        if let Some(&link) = self.by_id.get(&(direction, header.link)) {
            // Answers follow the client, whose address a NAT may change.
            (self[link].path, self[link].header) = (path, back);
            return Some(link);
        }
        if self.links.len() - self.by_route.len() >= cx.params.max_links {
            cx.counters.dropped_link_limit += 1;
            return None;
        }
        Some(self.insert(cx, back, path))
    }

    fn insert(&mut self, cx: &mut Cx<'_>, header: Header, path: Path) -> LinkIx {
        let expires = cx.now + cx.params.wait;
        let link = LinkIx(self.links.insert(Link {
            header,
            path,
            flow: Flow::new(cx.params),
            answers: VecDeque::new(),
            urgent: Line::default(),
            sending: Line::default(),
            users: 0,
            expires,
        }));
        self.by_id.insert((header.direction, header.link), link);
        cx.timers.wake_by(Timer::Link(link), expires);
        link
    }

    pub(crate) fn retain(&mut self, link: LinkIx) {
        self[link].users += 1;
    }

    /// An unused link lingers for one wait, with what it has learnt of its path.
    pub(crate) fn release(&mut self, cx: &mut Cx<'_>, ix: LinkIx) {
        let link = &mut self[ix];
        link.users -= 1;
        if link.users == 0 {
            link.expires = cx.now + cx.params.wait;
            cx.timers.wake_by(Timer::Link(ix), link.expires);
        }
    }

    pub(crate) fn on_timer(&mut self, cx: &mut Cx<'_>, ix: LinkIx) {
        let link = &self[ix];
        if link.users > 0 || cx.now < link.expires {
            if link.users == 0 {
                cx.timers.wake_by(Timer::Link(ix), link.expires);
            }
            return self.wake(ix);
        }
        let Link { header, path, .. } = self.links.remove(ix.0);
        self.by_id.remove(&(header.direction, header.link));
        if header.direction == Direction::ToServer {
            self.by_route.remove(&(path.remote, header.to));
        }
        self.ready.remove(ix.0);
    }

    fn wake(&mut self, link: LinkIx) {
        if self[link].has_work() {
            self.ready.push(link.0);
        }
    }

    pub(crate) fn answer(&mut self, cx: &mut Cx<'_>, link: LinkIx, answer: Envelope<'static>) {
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
    pub(crate) fn schedule(&mut self, ix: LinkIx, member: usize, wants: Wants) {
        let link = &mut self.links[ix.0];
        let key = link.key(member);
        for (wanted, places, line) in [
            (wants.urgent, &mut self.urgent, &mut link.urgent),
            (wants.segments, &mut self.sending, &mut link.sending),
        ] {
            if wanted { places.push_back(line, key) } else { places.remove(line, key) }
        }
        self.wake(ix);
    }

    pub(crate) fn is_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    #[cfg(feature = "inspect")]
    pub(crate) fn fingerprint(&self, state: &mut impl core::hash::Hasher) {
        use core::hash::Hash;
        (self.links.len(), self.next_id).hash(state);
        self.links.iter().for_each(|link| link.hash(state));
    }

    pub(crate) fn reports(&self) -> impl Iterator<Item = PeerReport> {
        self.links.iter().map(|(_, link)| PeerReport {
            address: link.path.remote,
            outgoing: link.header.direction == Direction::ToServer,
            rtt: link.flow.rtt.smoothed(),
            window: link.flow.window(),
            in_flight: link.flow.in_flight(),
            segments_sent: link.flow.segments_sent,
            segments_lost: link.flow.segments_lost,
        })
    }
}

impl Index<LinkIx> for Links {
    type Output = Link;
    fn index(&self, link: LinkIx) -> &Link {
        &self.links[link.0]
    }
}

impl IndexMut<LinkIx> for Links {
    fn index_mut(&mut self, link: LinkIx) -> &mut Link {
        &mut self.links[link.0]
    }
}
