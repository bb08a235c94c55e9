//! The descriptors that can wake one thread, gathered in an epoll set.
//!
//! Doorbells are not polled through io_uring, whose requests would hold them open after the daemon
//! is killed, and so delay the clients' notice of that.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::Timespec;
use rustix::event::epoll::{self, EventFlags};

/// The most events that one wait returns. The rest are returned by the next.
const MAX_EVENTS: usize = 64;

/// Owns a level-triggered epoll set. Its own descriptor is readable while any member is.
pub struct DoorbellSet(OwnedFd);

/// A member of a [`DoorbellSet`] is readable.
#[derive(Clone, Copy)]
pub struct DoorbellEvent {
    /// The key with which the member was added.
    pub key: usize,
    /// Whether its other end has closed.
    pub has_hung_up: bool,
}

/// Room for the events of one [`DoorbellSet::wait`].
pub struct EventBuffer([MaybeUninit<epoll::Event>; MAX_EVENTS]);

impl Default for EventBuffer {
    #[inline]
    fn default() -> Self {
        Self([MaybeUninit::uninit(); MAX_EVENTS])
    }
}

impl DoorbellSet {
    /// An empty set.
    pub fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(epoll::CreateFlags::CLOEXEC)?))
    }

    /// Reports `descriptor` under `key` whenever it is readable.
    pub fn add(&self, descriptor: impl AsFd, key: usize) -> io::Result<()> {
        let flags = EventFlags::IN | EventFlags::RDHUP;
        Ok(epoll::add(&self.0, descriptor, epoll::EventData::new_u64(key as u64), flags)?)
    }

    /// Stops reporting `descriptor`, if it is a member.
    pub fn remove(&self, descriptor: impl AsFd) {
        let _ = epoll::delete(&self.0, descriptor);
    }

    /// Waits for a member to be readable, for at most `timeout`. A signal ends the wait early.
    pub fn wait<'a>(
        &self,
        buffer: &'a mut EventBuffer,
        timeout: Option<Duration>,
    ) -> impl Iterator<Item = DoorbellEvent> + use<'a> {
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        let events = epoll::wait(&self.0, &mut buffer.0, timeout.as_ref());
        events.map_or(&[][..], |(events, _)| events).iter().map(
            |&epoll::Event { flags, data, .. }| {
                let has_hung_up =
                    flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
                DoorbellEvent { key: data.u64() as usize, has_hung_up }
            },
        )
    }
}

impl AsFd for DoorbellSet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
