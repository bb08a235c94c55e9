//! The socket by which a channel's sides wake each other. Its closing tells that a side has died.
//!
//! It is not an eventfd, because the holder of one can make the other side's write block.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

/// The other side is gone, and will touch the channel no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hangup;

/// One end of a channel's socket pair.
#[derive(Debug)]
pub struct Doorbell(OwnedFd);

impl Doorbell {
    /// Makes both ends.
    pub fn pair() -> io::Result<(Self, Self)> {
        let (a, b) =
            net::socketpair(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        Ok((Self(a), Self(b)))
    }

    /// Wakes the other side. It never blocks: a full socket is readable already.
    pub fn ring(&self) -> Result<(), Hangup> {
        self.send(&[0])
    }

    /// Tests that the other side lives, and wakes nobody.
    pub fn check_alive(&self) -> Result<(), Hangup> {
        self.send(&[])
    }

    fn send(&self, bytes: &[u8]) -> Result<(), Hangup> {
        match net::send(&self.0, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
            Err(Errno::PIPE | Errno::CONNRESET) => Err(Hangup),
            _ => Ok(()),
        }
    }

    /// Reads the wake-ups that have come, so that the socket stops being readable.
    pub fn clear(&self) -> Result<(), Hangup> {
        match net::recv(&self.0, &mut [0; 64], RecvFlags::DONTWAIT) {
            Ok((0, _)) | Err(Errno::CONNRESET) => Err(Hangup),
            _ => Ok(()),
        }
    }
}

impl From<OwnedFd> for Doorbell {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl From<Doorbell> for OwnedFd {
    fn from(doorbell: Doorbell) -> Self {
        doorbell.0
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
