//! Name lookup. Each lookup has a thread of its own, so one that hangs holds up no other.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use amo_ring::Host;
use crossbeam_channel::{Receiver, Sender};

use super::Node;
use crate::backend::routed_source;
use crate::mailbox::{Command, HostPort};

/// How many lookups may be queued or running at once.
const MAX_LOOKUPS: usize = 256;
/// How many of a name's addresses are used.
const MAX_ADDRESSES: usize = 64;

enum Request {
    Lookup { shard: usize, name: HostPort },
    Stop,
}

/// Owns the queue of lookups. Shards add to it, and [`dispatch`] empties it.
pub(crate) struct Resolver {
    requests: Sender<Request>,
    queue: Receiver<Request>,
    running: AtomicUsize,
}

impl Resolver {
    pub(super) fn new() -> Self {
        let (requests, queue) = crossbeam_channel::bounded(MAX_LOOKUPS + 1);
        Self { requests, queue, running: AtomicUsize::new(0) }
    }

    /// Returns whether there was room. If so, the shard will get [`Command::Resolved`].
    pub(crate) fn look_up(&self, shard: usize, name: &HostPort) -> bool {
        let has_room = self
            .running
            .fetch_update(Relaxed, Relaxed, |n| (n < MAX_LOOKUPS).then_some(n + 1))
            .is_ok();
        has_room && self.requests.try_send(Request::Lookup { shard, name: name.clone() }).is_ok()
    }

    /// Makes [`dispatch`] return.
    pub(crate) fn stop(&self) {
        let _ = self.requests.try_send(Request::Stop);
    }
}

/// Starts a thread for each lookup. A shard cannot, since the thread would inherit its pinning.
pub(crate) fn dispatch(node: &Arc<Node>) {
    while let Ok(Request::Lookup { shard, name }) = node.resolver.queue.recv() {
        let (shared, wanted) = (node.clone(), name.clone());
        let thread = std::thread::Builder::new().name("amo-lookup".into());
        if thread.spawn(move || finish(&shared, shard, resolve(&wanted), wanted)).is_err() {
            finish(node, shard, Vec::new(), name);
        }
    }
}

fn finish(node: &Node, shard: usize, addresses: Vec<SocketAddr>, name: HostPort) {
    node.resolver.running.fetch_sub(1, Relaxed);
    node.mailboxes[shard].send(Command::Resolved(name, addresses));
}

fn resolve(HostPort { host, port }: &HostPort) -> Vec<SocketAddr> {
    let found = (&*Host::name_to_resolve(host), *port)
        .to_socket_addrs()
        .inspect_err(|error| tracing::debug!(?host, %error, "no address"));
    let mut addresses: Vec<_> = found.into_iter().flatten().collect();
    addresses.iter_mut().for_each(|address| address.set_ip(address.ip().to_canonical()));
    // A fixed order keeps a sender with the node that knows it. IPv4 is first, since a daemon
    // told to listen on one family most often has that one.
    addresses.sort_by_cached_key(|&address| (routed_source(address).is_err(), address));
    addresses.dedup();
    addresses.truncate(MAX_ADDRESSES);
    addresses
}
