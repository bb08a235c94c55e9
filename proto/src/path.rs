//! The addresses between which a datagram travels.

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

    /// Whether its local end is a port that the host opened for
    /// [`Transmit::from_new_port`](crate::Transmit::from_new_port).
    #[inline]
    pub fn has_temporary_port(&self) -> bool {
        self.local.ip().is_unspecified() && self.local.port() != 0
    }

    /// Whether it leads from a node to itself, with no socket. Such a link is never encrypted.
    pub(crate) fn is_local(&self) -> bool {
        self.remote.port() == 0 && self.local.port() == 0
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
