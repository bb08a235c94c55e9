//! Frames that no kernel would send, written straight onto the wire.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::*;

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];

/// The router's end of the far hop.
struct Wire(Socket, i32);

impl Wire {
    fn to_far(network: &Routed) -> Self {
        network.far.run("ip link set eth0 address 02:00:00:00:00:09").unwrap();
        let open = || {
            let socket = Socket::new(Domain::PACKET, Type::from(libc::SOCK_RAW), None)?;
            let index = rustix::net::netdevice::name_to_index(&socket, "to-far")?;
            Ok(Self(socket, index as i32))
        };
        network.router.within(open).unwrap()
    }

    fn send(&self, frame: &[u8]) {
        let to = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: self.1,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (fd, len) = (self.0.as_raw_fd(), size_of_val(&to) as libc::socklen_t);
        // SAFETY: the frame and the address are alive, and of those lengths.
        let sent = unsafe {
            libc::sendto(fd, frame.as_ptr().cast(), frame.len(), 0, (&raw const to).cast(), len)
        };
        assert_eq!(sent, frame.len() as isize);
    }
}

/// Twelve bytes to the far daemon, with no UDP checksum, and with `change` at `place`.
fn frame(place: usize, change: &[u8]) -> Vec<u8> {
    let ip = [0x45, 0, 0, 40, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 2, 1, 10, 0, 2, 2];
    let udp = [0x30, 0, 0x1d, 0x25, 0, 20, 0, 0];
    let mut frame = [&MAC[..], &[2; 6], &[8, 0], &ip, &udp, &[0xee; 12]].concat();
    frame[place..place + change.len()].copy_from_slice(change);
    let words = frame[14..34].chunks(2).map(|it| u32::from(it[0]) << 8 | u32::from(it[1]));
    let checksum = !((words.sum::<u32>() % 0xffff) as u16);
    frame[24..26].copy_from_slice(&checksum.to_be_bytes());
    frame
}

#[test]
fn a_bad_frame_is_counted_and_one_that_is_not_plainly_amos_is_left_to_the_kernel() {
    let Some(network) = network(1500) else { return };
    let (wire, far) = (Wire::to_far(&network), xdp_on(&network.far, &[]));
    let left = [
        frame(0, &[2, 0, 0, 0, 0, 8]), // Another Ethernet address.
        frame(12, &[0x81, 0]),         // A VLAN.
        frame(14, &[0x46]),            // IP options.
        frame(20, &[0x20]),            // The first fragment,
        frame(21, &[1]),               // and a later one.
        frame(23, &[136]),             // Another protocol,
        frame(33, &[3]),               // address
        frame(37, &[0x26]),            // or port.
        frame(0, &[])[..41].into(),
    ];
    left.iter().for_each(|frame| wire.send(frame));
    let bad = [
        ("malformed", frame(16, &[0, 41])),
        ("malformed", frame(16, &[0, 19])),
        ("malformed", frame(38, &[0, 21])),
        ("malformed", frame(38, &[0, 7])),
        ("checksum", frame(40, &[0, 1])),
        ("checksum", frame(24, &[0, 1])),
        ("address", frame(26, &[127])),
        ("address", frame(26, &[224])),
        ("address", frame(34, &[0, 0])),
    ];
    for (flaw, frame) in &bad {
        let counter = format!("dropped_frame_{flaw}");
        let before = count(&far, &counter);
        wire.send(frame);
        until(&counter, || count(&far, &counter) > before);
    }
    assert_eq!(drops(&far).len(), 3, "{:?}", drops(&far));

    // One that is sound gets as far as the protocol, padding and all.
    wire.send(&[frame(0, &[]), vec![0; 6]].concat());
    until("the protocol drops it", || drops(&far).len() == 4);
    assert_eq!(count(&far, "frames_received"), bad.len() as u64 + 1);
}

#[test]
fn frames_that_find_no_buffer_are_counted() {
    const BUFFERS: u64 = 512;
    let Some(network) = network(1500) else { return };
    let wire = Wire::to_far(&network);
    let mut far = xdp_on(&network.far, &["--set", "socket_buffer=1MiB"]);
    for round in 1..=2 {
        stop(&mut far.process);
        for _ in 0..BUFFERS + 100 {
            wire.send(&frame(0, &[]));
            // The veth's own ring must not be what overflows.
            std::thread::yield_now();
        }
        far.process.signal(Signal::CONT);
        let counts = || ["frames_received", "dropped_frame_overflow"].map(|it| count(&far, it));
        until("each is counted", || counts().iter().sum::<u64>() == round * (BUFFERS + 100));
        assert!(counts()[0] >= round * BUFFERS && counts()[1] > 0, "{:?}", counts());
    }
}
