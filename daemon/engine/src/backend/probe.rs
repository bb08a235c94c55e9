//! What the kernel says of a shard's sockets, and of io_uring.

use std::io;
use std::os::fd::AsRawFd;

use super::{Network, UdpSocket};

impl Network {
    /// How many datagrams the kernel has dropped at these sockets, mostly for want of buffer.
    pub(crate) fn kernel_drops(&self) -> u64 {
        self.past_drops + self.sockets.iter().map(|socket| u64::from(drops(socket))).sum::<u64>()
    }

    /// The same for the AF_XDP sockets.
    pub(crate) fn frame_drops(&self) -> u64 {
        self.xdp.as_ref().map_or(0, |port| port.drops())
    }

    /// The receive buffer that the kernel has granted, which it reports doubled.
    pub(crate) fn receive_buffer(&self) -> usize {
        self.sockets.first().and_then(|it| it.socket.recv_buffer_size().ok()).unwrap_or(0) / 2
    }
}

/// Zero where a sandbox does not say.
pub(super) fn drops(socket: &UdpSocket) -> u32 {
    let mut words = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let (fd, mut len) = (socket.socket.as_raw_fd(), size_of_val(&words) as libc::socklen_t);
    let value = words.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `len` bytes to `value`.
    unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, value, &mut len) };
    words[libc::SK_MEMINFO_DROPS as usize]
}

/// Whether this process could have a ring like a shard's.
pub fn try_uring() -> io::Result<()> {
    super::uring::Uring::new().map(drop)
}
