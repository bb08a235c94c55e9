//! AF_XDP: datagrams that go between a shard and the driver, past the kernel's network stack.
//!
//! It works beside the UDP sockets, which carry whatever it cannot. `docs/reference/xdp.md` says what that is.

mod assembler;
mod attach;
mod bpf;
mod buffers;
mod frame;
mod hops;
mod kernel;
mod mode;
mod netlink;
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
pub(crate) use attach::Attached;
pub(super) use attach::{MAX_QUEUES, attach};
use frame::{Datagram, Flaw};
use hops::Hops;
use socket::{Receiver, Transmitter};

/// One shard's share of the interface.
pub(super) struct Port {
    interface: u32,
    receivers: Vec<Receiver>,
    /// Another shard has it too only if there are fewer queues than shards.
    transmitter: Arc<Mutex<Transmitter>>,
    hops: Hops,
    has_unsent: bool,
    /// For each frame of the last exchange, how its datagram came and where that lies.
    parsed: Vec<Option<(Arrival, Range<usize>)>>,
}

impl Port {
    fn new(interface: u32, transmitter: Arc<Mutex<Transmitter>>, hops: Hops) -> Self {
        let (receivers, parsed) = Default::default();
        Self { interface, receivers, transmitter, hops, has_unsent: false, parsed }
    }

    /// What becomes readable when a frame comes.
    pub(super) fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.receivers.iter().map(Receiver::fd)
    }

    /// How many frames have found no buffer.
    pub(super) fn drops(&self) -> u64 {
        self.receivers.iter().map(Receiver::drops).sum()
    }

    /// Whether frames wait for another exchange, since the device had no room for them.
    pub(super) fn has_unsent(&self) -> bool {
        self.has_unsent
    }

    /// Queues a batch, unless it must go by a socket. `source` gives that socket's address.
    #[inline]
    pub(super) fn send(
        &mut self,
        path: Path,
        source: impl FnOnce() -> SocketAddr,
        (batch, stride): (&[u8], usize),
        counters: &mut Counters,
    ) -> bool {
        let fits = |hop: &&hops::Hop| batch.len().min(stride) <= hop.max_payload;
        let Some(hop) = self.hops.get(path, source).filter(fits) else { return false };
        let (mut transmitter, datagrams) = (self.transmitter.lock(), batch.chunks(stride));
        // Even if there is no room: only a flush can make some.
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
                self.parsed.push(admit(frame, self.interface, counters));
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
fn admit(frame: &[u8], interface: u32, counters: &mut Counters) -> Option<(Arrival, Range<usize>)> {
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
        Err(Flaw::Malformed) => &mut counters.dropped_frame_malformed,
        Err(Flaw::Checksum) => &mut counters.dropped_frame_checksum,
        Err(Flaw::Address) => &mut counters.dropped_frame_address,
    } += 1;
    None
}
