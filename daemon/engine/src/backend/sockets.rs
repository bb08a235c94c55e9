//! The UDP sockets: one for each address and shard, with the kernel steering between them.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use amo_config::{Backend, Config, DEFAULT_PORT};
use amo_proto::Time;
use amo_proto::wire::STEERING_OFFSET;
use anyhow::{Context, Result, bail};
use socket2::{Domain, SockFilter, Socket, Type};

use super::xdp;

/// How long a daemon that has just been killed is given to close its sockets.
pub(super) const TEARDOWN: Duration = Duration::from_secs(3);

/// The ECN bits that ask a router to mark a packet that it would otherwise drop.
const ECT_0: libc::c_int = 0b10;

/// One shard's socket on one address.
pub(crate) struct UdpSocket {
    /// A fork that kept it would hold the port, and take the datagrams of a connected one.
    pub(super) socket: CloseOnFork<Socket>,
    pub(super) address: SocketAddr,
    pub(super) tuning: Tuning,
}

/// The settings that apply to a socket.
#[derive(Clone, Copy)]
pub(super) struct Tuning {
    buffer: usize,
    ecn: bool,
}

impl Tuning {
    /// A socket that is ready to be bound to `address`.
    pub(super) fn socket(self, address: SocketAddr) -> io::Result<CloseOnFork<Socket>> {
        let socket = open(address)?;
        tune(&socket, address, self.buffer)?;
        set_header_options(&socket, address, self.ecn);
        Ok(socket)
    }
}

/// One shard's sockets.
#[derive(Default)]
pub struct Sockets {
    /// By address.
    pub(super) udp: Vec<UdpSocket>,
    pub(super) xdp: Option<xdp::Port>,
}

impl Sockets {
    /// Those that must be among the shard's doorbells, since it does not keep reading them.
    pub fn seldom_read(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.udp.iter().filter(|_| self.xdp.is_some()).map(|it| it.socket.as_fd())
    }
}

/// The addresses that this daemon has to itself.
pub struct Bound {
    pub addresses: Vec<SocketAddr>,
    /// By shard.
    pub sockets: Vec<Sockets>,
    pub(crate) xdp: Option<xdp::Attached>,
    /// When the first was found free, and so before any datagram came.
    pub(crate) claimed_at: Time,
    locks: Vec<CloseOnFork<UnixDatagram>>,
}

/// Each address to bind, and whether the daemon can do without it.
pub fn wanted(config: &Config) -> Vec<(SocketAddr, bool)> {
    if config.listen.is_empty() {
        let (v4, v6) = match config.reaches_out() {
            true => (Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED),
            false => (Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST),
        };
        return vec![((v4, DEFAULT_PORT).into(), false), ((v6, DEFAULT_PORT).into(), true)];
    }
    let mut wanted = Vec::new();
    for &address in &config.listen {
        // `[::]` means both families, as it does to most servers.
        let has_v4 =
            config.listen.iter().any(|other| other.is_ipv4() && other.port() == address.port());
        let both = address.ip() == Ipv6Addr::UNSPECIFIED && !has_v4;
        let implied = both.then(|| (Ipv4Addr::UNSPECIFIED, address.port()).into());
        for address in implied.into_iter().chain([address]) {
            if !wanted.contains(&(address, false)) {
                wanted.push((address, false));
            }
        }
    }
    wanted
}

pub fn bind(config: &Config, shards: usize) -> Result<Bound> {
    let sockets = (0..shards).map(|_| Sockets::default()).collect();
    let mut bound = Bound {
        addresses: Vec::new(),
        sockets,
        xdp: None,
        claimed_at: Time::NEVER,
        locks: Vec::new(),
    };
    let tuning = Tuning { buffer: config.socket_buffer, ecn: config.params.ecn };
    for (address, optional) in wanted(config) {
        if let SocketAddr::V6(address) = address
            && address.ip().is_unicast_link_local()
            && address.scope_id() == 0
        {
            bail!("cannot listen on {address}; name its interface, as in [{}%eth0]", address.ip());
        }
        let (address, lock) = match claim(address) {
            Err(error) if optional && error.kind() != io::ErrorKind::AddrInUse => {
                tracing::info!(%address, %error, "not listening on IPv6");
                continue;
            }
            claimed => claimed.with_context(|| {
                format!("cannot listen on {address}; choose another with --listen")
            })?,
        };
        bound.claimed_at = bound.claimed_at.min(crate::clock::now());
        let group = group(address, shards, tuning)
            .with_context(|| format!("cannot listen on {address}"))?;
        for (sockets, socket) in bound.sockets.iter_mut().zip(group) {
            sockets.udp.push(UdpSocket { socket, address, tuning });
        }
        bound.addresses.push(address);
        bound.locks.push(lock);
    }
    let granted = bound.sockets[0].udp[0].socket.recv_buffer_size()? / 2;
    if granted < config.socket_buffer {
        tracing::info!(
            granted,
            asked = config.socket_buffer,
            "raise net.core.rmem_max for more throughput"
        );
    }
    if config.backend == Backend::Xdp {
        let (attached, ports) = xdp::attach(config, &bound.addresses, shards)?;
        bound.sockets.iter_mut().zip(ports).for_each(|(sockets, port)| sockets.xdp = Some(port));
        bound.xdp = Some(attached);
    }
    Ok(bound)
}

