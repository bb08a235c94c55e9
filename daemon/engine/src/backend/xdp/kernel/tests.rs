use netlink_packet_core::{DefaultNla, Emitable, Parseable};

use super::*;

const INDEX: u32 = 7;
/// An attribute kind that no kernel has yet.
const FUTURE_KIND: u16 = 0x3f00;

fn emit(message: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    bytes
}

fn raw(kind: u16, value: &[u8]) -> DefaultNla {
    DefaultNla::new(kind, value.into())
}

/// A veth with attributes that are unknown, longer than today's, or not UTF-8.
fn odd_link() -> Vec<u8> {
    let mut link = LinkMessage::default();
    link.header.index = INDEX;
    link.header.link_layer_type = LinkLayerType::Ether;
    link.header.flags = LinkFlags::Up | LinkFlags::LowerUp;
    let attributes = [
        raw(FUTURE_KIND, &[1; 5]),
        raw(libc::IFLA_TXQLEN, &[1; 8]),
        raw(libc::IFLA_IFNAME, b"eth\xff\0"),
        raw(libc::IFLA_MTU, &[1500u32.to_ne_bytes(), [9; 4]].concat()),
        raw(libc::IFLA_ADDRESS, &[2; 6]),
        raw(libc::IFLA_LINKINFO, &emit(&raw(libc::IFLA_INFO_KIND, b"veth\0"))),
    ];
    link.attributes = attributes.map(LinkAttribute::Other).into();
    emit(&link)
}

#[test]
fn a_link_is_read_despite_attributes_that_the_crate_rejects() {
    assert!(LinkMessage::parse(&odd_link()).is_err());
    let interface = Interface::parse(&odd_link()).unwrap();
    assert_eq!((interface.index, interface.name.as_str()), (INDEX, "eth\u{fffd}"));
    assert_eq!((interface.mac, interface.mtu), (Some([2; 6]), 1500));
    assert!(interface.is_up && interface.is_veth && !interface.is_bond);
}

#[test]
fn no_change_is_missed_for_an_attribute_that_the_crate_rejects() {
    let ip = IpAddr::from([192, 0, 2, 1]);
    let mut neighbour = NeighbourMessage::default();
    (neighbour.header.family, neighbour.header.ifindex) = (family(ip), INDEX);
    neighbour.attributes = vec![
        NeighbourAttribute::Other(raw(libc::NDA_PROBES, &[1; 8])),
        NeighbourAttribute::Destination(ip.into()),
    ];
    let mut route = RouteMessage::default();
    route.attributes.push(RouteAttribute::Other(raw(libc::RTA_PRIORITY, &[1; 8])));
    let (neighbour, route) = (emit(&neighbour), emit(&route));
    assert!(NeighbourMessage::parse(&neighbour).is_err() && RouteMessage::parse(&route).is_err());

    let changes = |index, kind, payload: &[u8]| {
        let mut changes = Changes::default();
        changes.add(index, kind, payload).unwrap();
        (changes.interface, changes.routes, changes.neighbours)
    };
    assert_eq!(changes(INDEX, libc::RTM_NEWNEIGH, &neighbour), (false, false, vec![ip]));
    assert_eq!(changes(INDEX + 1, libc::RTM_NEWNEIGH, &neighbour), (false, false, vec![]));
    assert_eq!(changes(INDEX, libc::RTM_DELROUTE, &route), (false, true, vec![]));
    assert_eq!(changes(INDEX, libc::RTM_NEWLINK, &odd_link()), (true, true, vec![]));
    assert_eq!(changes(INDEX + 1, libc::RTM_NEWLINK, &odd_link()), (false, true, vec![]));
}
