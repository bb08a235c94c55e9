//! The kernel's view of an interface: its link, addresses, routes and neighbours.

#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use netlink_packet_core::DecodeError;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, GetNeighbour, GetRoute};
use netlink_packet_route::address::{AddressHeader, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    LinkAttribute, LinkFlags, LinkHeader, LinkLayerType, LinkMessage,
};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourHeader, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteType, RouteVia};

use super::frame::{Mac, PROTOCOL_UDP};
use super::netlink::{Attributes, Netlink};

// From `linux/rtnetlink.h`. `libc` does not have these for every C library.
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTNLGRP_NEXTHOP: u32 = 32;

#[derive(Clone, Debug)]
pub(super) struct Interface {
    pub(super) index: u32,
    pub(super) name: String,
    /// `None` unless the interface is Ethernet.
    pub(super) mac: Option<Mac>,
    pub(super) mtu: usize,
    pub(super) is_up: bool,
    pub(super) is_veth: bool,
    pub(super) is_bond: bool,
}

impl Interface {
    fn parse(payload: &[u8]) -> Result<Self, DecodeError> {
        let header = LinkHeader::parse(payload)?;
        let attributes = Attributes::after(&header, payload);
        let name = attributes.bytes(libc::IFLA_IFNAME).unwrap_or_default();
        let mac = attributes.bytes(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok());
        let info = attributes.nested(libc::IFLA_LINKINFO);
        let kind = info.and_then(|info| info.bytes(libc::IFLA_INFO_KIND));
        Ok(Self {
            index: header.index,
            name: String::from_utf8_lossy(name).trim_end_matches('\0').into(),
            mac: mac.filter(|_| header.link_layer_type == LinkLayerType::Ether),
            mtu: attributes.u32(libc::IFLA_MTU).unwrap_or(0) as usize,
            is_up: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            is_veth: kind == Some(b"veth\0"),
            is_bond: kind == Some(b"bond\0"),
        })
    }
}

pub(super) struct Route {
    pub(super) source: IpAddr,
    /// The gateway, or the destination itself.
    pub(super) neighbour: IpAddr,
}

pub(super) struct Neighbour {
    pub(super) mac: Mac,
    /// The kernel will verify the entry again, but only once it has something to send there.
    pub(super) is_stale: bool,
}

/// What the kernel's notifications say may have changed.
#[derive(Default)]
pub(super) struct Changes {
    pub(super) interface: bool,
    pub(super) routes: bool,
    pub(super) neighbours: Vec<IpAddr>,
}

impl Changes {
    /// Adds one notification. `index` is the interface that is being followed.
    fn add(&mut self, index: u32, kind: u16, payload: &[u8]) -> Result<(), DecodeError> {
        match kind {
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                let header = NeighbourHeader::parse(payload)?;
                let neighbour = Attributes::after(&header, payload).ip(libc::NDA_DST);
                self.neighbours.extend(neighbour.filter(|_| header.ifindex == index));
                return Ok(());
            }
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                self.interface |= LinkHeader::parse(payload)?.index == index;
            }
            libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                self.interface |= AddressHeader::parse(payload)?.index == index;
            }
            _ => {}
        }
        // Links and addresses count too: routes that go with them are removed without notification.
        self.routes = true;
        Ok(())
    }
}

/// Owns the two netlink sockets. It is used to attach, and then moves to the watcher's thread.
pub(super) struct Kernel {
    requests: Netlink,
    notifications: Netlink,
}

