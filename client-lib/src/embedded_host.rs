//! What the library needs of a node that runs inside the application.

use std::fmt::Debug;
use std::os::fd::OwnedFd;
use std::time::Instant;

use amo_ring::attach::{Reply, Request};

use crate::fork::OwnerProcess;

/// A node in this process, which takes the daemon's place. The daemon's crates implement it.
///
/// Its shard may have no thread of its own. A session that waits on the shard's thread then calls
/// [`step`](Self::step) where it would otherwise spin or sleep.
pub trait EmbeddedHost: Debug + Send + Sync {
    /// The process that runs the node. The library makes no request in a fork of that process.
    fn owner(&self) -> OwnerProcess;

    /// Gives the reply and the descriptors that a daemon would send on its socket.
    fn handle_request(&self, request: &Request) -> (Reply, Vec<OwnedFd>);

    /// Whether the calling thread is the one that runs the shard.
    fn is_shard_thread(&self) -> bool;

    /// Runs one turn of the shard. A shard that has been idle may first sleep, up to `until`.
    fn step(&self, until: Option<Instant>);
}
