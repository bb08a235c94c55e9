//! What the kernel knows of an interface, and of the ways out of it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use super::frame::{Mac, PROTOCOL_UDP};
use super::netlink::{Netlink, Question, attribute, field, ip, number};

/// The lengths of `struct ifinfomsg`, `ifaddrmsg`, `rtmsg` and `ndmsg`. In all but `rtmsg`, the
/// interface's index is at [`INDEX`].
const LINK: usize = 16;
const ADDRESS: usize = 8;
const ROUTE: usize = 12;
const NEIGHBOUR: usize = 12;
const INDEX: usize = 4;

const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
const RTNLGRP_NEXTHOP: u32 = 32;

#[derive(Clone, Debug)]
pub(super) struct Interface {
    pub(super) index: u32,
    pub(super) name: String,
    /// `None` unless it is Ethernet.
    pub(super) mac: Option<Mac>,
    pub(super) mtu: usize,
    pub(super) is_up: bool,
    pub(super) is_veth: bool,
    pub(super) is_bond: bool,
}

pub(super) struct Route {
    pub(super) source: IpAddr,
    /// The gateway, or the destination itself.
    pub(super) neighbour: IpAddr,
}

pub(super) struct Neighbour {
    pub(super) mac: Mac,
    /// The kernel will check it again, once it has something to send there.
    pub(super) is_stale: bool,
}

/// What has changed.
#[derive(Default)]
pub(super) struct News {
    pub(super) interface: bool,
    pub(super) routes: bool,
    pub(super) neighbours: Vec<IpAddr>,
}

pub(super) struct Kernel {
    questions: Netlink,
    news: Netlink,
}