/// Waits until nobody has `address`, and locks it against other daemons. Joining another's
/// `SO_REUSEPORT` group, even a dying one, would steer datagrams to the wrong sockets.
fn claim(address: SocketAddr) -> io::Result<(SocketAddr, CloseOnFork<UnixDatagram>)> {
    let deadline = Instant::now() + TEARDOWN;
    loop {
        let attempt = open(address).and_then(|probe| {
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

fn open(address: SocketAddr) -> io::Result<CloseOnFork<Socket>> {
    let socket = CloseOnFork::open(|| {
        Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)
    })?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

fn group(
    address: SocketAddr,
    shards: usize,
    tuning: Tuning,
) -> io::Result<Vec<CloseOnFork<Socket>>> {
    let member = |_| {
        let socket = tuning.socket(address)?;
        socket.set_reuse_port(shards > 1)?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    let sockets: Vec<_> = (0..shards).map(member).collect::<io::Result<_>>()?;
    if shards > 1
        && let Err(error) = steer(&sockets[0], shards)
    {
        tracing::warn!(%error, "the kernel will not steer datagrams, so shards will forward them");
    }
    Ok(sockets)
}

fn tune(socket: &Socket, address: SocketAddr, buffer: usize) -> io::Result<()> {
    for (forced, plain) in
        [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
    {
        let size = buffer as libc::c_int;
        set(socket, libc::SOL_SOCKET, forced, &size)
            .or_else(|_| set(socket, libc::SOL_SOCKET, plain, &size))?;
    }
    if let Err(error) = set(socket, libc::SOL_UDP, libc::UDP_GRO, &1) {
        tracing::debug!(%error, "no receive offload");
    }
    match address {
        // Only a listening wildcard has to learn which address was dialled.
        _ if !address.ip().is_unspecified() || address.port() == 0 => Ok(()),
        SocketAddr::V4(_) => set(socket, libc::SOL_IP, libc::IP_PKTINFO, &1),
        SocketAddr::V6(_) => set(socket, libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, &1),
    }
}

/// Asks for congestion marks, and forbids fragments whatever ICMP has said: a link finds its own
/// datagram size. A sandbox may lack any of these, and the protocol works without them.
fn set_header_options(socket: &Socket, address: SocketAddr, ecn: bool) {
    let class = if ecn { ECT_0 } else { 0 };
    let (level, options): (_, &[_]) = match address {
        SocketAddr::V4(_) => (
            libc::SOL_IP,
            &[
                (libc::IP_TOS, class),
                (libc::IP_RECVTOS, 1),
                (libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE),
            ],
        ),
        SocketAddr::V6(_) => (
            libc::SOL_IPV6,
            &[
                (libc::IPV6_TCLASS, class),
                (libc::IPV6_RECVTCLASS, 1),
                (libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE),
                (libc::IPV6_DONTFRAG, 1),
            ],
        ),
    };
    for &(option, value) in options {
        if let Err(error) = set(socket, level, option, &value) {
            tracing::debug!(%error, %address, option, "a socket option was refused");
        }
    }
}

/// Has the kernel pick the socket by the steering byte, modulo the number of shards (rule 2).
fn steer(socket: &Socket, shards: usize) -> io::Result<()> {
    let step = |code: u32, k: usize| SockFilter::new(code as u16, 0, 0, k as u32);
    let mut program = [
        step(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, STEERING_OFFSET),
        step(libc::BPF_ALU | libc::BPF_MOD | libc::BPF_K, shards),
        step(libc::BPF_RET | libc::BPF_A, 0),
    ];
    let program =
        libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr().cast() };
    set(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program)
}

fn set<T>(socket: &Socket, level: libc::c_int, name: libc::c_int, value: &T) -> io::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads at most `len` bytes of `value`, and checks any pointer in it.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