fn family(ip: IpAddr) -> AddressFamily {
    if ip.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

impl Kernel {
    /// [`Kernel::changes`] reports whatever changes after this call.
    pub(super) fn new() -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
            RTNLGRP_NEXTHOP,
        ];
        Ok(Self { requests: Netlink::open(&[])?, notifications: Netlink::open(&groups)? })
    }

    pub(super) fn interface_named(&mut self, name: &str) -> io::Result<Interface> {
        let index = rustix::net::netdevice::name_to_index(&self.requests, name)?;
        self.interface(index)
    }

    pub(super) fn interface(&mut self, index: u32) -> io::Result<Interface> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        Interface::parse(&self.requests.get(GetLink(request))?).map_err(io::Error::other)
    }

    /// Whether `interface` gets its frames from other interfaces, as a bond or a bridge does, and
    /// as a Hyper-V card does from its virtual function. A bond counts even before it has a port.
    pub(super) fn has_ports(&mut self, interface: &Interface) -> io::Result<bool> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::Controller(interface.index));
        let is_port = |link: &Vec<u8>| {
            let master = Attributes::after(&LinkHeader::default(), link).u32(libc::IFLA_MASTER);
            master == Some(interface.index)
        };
        Ok(interface.is_bond || self.requests.dump(GetLink(request))?.iter().any(is_port))
    }

    /// How many receive queues the interface has. A driver that does not say is taken to have one.
    pub(super) fn queues(&self, interface: &Interface) -> usize {
        const ETHTOOL_GCHANNELS: u32 = 0x3c;
        let [.., receiving, _, _, combined] = self.ethtool(interface, ETHTOOL_GCHANNELS);
        (receiving + combined).max(1) as usize
    }

    /// How many entries the card's own receive ring has on each queue, as `ethtool -g` shows.
    pub(super) fn receive_ring(&self, interface: &Interface) -> Option<u32> {
        const ETHTOOL_GRINGPARAM: u32 = 0x10;
        let [.., receiving, _, _, _] = self.ethtool(interface, ETHTOOL_GRINGPARAM);
        (receiving > 0).then_some(receiving)
    }

    /// Runs a command whose structure is nine words that start with the command, as `struct
    /// ethtool_channels` and `struct ethtool_ringparam` are. The other words stay zero on failure.
    fn ethtool(&self, interface: &Interface, command: u32) -> [u32; 9] {
        let mut words = [command, 0, 0, 0, 0, 0, 0, 0, 0];
        let name = interface.name.as_bytes();
        let mut request = libc::ifreq {
            ifr_name: std::array::from_fn(|place| name.get(place).map_or(0, |&byte| byte as _)),
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
        };
        let fd = self.requests.as_fd().as_raw_fd();
        // SAFETY: the request points to nine live words, which is what both commands fill.
        unsafe { libc::ioctl(fd, libc::SIOCETHTOOL as _, &raw mut request) };
        words
    }

    /// The interface's addresses at which the kernel would accept a datagram from the wire.
    pub(super) fn addresses(&mut self, interface: &Interface) -> io::Result<Vec<IpAddr>> {
        let routes_loopback = ["all", &interface.name].into_iter().any(|name| {
            let setting = format!("/proc/sys/net/ipv4/conf/{name}/route_localnet");
            std::fs::read_to_string(setting).is_ok_and(|value| value.trim() != "0")
        });
        let usable = |payload: &Vec<u8>| {
            let header = AddressHeader::parse(payload).ok()?;
            let attributes = Attributes::after(&header, payload);
            let ip = attributes.ip(libc::IFA_LOCAL).or(attributes.ip(libc::IFA_ADDRESS))?;
            let is_ready = !header.flags.contains(AddressHeaderFlags::Tentative);
            let is_ours = header.index == interface.index;
            (is_ours && is_ready && (routes_loopback || !ip.is_loopback())).then_some(ip)
        };
        let all = self.requests.dump(GetAddress(AddressMessage::default()))?;
        Ok(all.iter().filter_map(usable).collect())
    }

    /// The route that a socket at `from` would use, if it is a unicast route out of the interface
    /// `index`, with no encapsulation.
    pub(super) fn route(&mut self, index: u32, from: SocketAddr, to: SocketAddr) -> Option<Route> {
        let payload = self.requests.get(GetRoute(route_request(from, to))).ok()?;
        let header = RouteHeader::parse(&payload).ok()?;
        let attributes = Attributes::after(&header, &payload);
        let is_plain = header.kind == RouteType::Unicast && attributes.bytes(RTA_ENCAP).is_none();
        if !is_plain || attributes.u32(libc::RTA_OIF)? != index {
            return None;
        }
        // `RTA_VIA` is a gateway of the other address family.
        let neighbour = match (attributes.bytes(libc::RTA_GATEWAY), attributes.bytes(RTA_VIA)) {
            (Some(_), _) => attributes.ip(libc::RTA_GATEWAY)?,
            (None, Some(via)) => match RouteVia::parse(via).ok()? {
                RouteVia::Inet(ip) => ip.into(),
                RouteVia::Inet6(ip) => ip.into(),
                _ => return None,
            },
            (None, None) => to.ip(),
        };
        let source = Some(from.ip()).filter(|ip| !ip.is_unspecified());
        Some(Route { source: source.or_else(|| attributes.ip(libc::RTA_PREFSRC))?, neighbour })
    }

    /// `None` until the kernel has resolved `ip`.
    pub(super) fn neighbour(&mut self, index: u32, ip: IpAddr) -> Option<Neighbour> {
        let mut request = NeighbourMessage::default();
        (request.header.family, request.header.ifindex) = (family(ip), index);
        request.attributes.push(NeighbourAttribute::Destination(ip.into()));
        let payload = self.requests.get(GetNeighbour(request)).ok()?;
        let header = NeighbourHeader::parse(&payload).ok()?;
        // The kernel includes the address only while the entry is valid.
        let mac = Attributes::after(&header, &payload).bytes(libc::NDA_LLADDR)?.try_into().ok()?;
        Some(Neighbour { mac, is_stale: header.state == NeighbourState::Stale })
    }

    /// Reads the waiting notifications. If one was lost or unreadable, anything may have changed.
    pub(super) fn changes(&mut self, index: u32) -> Changes {
        let (mut changes, mut is_readable) = (Changes::default(), true);
        let is_complete = self.notifications.read_notifications(|kind, payload| {
            is_readable &= changes.add(index, kind, payload).is_ok();
        });
        match is_complete && is_readable {
            true => changes,
            false => Changes { interface: true, routes: true, ..changes },
        }
    }
}

/// The descriptor is readable while a notification waits.
impl AsFd for Kernel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }
}

/// The request has the protocol and ports, since routing rules and multipath hashes may use them.
fn route_request(from: SocketAddr, to: SocketAddr) -> RouteMessage {
    let prefix_len = if to.is_ipv4() { 32 } else { 128 };
    let mut request = RouteMessage::default();
    request.header.address_family = family(to.ip());
    request.header.destination_prefix_length = prefix_len;
    request.attributes = vec![
        RouteAttribute::Destination(to.ip().into()),
        RouteAttribute::IpProto(PROTOCOL_UDP),
        RouteAttribute::Sport(from.port()),
        RouteAttribute::Dport(to.port()),
    ];
    if !from.ip().is_unspecified() {
        request.header.source_prefix_length = prefix_len;
        request.attributes.push(RouteAttribute::Source(from.ip().into()));
    }
    if let SocketAddr::V6(to) = to
        && to.ip().is_unicast_link_local()
    {
        request.attributes.push(RouteAttribute::Oif(to.scope_id()));
    }
    request
}
