//! Binding at start-up: a socket for each address and shard, with the kernel steering between them.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use amo_config::{Backend, Config, DEFAULT_PORT};
use amo_proto::Time;
use anyhow::{Context, Result, bail};

use super::TEARDOWN_TIMEOUT;
use super::udp::{self, SocketOptions, UdpSocket};
use super::xdp::{self, AttachedProgram, XdpQueues};

/// One shard's sockets, on their way from [`bind`] to its [`Network`](super::Network).
#[derive(Default)]
pub struct Sockets {
    /// One for each address.
    udp: Vec<UdpSocket>,
    xdp: Option<XdpQueues>,
}

impl Sockets {
    /// The sockets that the shard must watch along with its doorbells. With AF_XDP, that is every
    /// UDP socket, since they are not read in each turn.
    pub fn unpolled(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.udp.iter().filter(|_| self.xdp.is_some()).map(AsFd::as_fd)
    }

    pub(super) fn into_parts(self) -> (Vec<UdpSocket>, Option<XdpQueues>) {
        (self.udp, self.xdp)
    }
}

/// The result of [`bind`]. It keeps other daemons off the addresses, and the XDP program on its
/// interface, until it is dropped.
pub struct Bound {
    /// The addresses that were bound, with their actual ports.
    pub addresses: Vec<SocketAddr>,
    /// Each shard's sockets, for the shard to take.
    pub sockets: Vec<Sockets>,
    pub(crate) xdp: Option<AttachedProgram>,
    /// When the first address was found free, and so before any datagram came.
    pub(crate) claimed_at: Time,
    locks: Vec<CloseOnFork<UnixDatagram>>,
}

/// An address that the daemon is to listen on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ListenAddress {
    /// The address to bind.
    pub address: SocketAddr,
    /// Whether the daemon can do without it.
    is_optional: bool,
}

/// The addresses that `config` names or implies.
pub fn listen_addresses(config: &Config) -> Vec<ListenAddress> {
    if config.listen.is_empty() {
        let (v4, v6) = match config.reaches_out() {
            true => (Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED),
            false => (Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST),
        };
        return vec![
            ListenAddress { address: (v4, DEFAULT_PORT).into(), is_optional: false },
            ListenAddress { address: (v6, DEFAULT_PORT).into(), is_optional: true },
        ];
    }
    let mut wanted = Vec::new();
    for &address in &config.listen {
        // `[::]` means both families, as it does to most servers.
        let has_v4 =
            config.listen.iter().any(|other| other.is_ipv4() && other.port() == address.port());
        let both = address.ip() == Ipv6Addr::UNSPECIFIED && !has_v4;
        let implied = both.then(|| (Ipv4Addr::UNSPECIFIED, address.port()).into());
        for address in implied.into_iter().chain([address]) {
            let required = ListenAddress { address, is_optional: false };
            if !wanted.contains(&required) {
                wanted.push(required);
            }
        }
    }
    wanted
}

/// Binds every address for each of `shards`, and attaches the XDP program if that is the backend.
pub fn bind(config: &Config, shards: usize) -> Result<Bound> {
    let sockets = (0..shards).map(|_| Sockets::default()).collect();
    let mut bound = Bound {
        addresses: Vec::new(),
        sockets,
        xdp: None,
        claimed_at: Time::NEVER,
        locks: Vec::new(),
    };
    let options = SocketOptions { buffer: config.socket_buffer, ecn: config.params.ecn };
    for ListenAddress { address, is_optional } in listen_addresses(config) {
        if let SocketAddr::V6(address) = address
            && address.ip().is_unicast_link_local()
            && address.scope_id() == 0
        {
            bail!("cannot listen on {address}; name its interface, as in [{}%eth0]", address.ip());
        }
        let (address, lock) = match lock_address(address) {
            Err(error) if is_optional && error.kind() != io::ErrorKind::AddrInUse => {
                tracing::info!(%address, %error, "not listening on IPv6");
                continue;
            }
            locked => locked.with_context(|| {
                format!("cannot listen on {address}; choose another with --listen")
            })?,
        };
        bound.claimed_at = bound.claimed_at.min(crate::clock::now());
        let group = UdpSocket::group(address, shards, options)
            .with_context(|| format!("cannot listen on {address}"))?;
        for (sockets, socket) in bound.sockets.iter_mut().zip(group) {
            sockets.udp.push(socket);
        }
        bound.addresses.push(address);
        bound.locks.push(lock);
    }
    let granted = bound.sockets[0].udp[0].receive_buffer()?;
    if granted < config.socket_buffer {
        tracing::info!(
            granted,
            asked = config.socket_buffer,
            "raise net.core.rmem_max for more throughput"
        );
    }
    if config.backend == Backend::Xdp {
        let (attached, queues) = xdp::attach(config, &bound.addresses, shards)?;
        bound.sockets.iter_mut().zip(queues).for_each(|(sockets, it)| sockets.xdp = Some(it));
        bound.xdp = Some(attached);
    }
    Ok(bound)
}

/// Waits until `address` is free, and locks it against other daemons. Joining another daemon's
/// `SO_REUSEPORT` group, even a dying one, would steer datagrams to the wrong sockets.
fn lock_address(address: SocketAddr) -> io::Result<(SocketAddr, CloseOnFork<UnixDatagram>)> {
    let deadline = Instant::now() + TEARDOWN_TIMEOUT;
    loop {
        let attempt = udp::open(address).and_then(|probe| {
            probe.bind(&address.into())?;
            let actual = probe.local_addr()?.as_socket().unwrap_or(address);
            // An abstract name lives in the network namespace, as the port does, and dies with us.
            let name = net::SocketAddr::from_abstract_name(format!("amo/udp/{actual}"))?;
            Ok((actual, CloseOnFork::open(|| UnixDatagram::bind_addr(&name))?))
        });
        match attempt {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(2));
            }
            attempt => return attempt,
        }
    }
}
