//! The Ethernet, IP and UDP headers around a datagram.
//!
//! This file uses only `std`, so that tests and the fuzz target can include it by its path.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;

pub(crate) type Mac = [u8; 6];

/// The length of each header.
pub(crate) const ETHERNET: usize = 14;
pub(crate) const IPV4: usize = 20;
pub(crate) const IPV6: usize = 40;
pub(crate) const UDP: usize = 8;

pub(crate) const TYPE_IPV4: u16 = 0x0800;
pub(crate) const TYPE_IPV6: u16 = 0x86dd;
pub(crate) const PROTOCOL_UDP: u8 = 17;
/// The first byte of an IPv4 header that has no options.
pub(crate) const PLAIN_IPV4: u8 = 0x45;
/// "More fragments", and the fragment's offset.
pub(crate) const FRAGMENT: u16 = 0x3fff;
const DONT_FRAGMENT: u16 = 0x4000;
const HOP_LIMIT: u8 = 64;
const ECT_0: u8 = 0b10;
const CE: u8 = 0b11;

/// The datagram in a valid frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Datagram {
    pub(crate) source: SocketAddr,
    pub(crate) destination: SocketAddr,
    pub(crate) congested: bool,
    /// Where the payload lies in the frame.
    pub(crate) payload: Range<usize>,
}

/// Why a frame is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ParseError {
    /// The frame is not one whole UDP datagram, behind a plain IP header.
    Malformed,
    /// The IP or UDP checksum is wrong.
    Checksum,
    /// The frame has an address that cannot have crossed a wire.
    Address,
}

/// The fields of an IPv4 or IPv6 header.
struct Packet<'a> {
    source: IpAddr,
    destination: IpAddr,
    class: u8,
    /// The sum of both addresses.
    addresses: u64,
    start: usize,
    body: &'a [u8],
}

#[inline]
pub(crate) fn parse(frame: &[u8]) -> Result<Datagram, ParseError> {
    let (ethernet, rest) = frame.split_first_chunk::<ETHERNET>().ok_or(ParseError::Malformed)?;
    let Packet { source, destination, class, addresses, start, body } = match word(ethernet, 12) {
        TYPE_IPV4 => ipv4(rest)?,
        TYPE_IPV6 => ipv6(rest)?,
        _ => return Err(ParseError::Malformed),
    };
    let udp = body.first_chunk::<UDP>().ok_or(ParseError::Malformed)?;
    let len = word(udp, 4);
    let body =
        body.get(..len.into()).filter(|body| body.len() >= UDP).ok_or(ParseError::Malformed)?;
    let pseudo = pseudo_header(addresses, len);
    let is_checksum_valid = match word(udp, 6).to_be() {
        0 => source.is_ipv4(),
        // Across a veth, the sum stays as its sender left it for a network card to finish.
        checksum => checksum == fold(pseudo) || fold(pseudo + sum(body)) == u16::MAX,
    };
    if !is_checksum_valid {
        return Err(ParseError::Checksum);
    }
    let (source, destination) = ((source, word(udp, 0)).into(), (destination, word(udp, 2)).into());
    if !is_unicast(source)
        || !is_unicast(destination)
        || (source.ip().is_loopback() && !destination.ip().is_loopback())
    {
        return Err(ParseError::Address);
    }
    let payload = start + UDP..start + body.len();
    Ok(Datagram { source, destination, congested: class & CE == CE, payload })
}

#[inline]
fn ipv4(packet: &[u8]) -> Result<Packet<'_>, ParseError> {
    let header = packet.first_chunk::<IPV4>().ok_or(ParseError::Malformed)?;
    if header[0] != PLAIN_IPV4 || word(header, 6) & FRAGMENT != 0 || header[9] != PROTOCOL_UDP {
        return Err(ParseError::Malformed);
    }
    if fold(sum(header)) != u16::MAX {
        return Err(ParseError::Checksum);
    }
    Ok(Packet {
        source: Ipv4Addr::from(bytes(header, 12)).into(),
        destination: Ipv4Addr::from(bytes(header, 16)).into(),
        class: header[1],
        addresses: sum(&header[12..]),
        start: ETHERNET + IPV4,
        body: packet.get(IPV4..word(header, 2).into()).ok_or(ParseError::Malformed)?,
    })
}

#[inline]
fn ipv6(packet: &[u8]) -> Result<Packet<'_>, ParseError> {
    let (header, rest) = packet.split_first_chunk::<IPV6>().ok_or(ParseError::Malformed)?;
    if header[0] >> 4 != 6 || header[6] != PROTOCOL_UDP {
        return Err(ParseError::Malformed);
    }
    Ok(Packet {
        source: Ipv6Addr::from(bytes::<16>(header, 8)).into(),
        destination: Ipv6Addr::from(bytes::<16>(header, 24)).into(),
        class: (word(header, 0) >> 4) as u8,
        addresses: sum(&header[8..]),
        start: ETHERNET + IPV6,
        body: rest.get(..word(header, 4).into()).ok_or(ParseError::Malformed)?,
    })
}

