//! One UDP socket, and the options that amo sets on it.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use amo::host::CloseOnFork;
use amo_proto::wire::STEERING_OFFSET;
use socket2::{Domain, SockFilter, Socket, Type};

/// The ECN bits that ask a router to mark a packet that it would otherwise drop.
const ECT_0: libc::c_int = 0b10;

/// The settings that apply to a socket.
#[derive(Clone, Copy)]
pub(super) struct SocketOptions {
    pub(super) buffer: usize,
    pub(super) ecn: bool,
}

impl SocketOptions {
    /// A socket that is ready to be bound to `address`.
    fn open(self, address: SocketAddr) -> io::Result<CloseOnFork<Socket>> {
        let socket = open(address)?;
        tune(&socket, address, self.buffer)?;
        set_header_options(&socket, address, self.ecn);
        Ok(socket)
    }
}

/// One shard's socket on one address.
pub(super) struct UdpSocket {
    /// A forked child that kept it open would hold the port, and take a connected peer's datagrams.
    socket: CloseOnFork<Socket>,
    address: SocketAddr,
    options: SocketOptions,
}

impl UdpSocket {
    /// Binds a socket to `address` for each shard, as one `SO_REUSEPORT` group if there are several.
    pub(super) fn group(
        address: SocketAddr,
        shards: usize,
        options: SocketOptions,
    ) -> io::Result<Vec<Self>> {
        let member = |_| {
            let socket = options.open(address)?;
            socket.set_reuse_port(shards > 1)?;
            socket.bind(&address.into())?;
            Ok(Self { socket, address, options })
        };
        let group: Vec<_> = (0..shards).map(member).collect::<io::Result<_>>()?;
        if shards > 1
            && let Err(error) = steer(&group[0].socket, shards)
        {
            tracing::warn!(%error, "the kernel will not steer datagrams, so shards will forward them");
        }
        Ok(group)
    }

    /// Opens a socket that is connected to `remote`, on `source` or else on this socket's address.
    pub(super) fn connected(
        &self,
        source: Option<SocketAddr>,
        remote: SocketAddr,
    ) -> io::Result<Self> {
        let local = source.unwrap_or(self.address);
        let socket = self.options.open(local)?;
        self.socket.set_reuse_port(true)?;
        socket.set_reuse_port(true)?;
        socket.bind(&local.into())?;
        socket.connect(&remote.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(local);
        Ok(Self { socket, address, options: self.options })
    }

    /// Opens a socket on another port of this socket's IP address. It reports the wildcard as its
    /// address, which is how [`amo_proto::Path::has_temporary_port`] recognises it.
    pub(super) fn on_ephemeral_port(&self) -> io::Result<Self> {
        let mut local = self.address;
        local.set_port(0);
        let socket = self.options.open(local)?;
        socket.bind(&local.into())?;
        let port = socket.local_addr()?.as_socket().map_or(0, |address| address.port());
        Ok(Self { socket, address: wildcard_like(local, port), options: self.options })
    }

    #[inline]
    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether other sockets may have the same address.
    pub(super) fn is_shared(&self) -> io::Result<bool> {
        self.socket.reuse_port()
    }

    /// The size of the receive buffer that the kernel has granted, which it reports doubled.
    pub(super) fn receive_buffer(&self) -> io::Result<usize> {
        Ok(self.socket.recv_buffer_size()? / 2)
    }

    /// How many datagrams the kernel has dropped at this socket. Zero if a sandbox does not say.
    pub(super) fn drops(&self) -> u64 {
        let mut words = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let (fd, mut len) = (self.socket.as_raw_fd(), size_of_val(&words) as libc::socklen_t);
        let value = words.as_mut_ptr().cast();
        // SAFETY: the kernel writes at most `len` bytes to `value`.
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, value, &mut len) };
        words[libc::SK_MEMINFO_DROPS as usize].into()
    }
}

impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The wildcard of `address`'s family, with `port`.
pub(super) fn wildcard_like(address: SocketAddr, port: u16) -> SocketAddr {
    match address {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, port).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, port).into(),
    }
}

/// A non-blocking socket of `address`'s family alone, not yet bound.
pub(super) fn open(address: SocketAddr) -> io::Result<CloseOnFork<Socket>> {
    let socket = CloseOnFork::open(|| {
        Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)
    })?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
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

/// Asks for congestion marks, and forbids fragments whatever ICMP has said: a link discovers its
/// own path MTU. A sandbox may lack any of these options, and the protocol works without them.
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
