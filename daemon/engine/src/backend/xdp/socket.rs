//! The AF_XDP sockets of one queue, with their UMEM, as a half that receives and a half that sends.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use rustix::io::Errno;
use rustix::net::xdp::{
    self, SocketAddrXdp, SocketAddrXdpFlags, SocketAddrXdpWithSharedUmem, XdpDesc, XdpDescOptions,
    XdpOptionsFlags, XdpUmemReg, XdpUmemRegFlags,
};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use super::buffers::{BUFFER_LEN, MAX_FRAME, RECEIVE_BATCH, ReceiveBuffers, SEND_BUFFERS};
use super::frame::ETHERNET;
use super::ring::{Mapping, Ring};
use crate::counters::Counters;

/// The most frames that one call sends in copy mode.
const COPY_BATCH: usize = 32;

/// One queue's two sockets and their UMEM, whose first buffers are the receiver's, and the rest the
/// transmitter's.
struct SocketPair {
    fd: OwnedFd,
    /// A second socket on the same UMEM and queue. One socket for both directions would bounce
    /// between the shard's processor and the one on which the kernel receives.
    sending: OwnedFd,
    umem: Mapping,
}

impl SocketPair {
    #[inline]
    fn frame(&self, address: u64, len: usize) -> *mut [u8] {
        assert!(address as usize + len <= self.umem.len(), "a frame lies outside the UMEM");
        std::ptr::slice_from_raw_parts_mut(self.umem.start().wrapping_add(address as usize), len)
    }
}

/// A socket that has its memory, and no queue yet.
pub(super) struct UnboundSocket {
    socket: SocketPair,
    receives: ReceiveBuffers,
    sends: u32,
}

pub(super) fn open() -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)?)
}

impl UnboundSocket {
    /// A queue that no shard sends on needs no buffers for that.
    pub(super) fn new(fd: OwnedFd, receives: ReceiveBuffers, does_send: bool) -> io::Result<Self> {
        let sends = if does_send { SEND_BUFFERS } else { 0 };
        let umem = Mapping::anonymous((receives.count + sends) as usize * BUFFER_LEN)?;
        let registration = XdpUmemReg {
            addr: umem.start() as u64,
            len: umem.len() as u64,
            chunk_size: BUFFER_LEN as u32,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        };
        sockopt::set_xdp_umem_reg(&fd, registration)?;
        sockopt::set_xdp_umem_fill_ring_size(&fd, receives.fill_ring())?;
        sockopt::set_xdp_rx_ring_size(&fd, receives.ring)?;
        sockopt::set_xdp_umem_completion_ring_size(&fd, SEND_BUFFERS)?;
        let sending = open()?;
        sockopt::set_xdp_tx_ring_size(&sending, SEND_BUFFERS)?;
        // In copy mode, frames that the card has yet to send are charged to the socket.
        let _ = sockopt::set_socket_send_buffer_size_force(
            &sending,
            SEND_BUFFERS as usize * BUFFER_LEN,
        );
        Ok(Self { socket: SocketPair { fd, sending, umem }, receives, sends })
    }

    /// Maps the rings, and gives the kernel the buffers to receive into.
    pub(super) fn split(self) -> io::Result<(Receiver, Transmitter)> {
        let Self { socket, receives, sends } = self;
        let (fd, offsets) = (socket.fd.as_fd(), sockopt::xdp_mmap_offsets(&socket.fd)?);
        // SAFETY: each ring has the size that it was given, and the entries that AF_XDP defines.
        let (received, mut fill, outgoing, completed) = unsafe {
            (
                Ring::map(fd, xdp::XDP_PGOFF_RX_RING, offsets.rx, receives.ring)?,
                Ring::map(fd, xdp::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, receives.fill_ring())?,
                Ring::map(
                    socket.sending.as_fd(),
                    xdp::XDP_PGOFF_TX_RING,
                    offsets.tx,
                    SEND_BUFFERS,
                )?,
                Ring::map(fd, xdp::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, SEND_BUFFERS)?,
            )
        };
        let address = |buffer| u64::from(buffer) * BUFFER_LEN as u64;
        (0..receives.count).for_each(|buffer| fill.push(address(buffer)));
        fill.publish();
        let (socket, free) =
            (Arc::new(socket), (receives.count..receives.count + sends).map(address).collect());
        let held = Vec::with_capacity(RECEIVE_BATCH as usize);
        Ok((
            Receiver { socket: socket.clone(), received, fill, held },
            Transmitter { socket, outgoing, completed, free },
        ))
    }
}

/// Owns one queue's receive and fill rings. One shard polls it.
pub(super) struct Receiver {
    socket: Arc<SocketPair>,
    received: Ring<XdpDesc>,
    fill: Ring<u64>,
    /// The frames of the last poll, which are ours until the next.
    held: Vec<XdpDesc>,
}