fn family(ip: IpAddr) -> u8 {
    (if ip.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

/// A fixed part of `len` bytes, with nothing in it but a family and an interface.
fn about(len: usize, family: u8, index: u32) -> Question {
    let mut fixed = [[family, 0, 0, 0], index.to_ne_bytes()].concat();
    fixed.resize(len, 0);
    Question(fixed)
}

impl Kernel {
    /// Whatever changes from now on will be news.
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
        Ok(Self { questions: Netlink::open(&[])?, news: Netlink::open(&groups)? })
    }

    pub(super) fn interface_named(&mut self, name: &str) -> io::Result<Interface> {
        let index = rustix::net::netdevice::name_to_index(&self.questions, name)?;
        self.interface(index)
    }

    pub(super) fn interface(&mut self, index: u32) -> io::Result<Interface> {
        let link = self.questions.get(libc::RTM_GETLINK, about(LINK, 0, index))?;
        let value = |kind| attribute(&link, LINK, kind).unwrap_or_default();
        let is_ethernet = u16::from_ne_bytes(field(&link, 2)) == libc::ARPHRD_ETHER;
        let kind = attribute(value(libc::IFLA_LINKINFO), 0, libc::IFLA_INFO_KIND);
        let up = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        Ok(Interface {
            index,
            name: String::from_utf8_lossy(value(libc::IFLA_IFNAME)).trim_end_matches('\0').into(),
            mac: value(libc::IFLA_ADDRESS).try_into().ok().filter(|_| is_ethernet),
            mtu: number(value(libc::IFLA_MTU), 0) as usize,
            is_up: number(&link, 8) & up == up,
            is_veth: kind == Some(b"veth\0"),
            is_bond: kind == Some(b"bond\0"),
        })
    }

    /// Whether it gets its frames from other interfaces, as a bond or a bridge does, and as a
    /// Hyper-V card does from its virtual function. A bond counts even before it has a port.
    pub(super) fn has_ports(&mut self, interface: &Interface) -> io::Result<bool> {
        let master = interface.index.to_ne_bytes();
        let question = about(LINK, 0, 0).with(libc::IFLA_MASTER, &master);
        let is_port = |link: &Vec<u8>| attribute(link, LINK, libc::IFLA_MASTER) == Some(&master);
        Ok(interface.is_bond
            || self.questions.list(libc::RTM_GETLINK, question)?.iter().any(is_port))
    }

    /// How many queues it receives on. A driver that will not say is taken to have one.
    pub(super) fn queues(&self, interface: &Interface) -> usize {
        const ETHTOOL_GCHANNELS: u32 = 0x3c;
        let [.., receiving, _, _, combined] = self.ask_ethtool(interface, ETHTOOL_GCHANNELS);
        (receiving + combined).max(1) as usize
    }

    /// How many entries the card's own receive ring has on each queue, as `ethtool -g` shows.
    pub(super) fn receive_ring(&self, interface: &Interface) -> Option<u32> {
        const ETHTOOL_GRINGPARAM: u32 = 0x10;
        let [.., receiving, _, _, _] = self.ask_ethtool(interface, ETHTOOL_GRINGPARAM);
        (receiving > 0).then_some(receiving)
    }

    /// `command` must fill nine words, the first of which is itself, as `struct ethtool_channels`
    /// and `struct ethtool_ringparam` are. The others stay zero if the driver does not answer.
    fn ask_ethtool(&self, interface: &Interface, command: u32) -> [u32; 9] {
        let mut words = [command, 0, 0, 0, 0, 0, 0, 0, 0];
        let name = interface.name.as_bytes();
        let mut request = libc::ifreq {
            ifr_name: std::array::from_fn(|place| name.get(place).map_or(0, |&byte| byte as _)),
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
        };
        let fd = self.questions.as_fd().as_raw_fd();
        // SAFETY: the request points to nine live words, which is what both commands fill.
        unsafe { libc::ioctl(fd, libc::SIOCETHTOOL as _, &raw mut request) };
        words
    }

    /// Those at which the kernel would take a datagram from the wire.
    pub(super) fn addresses(&mut self, interface: &Interface) -> io::Result<Vec<IpAddr>> {
        let routes_loopback = ["all", &interface.name].into_iter().any(|name| {
            let setting = format!("/proc/sys/net/ipv4/conf/{name}/route_localnet");
            std::fs::read_to_string(setting).is_ok_and(|value| value.trim() != "0")
        });
        let usable = |body: &Vec<u8>| {
            let [_, _, flags, _] = field(body, 0);
            let is_ready = u32::from(flags) & libc::IFA_F_TENTATIVE == 0;
            let value = |kind| attribute(body, ADDRESS, kind);
            let ip = ip(value(libc::IFA_LOCAL).or(value(libc::IFA_ADDRESS))?)?;
            let is_ours = number(body, INDEX) == interface.index;
            (is_ours && is_ready && (routes_loopback || !ip.is_loopback())).then_some(ip)
        };
        let all = self.questions.list(libc::RTM_GETADDR, about(ADDRESS, 0, 0))?;
        Ok(all.iter().filter_map(usable).collect())
    }

    /// The route that a socket at `from` would use, if that leads plainly out of this interface.
    pub(super) fn route(&mut self, index: u32, from: SocketAddr, to: SocketAddr) -> Option<Route> {
        let bits = if to.is_ipv4() { 32 } else { 128 };
        let source = Some(from.ip()).filter(|ip| !ip.is_unspecified());
        let mut fixed = vec![family(to.ip()), bits, source.map_or(0, |_| bits)];
        fixed.resize(ROUTE, 0);
        let mut question = Question(fixed)
            .with_ip(libc::RTA_DST, to.ip())
            .with(RTA_IP_PROTO, &[PROTOCOL_UDP])
            .with(RTA_SPORT, &from.port().to_be_bytes())
            .with(RTA_DPORT, &to.port().to_be_bytes());
        if let Some(source) = source {
            question = question.with_ip(libc::RTA_SRC, source);
        }
        if let SocketAddr::V6(to) = to
            && to.ip().is_unicast_link_local()
        {
            question = question.with(libc::RTA_OIF, &to.scope_id().to_ne_bytes());
        }
        let route = self.questions.get(libc::RTM_GETROUTE, question).ok()?;
        let value = |kind| attribute(&route, ROUTE, kind);
        let is_plain = field(&route, 7) == [libc::RTN_UNICAST] && value(RTA_ENCAP).is_none();
        if !is_plain || number(value(libc::RTA_OIF)?, 0) != index {
            return None;
        }
        // A gateway of the other family has that family in front of it.
        let gateway = value(libc::RTA_GATEWAY).or_else(|| value(RTA_VIA)?.get(2..));
        Some(Route {
            source: source.or_else(|| ip(value(libc::RTA_PREFSRC)?))?,
            neighbour: gateway.map_or(Some(to.ip()), ip)?,
        })
    }

    /// `None` until it has been resolved.
    pub(super) fn neighbour(&mut self, index: u32, ip: IpAddr) -> Option<Neighbour> {
        let question = about(NEIGHBOUR, family(ip), index).with_ip(libc::NDA_DST, ip);
        let entry = self.questions.get(libc::RTM_GETNEIGH, question).ok()?;
        // The kernel gives the address only while it would use it.
        let mac = attribute(&entry, NEIGHBOUR, libc::NDA_LLADDR)?.try_into().ok()?;
        Some(Neighbour { mac, is_stale: u16::from_ne_bytes(field(&entry, 8)) == libc::NUD_STALE })
    }

    pub(super) fn news(&mut self, index: u32) -> News {
        let mut news = News::default();
        let is_whole = self.news.read_news(|kind, body| {
            let is_ours = number(body, INDEX) == index;
            match kind {
                libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                    let neighbour = attribute(body, NEIGHBOUR, libc::NDA_DST).and_then(ip);
                    news.neighbours.extend(neighbour.filter(|_| is_ours));
                }
                // Routes go unannounced with any interface that goes down.
                libc::RTM_NEWLINK | libc::RTM_DELLINK | libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                    (news.interface, news.routes) = (news.interface || is_ours, true);
                }
                _ => news.routes = true,
            }
        });
        if is_whole { news } else { News { interface: true, routes: true, ..news } }
    }
}

/// It is readable when there is news.
impl AsFd for Kernel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.news.as_fd()
    }
}
