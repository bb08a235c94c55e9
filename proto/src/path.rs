//! What the host is told of a datagram to send, and tells of one that has arrived.

use core::net::{IpAddr, SocketAddr};

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// The peer.
    pub remote: SocketAddr,
    /// The address that the peer dialled. Its port names the socket; zero leaves the choice open.
    /// With a port but an unspecified IP address, it names a temporary port of the host.
    pub local: SocketAddr,
}

impl Path {
    /// The path to `remote` from whichever socket reaches it.
    pub fn to(remote: SocketAddr) -> Self {
        Self { remote, local: SocketAddr::new(IpAddr::from([0; 4]), 0) }
    }

    /// Whether the local end is a port that the host opened for [`Transmit::from_new_port`].
    #[inline]
    pub fn has_temporary_port(&self) -> bool {
        self.local.ip().is_unspecified() && self.local.port() != 0
    }

    /// Whether the path leads from a node to itself, with no socket. Its link is never encrypted.
    pub(crate) fn is_local(&self) -> bool {
        self.remote.port() == 0 && self.local.port() == 0
    }
}

/// How a datagram arrived.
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

/// Datagrams for one peer, end to end at the front of the caller's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// Where the datagrams go.
    pub path: Path,
    /// Their total length.
    pub len: usize,
    /// The length of each. The last may be shorter.
    pub stride: usize,
    /// The peer has stopped answering on `path`, so the host should choose its source address
    /// afresh, and send this from a temporary port that the peer has not seen yet.
    pub from_new_port: bool,
}

impl Transmit {
    pub(crate) fn single(path: Path, len: usize) -> Self {
        Self { path, len, stride: len, from_new_port: false }
    }
}
