//! From a sender's address to a path. Names are looked up on other threads, and remembered here.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::task::Poll;

use amo_proto::{Endpoint, Path, Reason, Route, SenderId, Span, Time, durable};
use amo_ring::Host;

use super::failover::{Destination, Failover};
use crate::backend::reaches;
use crate::mailbox::HostPort;
use crate::node::Node;

/// Stands for this daemon itself. Datagrams to it never reach the kernel.
pub(super) const LOCAL_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// How many names one shard remembers.
const MAX_NAMES: usize = 4096;
/// How long a lookup's answer is fresh. An older one is still used while a new one is fetched.
const POSITIVE_TTL: Span = Span::secs(30);
/// How long a name that did not resolve fails at once.
const NEGATIVE_TTL: Span = Span::secs(1);

/// Where a sender's messages go.
pub(super) enum Target {
    Local,
    Address(SocketAddr),
    Named(NamedTarget),
}

/// A host name, and one sender's history of dialling it.
pub(super) struct NamedTarget {
    destination: Destination,
    /// The address that the sender last dialled, and how many failures it had had by then.
    dialled: Option<SocketAddr>,
    failures: u32,
    /// The address at which the sender has timed out, until it is given another.
    failed: Option<SocketAddr>,
}

impl Target {
    pub(super) fn new(host: Host<'_>, service: &str) -> Self {
        match host {
            Host::Local => Self::Local,
            Host::Ip(ip, port) => Self::Address((ip, port).into()),
            Host::Name(name, port) => {
                let is_stream = service == durable::SERVICE;
                let destination =
                    Destination { name: HostPort { host: name.into(), port }, is_stream };
                Self::Named(NamedTarget { destination, dialled: None, failures: 0, failed: None })
            }
        }
    }
}

/// What is known of one name.
#[derive(Default)]
struct NameEntry {
    addresses: Vec<SocketAddr>,
    /// Whether the addresses may be used; if not, senders wait for the lookup.
    usable: bool,
    expires: Time,
    looking_up: bool,
    waiting: HashSet<SenderId>,
}

/// Owns one shard's cache of names and its choices among their addresses. The endpoint asks it for
/// a route, through `Apps`, whenever a sender needs a connection.
pub(super) struct Routes {
    node: Arc<Node>,
    shard: usize,
    /// Each shard has its own lane, so that many senders spread over a peer's shards.
    lane: u8,
    failover: Failover,
    names: HashMap<HostPort, NameEntry>,
    /// When each lookup is given up, oldest first.
    lookups: Vec<(Time, HostPort)>,
}

impl Routes {
    pub(super) fn new(node: Arc<Node>, shard: usize) -> Self {
        let lane = node.first_lane.wrapping_add(shard as u8);
        let failover = Failover::new(lane, node.config.params.wait);
        Self { node, shard, lane, failover, names: HashMap::new(), lookups: Vec::new() }
    }

    /// The route to `target`, or `Pending` while its name is looked up. `failures` is how often the
    /// sender has found its peer unreachable.
    pub(super) fn route(
        &mut self,
        now: Time,
        sender: SenderId,
        target: &mut Target,
        failures: u32,
    ) -> Poll<Result<Route, Reason>> {
        match target {
            // In its own lane, a local message never leaves this shard.
            Target::Local => Poll::Ready(Ok(Route::new(Path::to(LOCAL_ADDRESS), self.shard as u8))),
            Target::Address(address) => Poll::Ready(
                self.check_reachable(*address).map(|it| Route::new(Path::to(it), self.lane)),
            ),
            Target::Named(named) => self.route_by_name(now, sender, named, failures),
        }
    }

    fn route_by_name(
        &mut self,
        now: Time,
        sender: SenderId,
        target: &mut NamedTarget,
        failures: u32,
    ) -> Poll<Result<Route, Reason>> {
        let name = &target.destination.name;
        if std::mem::replace(&mut target.failures, failures) != failures {
            target.failed = target.dialled;
            // The name may have moved.
            self.names.get_mut(name).into_iter().for_each(|entry| entry.usable = false);
        }
        std::task::ready!(self.resolve(now, sender, name))?;
        let checked =
            self.names[name].addresses.iter().map(|&address| self.check_reachable(address));
        let first = checked.clone().reduce(Result::or).unwrap_or(Err(Reason::Unresolved))?;
        let failed = target.failed.take();
        let route = if checked.clone().flatten().count() == 1 {
            Route::new(Path::to(first), self.lane)
        } else {
            let addresses = checked.flatten().collect();
            self.failover.choose(now, sender, &target.destination, addresses, failed)
        };
        target.dialled = Some(route.path.remote);
        Poll::Ready(Ok(route))
    }

    /// Returns `remote` if this daemon can and may send to it.
    fn check_reachable(&self, remote: SocketAddr) -> Result<SocketAddr, Reason> {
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

    /// Ready once `names` has an entry for `name` that may be used.
    fn resolve(
        &mut self,
        now: Time,
        sender: SenderId,
        name: &HostPort,
    ) -> Poll<Result<(), Reason>> {
        if !self.names.contains_key(name) {
            if self.names.len() >= MAX_NAMES {
                self.names.retain(|_, entry| entry.looking_up);
            }
            self.names.insert(name.clone(), NameEntry::default());
        }
        let entry = self.names.get_mut(name).expect("it has just been made");
        if entry.addresses.is_empty() && entry.expires <= now {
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
        Poll::Ready(Ok(()))
    }

    /// Stores a lookup's answer, and wakes the senders that waited for it.
    pub(super) fn on_resolved(
        &mut self,
        now: Time,
        endpoint: &mut Endpoint,
        name: &HostPort,
        addresses: Vec<SocketAddr>,
    ) {
        self.lookups.retain(|(_, pending)| pending != name);
        let Some(entry) = self.names.get_mut(name) else { return };
        entry.expires = now + if addresses.is_empty() { NEGATIVE_TTL } else { POSITIVE_TTL };
        // A resolver that is down does not take away a peer that is up.
        if !addresses.is_empty() {
            entry.addresses = addresses;
        }
        (entry.usable, entry.looking_up) = (true, false);
        std::mem::take(&mut entry.waiting)
            .into_iter()
            .for_each(|sender| endpoint.wake_sender(sender));
    }

    /// Has the streams to `name` try its next address.
    pub(super) fn on_wrong_store(&mut self, name: HostPort) {
        self.failover.reject_current(&Destination { name, is_stream: true });
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let lookup = self.lookups.first().map(|&(deadline, _)| deadline);
        lookup.into_iter().chain(self.failover.deadline()).min()
    }

    /// Gives up a lookup that has hung, and moves senders off addresses that do not answer.
    #[inline]
    pub(super) fn poll(&mut self, now: Time, endpoint: &mut Endpoint) {
        if let Some((_, name)) = self.lookups.first().filter(|it| it.0 <= now).cloned() {
            self.on_resolved(now, endpoint, &name, Vec::new());
        }
        self.failover.poll(now, endpoint);
    }
}