impl Receiver {
    /// Binds both halves. Returns whether the driver reads and writes the UMEM itself.
    pub(super) fn bind(
        &self,
        interface: u32,
        queue: u32,
        mode: SocketAddrXdpFlags,
    ) -> io::Result<bool> {
        let flags = mode | SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP;
        rustix::net::bind(&self.socket.fd, &SocketAddrXdp::new(flags, interface, queue))?;
        let addr = SocketAddrXdp::new(SocketAddrXdpFlags::XDP_SHARED_UMEM, interface, queue);
        let shared = SocketAddrXdpWithSharedUmem { addr, shared_umem_fd: self.socket.fd.as_fd() };
        rustix::net::bind(&self.socket.sending, &shared)?;
        Ok(sockopt::xdp_options(&self.socket.fd)?.contains(XdpOptionsFlags::XDP_OPTIONS_ZEROCOPY))
    }

    pub(super) fn fd(&self) -> RawFd {
        self.socket.fd.as_raw_fd()
    }

    /// Gives the last frames back, and takes the next. Returns whether more are waiting.
    #[inline]
    pub(super) fn poll(&mut self, counters: &mut Counters) -> bool {
        if !self.held.is_empty() {
            self.held.drain(..).for_each(|frame| self.fill.push(frame.addr));
            self.fill.publish();
        }
        if self.fill.needs_wakeup() {
            counters.system_calls += 1;
            let _ = rustix::net::recv(&self.socket.fd, &mut [0u8; 0], RecvFlags::DONTWAIT);
        }
        self.received.take(RECEIVE_BATCH, &mut self.held) > RECEIVE_BATCH
    }

    pub(super) fn drops(&self) -> u64 {
        let totals = sockopt::xdp_statistics(&self.socket.fd);
        totals.map_or(0, |it| it.rx_dropped + it.rx_ring_full.unwrap_or(0))
    }

    /// The frames that the last poll took.
    #[inline]
    pub(super) fn frames(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let socket = &*self.socket;
        // SAFETY: each is in a buffer of its own, which the kernel leaves alone until the next poll.
        self.held.iter().map(|frame| unsafe { &mut *socket.frame(frame.addr, frame.len as usize) })
    }
}

/// Owns one queue's transmit and completion rings. The shards that send on it share it by a lock.
pub(super) struct Transmitter {
    socket: Arc<SocketPair>,
    outgoing: Ring<XdpDesc>,
    completed: Ring<u64>,
    /// The free buffers. The last one returned is used first, since it is still in the cache.
    free: Vec<u64>,
}

impl Transmitter {
    #[inline]
    pub(super) fn has_room(&mut self, frames: usize) -> bool {
        if self.free.len() < frames {
            self.reclaim();
        }
        self.free.len() >= frames
    }

    #[inline]
    fn reclaim(&mut self) {
        self.completed.take(SEND_BUFFERS, &mut self.free);
    }

    /// Queues the frame that `build` writes, and whose length it returns. There must be room.
    #[inline]
    pub(super) fn push(&mut self, build: impl FnOnce(&mut [u8]) -> usize) {
        let addr = self.free.pop().expect("there is room");
        // SAFETY: a free buffer is ours alone.
        let len = build(unsafe { &mut *self.socket.frame(addr, MAX_FRAME) }) as u32;
        self.outgoing.push(XdpDesc { addr, len, options: XdpDescOptions::empty() });
    }

    /// Has the kernel send what is queued. Returns whether frames are left for another flush.
    #[inline]
    pub(super) fn flush(&mut self, counters: &mut Counters) -> bool {
        self.outgoing.publish();
        // Either a running driver sees the frames, or this thread sees that the driver has stopped.
        fence(Ordering::SeqCst);
        let mut left = self.outgoing.unconsumed().len();
        // Older kernels advance the consumer index only after sending every frame that they first saw.
        let mut stalls_left = left / COPY_BATCH;
        while left > 0 && self.outgoing.needs_wakeup() {
            counters.system_calls += 1;
            match rustix::net::send(&self.socket.sending, &[], SendFlags::DONTWAIT) {
                Ok(_) => stalls_left = 0,
                Err(Errno::AGAIN | Errno::INTR) => {}
                // The device dropped a frame.
                Err(Errno::BUSY | Errno::NOBUFS | Errno::NOMEM) => {
                    counters.send_errors_no_buffer += 1
                }
                Err(_) => {
                    counters.send_errors_no_route += 1;
                    self.invalidate_queued();
                    return false;
                }
            }
            if std::mem::replace(&mut left, self.outgoing.unconsumed().len()) == left {
                let Some(less) = stalls_left.checked_sub(1) else { break };
                stalls_left = less;
            }
        }
        self.reclaim();
        left > 0
    }

    /// Frames cannot be taken back from an interface that is down, and it would send them when it
    /// came up, however long after `packet_lifetime`. Without their Ethernet header they go nowhere.
    #[cold]
    fn invalidate_queued(&mut self) {
        for frame in self.outgoing.unconsumed() {
            // SAFETY: no reference to a queued frame exists, and nothing is sending it.
            unsafe {
                self.socket.frame(frame.addr, ETHERNET).cast::<u8>().write_bytes(0, ETHERNET)
            };
        }
    }
}
