//! Name lookup. Each has a thread of its own, so one that hangs holds up no other.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use amo_ring::Host;

use super::Node;
use crate::backend::routed_source;
use crate::mailbox::{Command, Name};

const MAX_LOOKUPS: usize = 256;
const MAX_ADDRESSES: usize = 64;

/// A lookup that a shard wants. `None` ends the dispatcher.
type Wish = Option<(usize, Name)>;

pub(crate) struct Resolver {
    wishes: crossbeam_channel::Sender<Wish>,
    running: AtomicUsize,
}

impl Resolver {
    pub(crate) fn new() -> (Self, crossbeam_channel::Receiver<Wish>) {
        let (wishes, queue) = crossbeam_channel::bounded(MAX_LOOKUPS + 1);
        (Self { wishes, running: AtomicUsize::new(0) }, queue)
    }

    /// Returns whether there was room. If so, the shard will get [`Command::Resolved`].
    pub(crate) fn look_up(&self, shard: usize, name: &Name) -> bool {
        let has_room = self
            .running
            .fetch_update(Relaxed, Relaxed, |n| (n < MAX_LOOKUPS).then_some(n + 1))
            .is_ok();
        has_room && self.wishes.try_send(Some((shard, name.clone()))).is_ok()
    }

    pub(crate) fn stop(&self) {
        let _ = self.wishes.try_send(None);
    }
}

/// Starts the lookups, from a thread that is not pinned to a shard's processor.
pub(crate) fn dispatch(node: &Arc<Node>, queue: &crossbeam_channel::Receiver<Wish>) {
    while let Ok(Some((shard, name))) = queue.recv() {
        let (shared, wanted) = (node.clone(), name.clone());
        let thread = std::thread::Builder::new().name("amo-lookup".into());
        if thread.spawn(move || answer(&shared, shard, resolve(&wanted), wanted)).is_err() {
            answer(node, shard, Vec::new(), name);
        }
    }
}

fn answer(node: &Node, shard: usize, addresses: Vec<SocketAddr>, name: Name) {
    node.resolver.running.fetch_sub(1, Relaxed);
    node.mailboxes[shard].send(Command::Resolved(name, addresses));
}

fn resolve((host, port): &Name) -> Vec<SocketAddr> {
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
