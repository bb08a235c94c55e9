//! The XDP program. It takes a frame only if that is one plain UDP datagram, fits a buffer, and is
//! for a [`Target`]. All else goes on to the kernel, and from there perhaps to the UDP sockets.
//!
//! Older verifiers ask two things of a program loaded without `CAP_PERFMON`. It may not compare
//! pointers into a frame, so this reads a copy of the headers. Nor may it write part of an
//! eight-byte stack slot whose start it has written, so this fills the stack from the top down.
//! Newer ones do not count the copy as a write, so its destination is cleared first.

use std::net::{IpAddr, SocketAddr};

use super::assembler::Condition::{Always, AnyBitSet, Equal, Greater, NotEqual};
use super::assembler::Operation::{Add, And, ShiftRight};
use super::assembler::Register::{R0, R1, R2, R3, R4, R6, Stack};
use super::assembler::Width::{U8, U16, U32};
use super::assembler::{Assembler, Instruction, Label, Width};
use super::bpf::Map;
use super::buffers::MAX_FRAME;
use super::frame::{self, ETHERNET, IPV4, IPV6, Mac, PROTOCOL_UDP, UDP};

/// Where a frame must be going: the Ethernet address, the port, and the IP address as IPv6.
pub(super) type Target = [u8; TARGET_LEN];
pub(super) const TARGET_LEN: usize = 24;

pub(super) fn target(mac: Mac, address: SocketAddr) -> Target {
    let ip = match address.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    let parts = [&mac[..], &address.port().to_be_bytes(), &ip.octets()];
    parts.concat().try_into().expect("the parts add up")
}

const MAP_LOOKUP_ELEM: i32 = 1;
const REDIRECT_MAP: i32 = 51;
const XDP_GET_BUFF_LEN: i32 = 188;
const XDP_LOAD_BYTES: i32 = 189;
const XDP_PASS: i32 = 2;
/// The offsets of `ingress_ifindex` and `rx_queue_index` in `struct xdp_md`.
const INTERFACE: i16 = 12;
const QUEUE: i16 = 16;

/// Offsets on the stack: the headers, with the IP header aligned, and a [`Target`].
const IP: i16 = -((IPV6 + UDP) as i16);
const FRAME: i16 = IP - ETHERNET as i16;
const KEY: i16 = FRAME - 2 - TARGET_LEN as i16;
const KEY_PORT: i16 = KEY + 6;
const KEY_IP: i16 = KEY + 8;

/// A 16-bit field of a header, as a load gives it.
fn wire(value: u16) -> i32 {
    value.to_be().into()
}

struct Program {
    code: Assembler,
    pass: Label,
    accepts_partial_checksum: bool,
}

/// A frame with a partial checksum (`CHECKSUM_PARTIAL`) comes from this machine, and may be a GSO
/// batch that was never segmented. Only the kernel can tell, so such frames are passed on to it
/// unless `accepts_partial_checksum`.
pub(super) fn assemble(
    interface: u32,
    targets: &Map<TARGET_LEN>,
    sockets: &Map<4>,
    accepts_partial_checksum: bool,
) -> Vec<Instruction> {
    let mut this =
        Program { code: Assembler::default(), pass: Label::default(), accepts_partial_checksum };
    let (mut ipv6, mut known) = (Label::default(), Label::default());
    this.code.set(R6, R1);
    // Some drivers hand the program down to a port, which may be added at any time. The kernel
    // drops a frame that is redirected from there to a socket of the interface above.
    this.code.load(R0, U32, R6, INTERFACE);
    this.code.jump(NotEqual, interface as i32, &mut this.pass);
    this.code.set(R0, 0);
    (FRAME - 2..0).step_by(4).rev().for_each(|offset| this.code.store(U32, offset, R0));
    this.code.call(XDP_GET_BUFF_LEN);
    this.code.jump(Greater, MAX_FRAME as i32, &mut this.pass);
    this.load_headers(ETHERNET + IPV4 + UDP);
    this.code.load(R0, U16, Stack, FRAME + 12);
    this.code.jump(Equal, wire(frame::TYPE_IPV6), &mut ipv6);
    this.code.jump(NotEqual, wire(frame::TYPE_IPV4), &mut this.pass);
    this.ipv4();
    this.code.jump(Always, 0, &mut known);
    this.code.bind(ipv6);
    this.ipv6();
    this.code.bind(known);
    this.copy(U16, 3, FRAME, KEY);

    let Program { mut code, mut pass, .. } = this;
    code.load_map(R1, targets.fd());
    code.stack_address(R2, KEY);
    code.call(MAP_LOOKUP_ELEM);
    code.jump(Equal, 0, &mut pass);
    code.load_map(R1, sockets.fd());
    code.load(R2, U32, R6, QUEUE);
    // What to do if that queue has no socket.
    code.set(R3, XDP_PASS);
    code.call(REDIRECT_MAP);
    code.exit();
    code.bind(pass);
    code.set(R0, XDP_PASS);
    code.exit();
    code.finish()
}

