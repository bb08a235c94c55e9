//! The `msghdr` of one send or receive, with the addresses and control data that it points to.

use std::mem::{self, MaybeUninit};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ptr;

use amo_proto::{Arrival, Path};

/// The ECN bits of a packet that a router has marked "congestion experienced".
const CE: u8 = 0b11;

#[derive(Clone, Copy)]
#[repr(C)]
union SockAddr {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

/// One send or receive. `Network` prepares it, and a driver passes `header` to the kernel and sets
/// `result`. It points into itself, so it must not move in between.
pub(super) struct Message {
    pub(super) header: libc::msghdr,
    /// The index of the socket, among the shard's.
    pub(super) socket: usize,
    /// The number of bytes, or minus the error number.
    pub(super) result: i32,
    data: libc::iovec,
    name: SockAddr,
    control: [u64; 16],
}

impl Default for Message {
    fn default() -> Self {
        // SAFETY: every field is an integer or a raw pointer, for which zero is valid.
        unsafe { MaybeUninit::zeroed().assume_init() }
    }
}

impl Message {
    fn point_at(&mut self, socket: usize, data: *mut [u8]) {
        self.socket = socket;
        self.data = libc::iovec { iov_base: data.cast(), iov_len: data.len() };
        self.header.msg_iov = &raw mut self.data;
        self.header.msg_iovlen = 1;
        self.header.msg_name = (&raw mut self.name).cast();
        self.header.msg_namelen = size_of::<SockAddr>() as _;
        self.header.msg_control = (&raw mut self.control).cast();
    }

    pub(super) fn prepare_receive(&mut self, socket: usize, buffer: &mut [u8]) {
        self.point_at(socket, buffer);
        self.header.msg_controllen = size_of_val(&self.control) as _;
    }

    /// `source` is needed on a wildcard socket only. `stride` splits the data into datagrams.
    pub(super) fn prepare_send(
        &mut self,
        socket: usize,
        data: &[u8],
        remote: SocketAddr,
        source: Option<SocketAddr>,
        stride: usize,
    ) {
        self.name = sockaddr_of(remote);
        self.point_at(socket, ptr::from_ref(data).cast_mut());
        self.header.msg_controllen = 0;
        if data.len() > stride {
            self.push_cmsg(libc::SOL_UDP, libc::UDP_SEGMENT, stride as u16);
        }
        match source {
            Some(SocketAddr::V4(source)) => {
                let ip = *source.ip();
                let info = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: in_addr(ip),
                    ipi_addr: in_addr(ip),
                };
                self.push_cmsg(libc::SOL_IP, libc::IP_PKTINFO, info);
            }
            Some(SocketAddr::V6(source)) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr { s6_addr: source.ip().octets() },
                    ipi6_ifindex: source.scope_id() as _,
                };
                self.push_cmsg(libc::SOL_IPV6, libc::IPV6_PKTINFO, info);
            }
            None => {}
        }
    }

    /// Removes the destination from a prepared send, for a connected socket.
    pub(super) fn clear_destination(&mut self) {
        (self.header.msg_name, self.header.msg_namelen) = (ptr::null_mut(), 0);
    }

    fn push_cmsg<T>(&mut self, level: libc::c_int, kind: libc::c_int, value: T) {
        let used: usize = self.header.msg_controllen as _;
        let space = size_of::<libc::cmsghdr>() + size_of::<T>().next_multiple_of(8);
        assert!(used + space <= size_of_val(&self.control));
        // SAFETY: the entry lies within `control`, at an offset that keeps its alignment.
        unsafe {
            let entry = self.header.msg_control.byte_add(used).cast::<libc::cmsghdr>();
            entry.write(mem::zeroed());
            ((*entry).cmsg_level, (*entry).cmsg_type) = (level, kind);
            (*entry).cmsg_len = libc::CMSG_LEN(size_of::<T>() as u32) as _;
            libc::CMSG_DATA(entry).cast::<T>().write_unaligned(value);
        }
        self.header.msg_controllen = (used + space) as _;
    }

    /// The path and ECN mark of a finished receive, and the size of each datagram in it.
    pub(super) fn received(&self, mut local: SocketAddr) -> (Arrival, usize) {
        let (mut stride, mut class) = (self.result as usize, 0);
        // SAFETY: the kernel has filled `control` with whole entries, each of the type that its
        // level and kind imply, and `name` with an address of the socket's family.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&self.header);
            while let Some(entry) = next.as_ref() {
                let data = libc::CMSG_DATA(next);
                match (entry.cmsg_level, entry.cmsg_type) {
                    (libc::SOL_UDP, libc::UDP_GRO) => {
                        stride = data.cast::<libc::c_int>().read_unaligned() as usize
                    }
                    (libc::SOL_IP, libc::IP_PKTINFO) => {
                        let dialled = data.cast::<libc::in_pktinfo>().read_unaligned().ipi_spec_dst;
                        local.set_ip(Ipv4Addr::from(dialled.s_addr.to_ne_bytes()).into());
                    }
                    (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                        let info = data.cast::<libc::in6_pktinfo>().read_unaligned();
                        let dialled = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                        let zone = if dialled.is_unicast_link_local() {
                            info.ipi6_ifindex as _
                        } else {
                            0
                        };
                        local = SocketAddrV6::new(dialled, local.port(), 0, zone).into();
                    }
                    (libc::SOL_IP, libc::IP_TOS) => class = data.read(),
                    (libc::SOL_IPV6, libc::IPV6_TCLASS) => {
                        class = data.cast::<libc::c_int>().read_unaligned() as u8
                    }
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(&self.header, next);
            }
            let (v4, v6) = (self.name.v4, self.name.v6);
            let remote = match local {
                SocketAddr::V4(_) => {
                    (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into()
                }
                SocketAddr::V6(_) => SocketAddrV6::new(
                    v6.sin6_addr.s6_addr.into(),
                    u16::from_be(v6.sin6_port),
                    0,
                    v6.sin6_scope_id,
                )
                .into(),
            };
            (Arrival { path: Path { remote, local }, congested: class & CE == CE }, stride.max(1))
        }
    }
}

fn in_addr(ip: Ipv4Addr) -> libc::in_addr {
    libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) }
}

fn sockaddr_of(address: SocketAddr) -> SockAddr {
    let mut name = SockAddr {
        v6: libc::sockaddr_in6 {
            sin6_family: libc::AF_INET6 as _,
            sin6_port: address.port().to_be(),
            sin6_flowinfo: 0,
            sin6_addr: libc::in6_addr { s6_addr: [0; 16] },
            sin6_scope_id: 0,
        },
    };
    match address {
        SocketAddr::V4(address) => {
            let (sin_port, sin_addr) = (address.port().to_be(), in_addr(*address.ip()));
            name.v4 = libc::sockaddr_in {
                sin_family: libc::AF_INET as _,
                sin_port,
                sin_addr,
                sin_zero: [0; 8],
            };
        }
        SocketAddr::V6(address) => {
            name.v6.sin6_addr.s6_addr = address.ip().octets();
            name.v6.sin6_scope_id = address.scope_id();
        }
    }
    name
}
