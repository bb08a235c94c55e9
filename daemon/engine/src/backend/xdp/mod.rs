//! AF_XDP: datagrams that go between a shard and the driver, past the kernel's network stack.
//!
//! AF_XDP works beside the UDP sockets, which carry whatever it cannot. `docs/reference/xdp.md`
//! lists those cases.

mod assembler;
mod attach;
mod bpf;
mod buffers;
mod frame;
mod kernel;
mod mode;
mod netlink;
mod next_hop;
mod program;
mod ring;
mod socket;
mod watcher;

use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::Arc;

use amo_proto::{Arrival, Path};
use parking_lot::Mutex;

use crate::counters::Counters;
pub(crate) use attach::AttachedProgram;
pub(super) use attach::{MAX_QUEUES, attach};
use frame::{Datagram, ParseError};
use next_hop::{NextHop, NextHopCache};
use socket::{Receiver, Transmitter};

/// The queues of the interface that one shard receives and sends on. Its `Network` owns this.
pub(super) struct XdpQueues {
    interface: u32,
    receivers: Vec<Receiver>,
    /// Shared with another shard only if there are fewer queues than shards.
    transmitter: Arc<Mutex<Transmitter>>,
    next_hops: NextHopCache,
    has_unsent: bool,
    /// For each frame of the last exchange, its datagram's path and place in the frame.
    parsed: Vec<Option<(Arrival, Range<usize>)>>,
}

impl XdpQueues {
    fn new(
        interface: u32,
        receivers: Vec<Receiver>,
        transmitter: Arc<Mutex<Transmitter>>,
        next_hops: NextHopCache,
    ) -> Self {
        Self { interface, receivers, transmitter, next_hops, has_unsent: false, parsed: Vec::new() }
    }

    /// The descriptors that become readable when a frame arrives.
    pub(super) fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.receivers.iter().map(Receiver::fd)
    }

    /// How many frames the kernel has dropped for lack of a buffer.
    pub(super) fn drops(&self) -> u64 {
        self.receivers.iter().map(Receiver::drops).sum()
    }

    /// Whether frames wait for another exchange, since the device had no room for them.
    pub(super) fn has_unsent(&self) -> bool {
        self.has_unsent
    }

    /// Queues a batch, or returns `false` if it must go by a UDP socket. `source` gives the address
    /// that such a socket would send from.
    #[inline]
    pub(super) fn send(
        &mut self,
        path: Path,
        source: impl FnOnce() -> SocketAddr,
        batch: &[u8],
        stride: usize,
        counters: &mut Counters,
    ) -> bool {
        let fits = |hop: &&NextHop| batch.len().min(stride) <= hop.max_payload;
        let Some(hop) = self.next_hops.get(path, source).filter(fits) else { return false };
        let (mut transmitter, datagrams) = (self.transmitter.lock(), batch.chunks(stride));
        // Set even if there is no room, since only a flush can make some.
        self.has_unsent = true;
        if !transmitter.has_room(datagrams.len()) {
            return false;
        }
        for datagram in datagrams {
            transmitter.push(|frame| hop.headers.wrap(datagram, frame));
            counters.frames_sent += 1;
        }
        true
    }

    /// Sends what is queued and receives what is there. With nothing to send it makes no system
    /// call. Returns whether there is more to receive.
    #[inline]
    pub(super) fn exchange(&mut self, counters: &mut Counters) -> bool {
        if self.has_unsent {
            self.has_unsent = self.transmitter.lock().flush(counters);
        }
        self.parsed.clear();
        let mut has_more = false;
        for receiver in &mut self.receivers {
            has_more |= receiver.poll(counters);
            for frame in receiver.frames() {
                self.parsed.push(parse_and_count(frame, self.interface, counters));
            }
        }
        has_more
    }

    /// The datagrams that the last exchange received, each as a batch of one.
    #[inline]
    pub(super) fn take_received(&mut self) -> impl Iterator<Item = (Arrival, &mut [u8], usize)> {
        let frames = self.receivers.iter_mut().flat_map(Receiver::frames);
        self.parsed.drain(..).zip(frames).filter_map(|(parsed, frame)| {
            let (arrival, payload) = parsed?;
            let stride = payload.len().max(1);
            Some((arrival, &mut frame[payload], stride))
        })
    }
}

#[inline]
fn parse_and_count(
    frame: &[u8],
    interface: u32,
    counters: &mut Counters,
) -> Option<(Arrival, Range<usize>)> {
    counters.frames_received += 1;
    *match frame::parse(frame) {
        Ok(Datagram { source: mut remote, destination: local, congested, payload }) => {
            if let SocketAddr::V6(remote) = &mut remote
                && remote.ip().is_unicast_link_local()
            {
                remote.set_scope_id(interface);
            }
            return Some((Arrival { path: Path { remote, local }, congested }, payload));
        }
        Err(ParseError::Malformed) => &mut counters.dropped_frame_malformed,
        Err(ParseError::Checksum) => &mut counters.dropped_frame_checksum,
        Err(ParseError::Address) => &mut counters.dropped_frame_address,
    } += 1;
    None
}