#[inline]
fn is_unicast(address: SocketAddr) -> bool {
    let is_special = match address.ip() {
        IpAddr::V4(ip) => ip.is_broadcast(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.to_ipv4_mapped().is_some(),
    };
    !(is_special
        || address.ip().is_unspecified()
        || address.ip().is_multicast()
        || address.port() == 0)
}

/// The source or the destination of a frame.
#[derive(Clone, Copy)]
pub(crate) struct FrameAddress {
    pub(crate) mac: Mac,
    pub(crate) socket: SocketAddr,
}

/// The headers of every frame on one path, but for their lengths and checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Headers {
    bytes: [u8; ETHERNET + IPV6 + UDP],
    is_ipv4: bool,
    /// The sums of the addresses, of the ports, and of an IPv4 header.
    addresses: u16,
    ports: u16,
    header: u16,
}

impl Headers {
    /// `None` if the two ends are of different families.
    pub(crate) fn new(from: FrameAddress, to: FrameAddress, ecn: bool) -> Option<Self> {
        let class = if ecn { ECT_0 } else { 0 };
        let (kind, fields, addresses) = match (from.socket.ip(), to.socket.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let [flags, _] = DONT_FRAGMENT.to_be_bytes();
                let fields =
                    [PLAIN_IPV4, class, 0, 0, 0, 0, flags, 0, HOP_LIMIT, PROTOCOL_UDP, 0, 0];
                (TYPE_IPV4, fields.to_vec(), [from.octets(), to.octets()].concat())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let fields = [6 << 4, class << 4, 0, 0, 0, 0, PROTOCOL_UDP, HOP_LIMIT];
                (TYPE_IPV6, fields.to_vec(), [from.octets(), to.octets()].concat())
            }
            _ => return None,
        };
        let ports = [from.socket.port(), to.socket.port()].map(u16::to_be_bytes).concat();
        let all =
            [&to.mac[..], &from.mac, &kind.to_be_bytes(), &fields, &addresses, &ports].concat();
        Some(Self {
            bytes: std::array::from_fn(|offset| all.get(offset).copied().unwrap_or(0)),
            is_ipv4: kind == TYPE_IPV4,
            addresses: fold(sum(&addresses)),
            ports: fold(sum(&ports)),
            header: fold(sum(&fields) + sum(&addresses)),
        })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        ETHERNET + if self.is_ipv4 { IPV4 } else { IPV6 } + UDP
    }

    /// Builds a frame at the front of `frame`, which must have room for it. Returns its length.
    #[inline]
    pub(crate) fn wrap(&self, payload: &[u8], frame: &mut [u8]) -> usize {
        let (start, len) = (self.len(), (UDP + payload.len()) as u16);
        frame[..self.bytes.len()].copy_from_slice(&self.bytes);
        frame[start..start + payload.len()].copy_from_slice(payload);
        let mut put = |offset: usize, value: u16| {
            frame[offset..offset + 2].copy_from_slice(&value.to_ne_bytes());
        };
        if self.is_ipv4 {
            let total = (IPV4 as u16 + len).to_be();
            put(ETHERNET + 2, total);
            put(ETHERNET + 10, !fold(u64::from(self.header) + u64::from(total)));
        } else {
            put(ETHERNET + 4, len.to_be());
        }
        let udp = u64::from(self.ports) + u64::from(len.to_be());
        let checksum = !fold(pseudo_header(self.addresses.into(), len) + udp + sum(payload));
        put(start - 4, len.to_be());
        // Zero would mean that there is no checksum.
        put(start - 2, if checksum == 0 { u16::MAX } else { checksum });
        start + payload.len()
    }
}

#[inline]
fn bytes<const N: usize>(header: &[u8], offset: usize) -> [u8; N] {
    *header[offset..].first_chunk().expect("the field lies within its header")
}

#[inline]
fn word(header: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes(bytes(header, offset))
}

#[inline]
fn pseudo_header(addresses: u64, len: u16) -> u64 {
    addresses + u64::from(u16::from(PROTOCOL_UDP).to_be()) + u64::from(len.to_be())
}

/// The sum of RFC 1071, not yet folded. Words are added as they lie in memory, which gives the
/// result in network order on any host.
#[inline]
fn sum(data: &[u8]) -> u64 {
    let (words, rest) = data.as_chunks::<4>();
    let last = std::array::from_fn(|offset| rest.get(offset).copied().unwrap_or(0));
    let mut total = u64::from(u32::from_ne_bytes(last));
    for word in words {
        total += u32::from_ne_bytes(*word) as u64;
    }
    total
}

#[inline]
fn fold(sum: u64) -> u16 {
    let (half, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let half = half + u32::from(carry);
    let (word, carry) = (half as u16).overflowing_add((half >> 16) as u16);
    word + u16::from(carry)
}
