//! Which of a shard's sockets a datagram leaves from, and with which source address.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use amo_proto::Path;

use crate::backend::udp::{UdpSocket, wildcard_like};

/// How many peers' sockets are remembered. A full table is cleared.
const MAX_PEERS: usize = 4096;

/// Where a datagram leaves from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::backend) struct Source {
    /// An index into the shard's sockets.
    pub(in crate::backend) socket: usize,
    /// The source address, if the socket is on a wildcard and the kernel may not choose.
    pub(in crate::backend) address: Option<SocketAddr>,
}

/// Picks a [`Source`] for each path. [`SocketSet`](super::SocketSet) owns it.
pub(super) struct SourceSelector {
    /// The addresses that the daemon listens on. Their sockets come first, in this order.
    listening: Vec<SocketAddr>,
    /// Whether two addresses are of one family, so that the routing table has to decide.
    has_choice: bool,
    by_peer: HashMap<SocketAddr, usize>,
}

impl SourceSelector {
    pub(super) fn new(listening: Vec<SocketAddr>) -> Self {
        let ipv4 = listening.iter().filter(|address| address.is_ipv4()).count();
        let has_choice = ipv4 > 1 || listening.len() - ipv4 > 1;
        Self { listening, has_choice, by_peer: HashMap::new() }
    }

    /// An answer leaves from the address that was dialled, and a request from the address that
    /// the host's routes give for its peer, unless its link has moved to a temporary port.
    #[inline]
    pub(super) fn choose(&mut self, sockets: &[UdpSocket], path: Path) -> Source {
        let Path { remote, local } = path;
        if local.port() == 0 {
            return Source { socket: self.socket_for(remote), address: None };
        }
        if path.has_temporary_port() {
            let open = sockets.iter().position(|socket| socket.address() == local);
            return Source {
                socket: open.unwrap_or_else(|| self.socket_for(remote)),
                address: None,
            };
        }
        let was_dialled = |&address: &SocketAddr| {
            let is_wildcard = address.ip().is_unspecified() && reaches(address, remote);
            address.port() == local.port() && (is_wildcard || is_same_host(address, local))
        };
        let socket = self.listening.iter().position(was_dialled).unwrap_or(0);
        Source { socket, address: self.listening[socket].ip().is_unspecified().then_some(local) }
    }

    /// The listening socket that sends requests to `remote`.
    #[inline]
    pub(super) fn socket_for(&mut self, remote: SocketAddr) -> usize {
        if !self.has_choice {
            return self.listening.iter().position(|&local| reaches(local, remote)).unwrap_or(0);
        }
        match self.by_peer.get(&remote) {
            Some(&socket) => socket,
            None => self.look_up(remote),
        }
    }

    /// Makes the next request to `remote` consult the routing table again.
    pub(super) fn forget(&mut self, remote: SocketAddr) {
        self.by_peer.remove(&remote);
    }

    /// Prefers the address that the kernel would use, then a wildcard, which lets the kernel choose,
    /// and then the address nearest to the kernel's, which is likely on the same network.
    #[cold]
    fn look_up(&mut self, remote: SocketAddr) -> usize {
        let routed = routed_source(remote).unwrap_or(remote);
        let rank = |&(_, &local): &(usize, &SocketAddr)| {
            let distance = distance(local.ip(), routed.ip());
            (!is_same_host(local, routed), !local.ip().is_unspecified(), distance)
        };
        let usable =
            self.listening.iter().enumerate().filter(|&(_, &local)| reaches(local, remote));
        let socket = usable.min_by_key(rank).map_or(0, |(index, _)| index);
        if self.by_peer.len() >= MAX_PEERS {
            self.by_peer.clear();
        }
        self.by_peer.insert(remote, socket);
        socket
    }
}

/// The source address that the kernel's routes give for `remote`. Nothing is sent to find out.
pub(crate) fn routed_source(remote: SocketAddr) -> io::Result<SocketAddr> {
    let socket = std::net::UdpSocket::bind(wildcard_like(remote, 0))?;
    socket.connect(remote)?;
    socket.local_addr()
}

/// Whether a socket on `local` can send to `remote`.
#[inline]
pub(crate) fn reaches(local: SocketAddr, remote: SocketAddr) -> bool {
    local.is_ipv4() == remote.is_ipv4()
        && (remote.ip().is_loopback() || !local.ip().is_loopback())
        && zones_agree(local, remote)
}

fn is_same_host(a: SocketAddr, b: SocketAddr) -> bool {
    a.ip() == b.ip() && zones_agree(a, b)
}

/// Whether two addresses do not name different interfaces.
fn zones_agree(a: SocketAddr, b: SocketAddr) -> bool {
    let (SocketAddr::V6(a), SocketAddr::V6(b)) = (a, b) else { return true };
    a.scope_id() == b.scope_id() || a.scope_id() == 0 || b.scope_id() == 0
}

/// How many bits follow the prefix that two addresses of one family share.
fn distance(a: IpAddr, b: IpAddr) -> u32 {
    let bits = |ip| match ip {
        IpAddr::V4(ip) => u128::from(ip.to_bits()),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    u128::BITS - (bits(a) ^ bits(b)).leading_zeros()
}
