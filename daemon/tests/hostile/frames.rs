//! The xdp backend's frames, against a slow reading of RFCs 768, 791 and 8200.

#[path = "../../engine/src/backend/xdp/frame.rs"]
mod frame;

use std::net::{IpAddr, SocketAddr};

use frame::{Datagram, FrameAddress, Headers, ParseError};

fn word(bytes: &[u8], place: usize) -> Option<usize> {
    Some(usize::from(*bytes.get(place)?) << 8 | usize::from(*bytes.get(place + 1)?))
}

fn sum(bytes: &[u8]) -> usize {
    let high_then_low = |(place, &byte): (usize, &u8)| usize::from(byte) << (8 - place % 2 * 8);
    let mut sum: usize = bytes.iter().enumerate().map(high_then_low).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum
}

fn ip(bytes: &[u8]) -> IpAddr {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.unwrap_or_else(|_| <[u8; 16]>::try_from(bytes).unwrap().into())
}

/// What a frame carries, whatever its addresses, and whether its UDP checksum is there and right.
fn read(frame: &[u8]) -> Option<(Datagram, bool)> {
    let (start, end, class, addresses) = match word(frame, 12)? {
        0x0800 => {
            let header = frame.get(14..34)?;
            let is_plain = header[0] == 0x45 && word(header, 6)? % 0x4000 == 0 && header[9] == 17;
            (is_plain && sum(header) == 0xffff).then_some(())?;
            (34, 14 + word(header, 2)?, header[1], &header[12..])
        }
        0x86dd => {
            let header = frame.get(14..54)?;
            (header[0] / 16 == 6 && header[6] == 17).then_some(())?;
            (54, 54 + word(header, 4)?, header[1] / 16, &header[8..])
        }
        _ => return None,
    };
    let udp = frame.get(start..end)?;
    let udp = udp.get(..word(udp, 4)?)?;
    let (checksum, pseudo) = (word(udp, 6)?, [addresses, &[0, 17], &udp[4..6]].concat());
    let is_right = checksum != 0 && sum(&[&pseudo, udp].concat()) == 0xffff;
    (is_right || checksum == sum(&pseudo) || (checksum, start) == (0, 34)).then_some(())?;
    let (source, destination) = addresses.split_at(addresses.len() / 2);
    let datagram = Datagram {
        source: (ip(source), word(udp, 0)? as u16).into(),
        destination: (ip(destination), word(udp, 2)? as u16).into(),
        congested: class % 4 == 3,
        payload: start + 8..start + udp.len(),
    };
    Some((datagram, is_right))
}

fn can_cross(Datagram { source, destination, .. }: &Datagram) -> bool {
    let is_host = |address: &SocketAddr| match address {
        _ if address.port() == 0 => false,
        SocketAddr::V4(it) => !matches!(it.ip().to_bits(), 0 | 0xe000_0000..0xf000_0000 | u32::MAX),
        SocketAddr::V6(it) => {
            let bits = it.ip().to_bits();
            bits > 1 && bits >> 32 != 0xffff && bits >> 120 != 0xff
        }
    };
    is_host(source)
        && is_host(destination)
        && source.ip().is_loopback() <= destination.ip().is_loopback()
}

/// Returns which of sound, malformed, wrongly summed and wrongly addressed the frame is.
fn judge(frame: &[u8]) -> usize {
    let (parsed, read) = (frame::parse(frame), read(frame).map(|(datagram, _)| datagram));
    assert_eq!(parsed.clone().ok(), read.clone().filter(can_cross));
    assert_eq!(parsed == Err(ParseError::Address), read.is_some_and(|it| !can_cross(&it)));
    parsed.map_or_else(|flaw| 1 + flaw as usize, |_| 0)
}

fn build(ends: &[u8; 36], choice: u8, payload: &[u8]) -> Vec<u8> {
    let [source, destination] = [&ends[..18], &ends[18..]].map(|end| {
        let ip = ip(&end[2..if choice & 1 == 0 { 6 } else { 18 }]);
        SocketAddr::new(ip, u16::from_be_bytes([end[0], end[1]]))
    });
    let from = FrameAddress { mac: [1; 6], socket: source };
    let to = FrameAddress { mac: [2; 6], socket: destination };
    let headers = Headers::new(from, to, choice & 2 != 0).unwrap();
    let mut frame = vec![0xaa; 64 + payload.len()];
    let len = headers.wrap(payload, &mut frame);
    frame.truncate(len);
    assert!(frame.ends_with(payload) && frame.starts_with(&[[2; 6], [1; 6]].concat()));
    let datagram = Datagram { source, destination, congested: false, payload: headers.len()..len };
    assert_eq!(read(&frame), Some((datagram, true)));
    frame
}

/// Makes the checksums hide a change, so that the checks behind them are reached.
fn repair_headers(frame: &mut [u8], is_ipv4: bool, unfinished: bool) {
    let (addresses, udp) = if is_ipv4 { (26, 34) } else { (22, 54) };
    if is_ipv4 {
        frame[24..26].fill(0);
        let checksum = !(sum(&frame[14..34]) as u16);
        frame[24..26].copy_from_slice(&checksum.to_be_bytes());
    }
    let pseudo = sum(&[&frame[addresses..udp], &[0, 17], &frame[udp + 4..udp + 6]].concat());
    let checksum = if unfinished { pseudo as u16 } else { 0 };
    frame[udp + 6..udp + 8].copy_from_slice(&checksum.to_be_bytes());
}

/// Returns how many frames of each of [`judge`]'s kinds came of a built one.
pub(crate) fn run(input: &[u8]) -> [u64; 4] {
    judge(input);
    let mut reached = [0; 4];
    let Some((ends, rest)) = input.split_first_chunk() else { return reached };
    let Some((&[choice, len], rest)) = rest.split_first_chunk() else { return reached };
    let Some((changes, payload)) = rest.split_first_chunk::<6>() else { return reached };
    let mut frame = build(ends, choice, &payload[..payload.len().min(9000)]);
    reached[judge(&frame)] += 1;
    for change in changes.chunks(2) {
        let place = usize::from(change[0]) % frame.len().min(70);
        frame[place] ^= change[1];
        reached[judge(&frame)] += 1;
        repair_headers(&mut frame, choice & 1 == 0, choice & 4 == 0);
        reached[judge(&frame)] += 1;
    }
    // Cut short, or padded as Ethernet pads it.
    frame.resize(len.into(), 0);
    reached[judge(&frame)] += 1;
    reached
}
