//! The set of doorbells that can wake a shard, as one descriptor.
//!
//! They are not polled through io_uring, whose requests would hold them open after a kill and so
//! delay the clients' notice of it.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{Timespec, epoll};

/// The key of the mailbox's bell. An attachment's key is its index.
pub(super) const MAIL: usize = usize::MAX;
/// The key of any socket.
pub(super) const DATAGRAMS: usize = MAIL - 1;

pub(super) struct Bells(OwnedFd);

impl Bells {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(epoll::CreateFlags::CLOEXEC)?))
    }

    pub(super) fn add(&self, bell: impl AsFd, key: usize) -> io::Result<()> {
        let flags = epoll::EventFlags::IN | epoll::EventFlags::RDHUP;
        Ok(epoll::add(&self.0, bell, epoll::EventData::new_u64(key as u64), flags)?)
    }

    pub(super) fn remove(&self, bell: impl AsFd) {
        let _ = epoll::delete(&self.0, bell);
    }

    /// Appends the keys of some bells that have rung, and whether each has hung up.
    pub(super) fn rung(&self, keys: &mut Vec<(usize, bool)>) {
        let mut events = [MaybeUninit::<epoll::Event>::uninit(); 64];
        if let Ok((events, _)) = epoll::wait(&self.0, &mut events, Some(&Timespec::default())) {
            let gone = epoll::EventFlags::RDHUP | epoll::EventFlags::HUP | epoll::EventFlags::ERR;
            keys.extend(events.iter().map(|&epoll::Event { flags, data, .. }| {
                (data.u64() as usize, flags.intersects(gone))
            }));
        }
    }
}

impl AsFd for Bells {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
