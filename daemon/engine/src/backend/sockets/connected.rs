//! When a peer that gets all of a shard's datagrams is given a connected socket.
//!
//! The kernel caches the routes of a connected socket, both ways, which takes a fifth off a bare
//! round trip. The socket shares its address with a listening one, so the peer sees no difference.
//! It receives all that the peer sends, so only a node with one shard uses it.

use std::net::SocketAddr;
use std::time::Duration;

use amo_proto::Path;

use super::source::Source;

/// A peer gets the connected socket after this many exchanges in a row have sent only to it.
pub(in crate::backend) const CONNECT_AFTER_SENDS: u32 = 1024;
/// The connected socket is closed after a sleep of this length.
pub(in crate::backend) const CONNECTED_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// The traffic that the connected socket carries in place of a listening one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ConnectedSocket {
    pub(super) remote: SocketAddr,
    pub(super) source: Source,
}

/// Counts the exchanges in a row that have sent to only one peer.
pub(super) struct ConsecutiveSends {
    peer: SocketAddr,
    count: u32,
}

impl ConsecutiveSends {
    pub(super) fn new(peer: SocketAddr) -> Self {
        Self { peer, count: 0 }
    }

    /// Counts an exchange that sends on `paths`. Returns the first of them each time that the count
    /// reaches [`CONNECT_AFTER_SENDS`].
    #[inline]
    pub(super) fn record(&mut self, mut paths: impl Iterator<Item = Path>) -> Option<Path> {
        let first = paths.next()?;
        let is_same_peer = first.remote == self.peer && paths.all(|it| it.remote == self.peer);
        (self.peer, self.count) = (first.remote, if is_same_peer { self.count + 1 } else { 0 });
        if self.count != CONNECT_AFTER_SENDS {
            return None;
        }
        self.count = 0;
        Some(first)
    }
}