impl Program {
    fn ipv4(&mut self) {
        self.require(IP, frame::PLAIN_IPV4);
        self.require(IP + 9, PROTOCOL_UDP);
        self.code.load(R0, U16, Stack, IP + 6);
        self.code.jump(AnyBitSet, wire(frame::FRAGMENT), &mut self.pass);
        self.copy(U32, 1, IP + 16, KEY_IP + 12);
        for (offset, word) in [(KEY_IP + 8, 0xffff), (KEY_IP + 4, 0), (KEY_IP, 0)] {
            self.code.set(R0, i32::to_be(word));
            self.code.store(U32, offset, R0);
        }
        self.udp(IP + 12, IP + IPV4 as i16);
    }

    fn ipv6(&mut self) {
        self.require(IP + 6, PROTOCOL_UDP);
        self.load_headers(ETHERNET + IPV6 + UDP);
        self.copy(U32, 4, IP + 24, KEY_IP);
        self.udp(IP + 8, IP + IPV6 as i16);
    }

    /// Both IP addresses lie between `addresses` and the UDP header.
    fn udp(&mut self, addresses: i16, header: i16) {
        self.copy(U16, 1, header + 2, KEY_PORT);
        if self.accepts_partial_checksum {
            return;
        }
        // A partial checksum is the sum of the pseudo-header alone.
        self.code.set(R0, wire(PROTOCOL_UDP.into()));
        for offset in (addresses..header).step_by(2).chain([header + 4]) {
            self.code.load(R1, U16, Stack, offset);
            self.code.apply(R0, Add, R1);
        }
        for _ in 0..2 {
            self.code.set(R1, R0);
            self.code.apply(R1, ShiftRight, 16);
            self.code.apply(R0, And, 0xffff);
            self.code.apply(R0, Add, R1);
        }
        self.code.load(R1, U16, Stack, header + 6);
        self.code.jump(Equal, R1, &mut self.pass);
    }

    /// Copies the start of the frame to the stack. A frame shorter than `len` goes to the kernel.
    fn load_headers(&mut self, len: usize) {
        self.code.set(R1, R6);
        self.code.set(R2, 0);
        self.code.stack_address(R3, FRAME);
        self.code.set(R4, len as i32);
        self.code.call(XDP_LOAD_BYTES);
        self.code.jump(NotEqual, 0, &mut self.pass);
    }

    fn require(&mut self, offset: i16, byte: u8) {
        self.code.load(R0, U8, Stack, offset);
        self.code.jump(NotEqual, i32::from(byte), &mut self.pass);
    }

    fn copy(&mut self, width: Width, count: i16, from: i16, to: i16) {
        let size = match width {
            U8 => 1,
            U16 => 2,
            U32 => 4,
        };
        for offset in (0..count).rev().map(|index| index * size) {
            self.code.load(R0, width, Stack, from + offset);
            self.code.store(width, to + offset, R0);
        }
    }
}
