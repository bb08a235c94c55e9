//! From a sender's address to a path. Names are looked up on other threads, and remembered here.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::task::Poll;

use amo_proto::{Path, Reason, Route, SenderId, Span, Time};
use amo_ring::Host;

use crate::backend::reaches;
use crate::node::Node;

/// Stands for this daemon itself. Datagrams to it never reach the kernel.
pub(super) const SELF: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

const MAX_NAMES: usize = 4096;
/// An older answer is still used, while a new one is fetched.
const FRESH: Span = Span::secs(30);
/// How long a name that did not resolve fails at once.
const NEGATIVE: Span = Span::secs(1);

/// A host name and a port.
pub(crate) type Name = (Box<str>, u16);

/// Where a sender's messages go.
pub(super) enum Target {
    Local,
    Address(SocketAddr),
    /// With the address last tried, and how many failures the sender had then.
    Named(Name, Option<SocketAddr>, u32),
}

impl From<Host<'_>> for Target {
    fn from(host: Host<'_>) -> Self {
        match host {
            Host::Local => Self::Local,
            Host::Ip(ip, port) => Self::Address((ip, port).into()),
            Host::Name(name, port) => Self::Named((name.into(), port), None, 0),
        }
    }
}

#[derive(Default)]
struct Entry {
    addresses: Vec<SocketAddr>,
    /// The one that failed last, so that the next is tried.
    failed: Option<SocketAddr>,
    /// Whether the addresses may be used; if not, senders wait for the lookup.
    usable: bool,
    expires: Time,
    looking_up: bool,
    waiting: HashSet<SenderId>,
}

pub(super) struct Routes {
    node: Arc<Node>,
    shard: usize,
    names: HashMap<Name, Entry>,
    /// When each lookup is given up, oldest first.
    lookups: Vec<(Time, Name)>,
}

impl Routes {
    pub(super) fn new(node: Arc<Node>, shard: usize) -> Self {
        Self { node, shard, names: HashMap::new(), lookups: Vec::new() }
    }

    pub(super) fn route(
        &mut self,
        now: Time,
        sender: SenderId,
        target: &mut Target,
        failures: u32,
    ) -> Poll<Result<Route, Reason>> {
        let remote = match target {
            // In its own lane, a local message never leaves this shard.
            Target::Local => {
                return Poll::Ready(Ok(Route { path: Path::to(SELF), lane: self.shard as u8 }));
            }
            Target::Address(address) => self.permit(*address),
            Target::Named(name, tried, seen) => {
                let failed = tried.filter(|_| std::mem::replace(seen, failures) != failures);
                let chosen = std::task::ready!(self.choose(now, sender, name, failed));
                *tried = chosen.ok();
                chosen
            }
        };
        // Each shard here has its own lane, so that many senders spread over the peer's shards.
        let lane = self.node.first_lane.wrapping_add(self.shard as u8);
        Poll::Ready(remote.map(|remote| Route { path: Path::to(remote), lane }))
    }

    fn permit(&self, remote: SocketAddr) -> Result<SocketAddr, Reason> {
        if remote.ip().is_unspecified() || remote.ip().is_multicast() {
            Err(Reason::NoRoute)
        } else if !remote.ip().is_loopback() && !self.node.config.reaches_out() {
            Err(Reason::LoopbackOnly)
        } else {
            self.node
                .addresses
                .iter()
                .any(|&local| reaches(local, remote))
                .then_some(remote)
                .ok_or(Reason::NoRoute)
        }
    }

    fn choose(
        &mut self,
        now: Time,
        sender: SenderId,
        name: &Name,
        failed: Option<SocketAddr>,
    ) -> Poll<Result<SocketAddr, Reason>> {
        if !self.names.contains_key(name) {
            if self.names.len() >= MAX_NAMES {
                self.names.retain(|_, entry| entry.looking_up);
            }
            self.names.insert(name.clone(), Entry::default());
        }
        let entry = self.names.get_mut(name).expect("it has just been made");
        entry.failed = failed.or(entry.failed);
        if failed.is_some() || (entry.addresses.is_empty() && entry.expires <= now) {
            entry.usable = false;
        }
        if (!entry.usable || entry.expires <= now) && !entry.looking_up {
            entry.looking_up = self.node.resolver.look_up(self.shard, name);
            if entry.looking_up {
                self.lookups.push((now + self.node.config.params.wait, name.clone()));
            } else if entry.addresses.is_empty() {
                self.names.remove(name);
                return Poll::Ready(Err(Reason::Busy));
            }
        }
        if !entry.usable && entry.looking_up {
            entry.waiting.insert(sender);
            return Poll::Pending;
        }
        let Entry { addresses, failed, .. } = &self.names[name];
        let next = addresses
            .iter()
            .position(|address| Some(*address) == *failed)
            .map_or(0, |place| place + 1);
        let verdicts =
            addresses[next..].iter().chain(&addresses[..next]).map(|&address| self.permit(address));
        Poll::Ready(verdicts.reduce(Result::or).unwrap_or(Err(Reason::Unresolved)))
    }

    /// A lookup has ended. Returns the senders that waited for it.
    pub(super) fn resolved(
        &mut self,
        now: Time,
        name: &Name,
        addresses: Vec<SocketAddr>,
    ) -> Vec<SenderId> {
        self.lookups.retain(|(_, pending)| pending != name);
        let Some(entry) = self.names.get_mut(name) else { return Vec::new() };
        entry.expires = now + if addresses.is_empty() { NEGATIVE } else { FRESH };
        // A resolver that is down does not take away a peer that is up.
        if !addresses.is_empty() {
            entry.addresses = addresses;
        }
        (entry.usable, entry.looking_up) = (true, false);
        std::mem::take(&mut entry.waiting).into_iter().collect()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.lookups.first().map(|&(deadline, _)| deadline)
    }

    /// Gives up a lookup that has hung. Returns the senders that waited for it.
    #[inline]
    pub(super) fn expire(&mut self, now: Time) -> Vec<SenderId> {
        match self.lookups.first().filter(|&&(deadline, _)| deadline <= now).cloned() {
            Some((_, name)) => self.resolved(now, &name, Vec::new()),
            None => Vec::new(),
        }
    }
}
