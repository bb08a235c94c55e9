//! Sleeping on descriptors, and the one descriptor that an event loop watches.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo_ring::Geometry;
use rustix::event::{self, PollFd, PollFlags, Timespec, epoll};
use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};

/// Sleeps until a descriptor is readable, a signal comes or the deadline passes.
pub(super) fn sleep<'a>(
    descriptors: impl Iterator<Item = BorrowedFd<'a>>,
    deadline: Option<Instant>,
) {
    let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    let mut descriptors =
        descriptors.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).peekable();
    let Some(first) = descriptors.peek().cloned() else {
        let _ = event::poll(&mut [], timeout.as_ref());
        return;
    };
    let mut set: [_; Geometry::MAX_CHANNELS as usize] = std::array::from_fn(|_| first.clone());
    let len = set.iter_mut().zip(descriptors).map(|(place, fd)| *place = fd).count();
    // Whatever the error, the caller looks at its state and comes back.
    let _ = event::poll(&mut set[..len], timeout.as_ref());
}

/// A clock that costs next to nothing to read, and ticks every few milliseconds.
pub(super) fn coarse_now() -> Duration {
    time::clock_gettime(time::ClockId::MonotonicCoarse).try_into().unwrap_or_default()
}

/// An epoll descriptor over a session's doorbells and a timer. It stays the same when the daemon
/// restarts and the doorbells change.
pub(super) struct Poller {
    epoll: OwnedFd,
    timer: OwnedFd,
    /// Whether the timer runs or has fired. It changes only under the session's lock.
    has_timer: AtomicBool,
}

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer = time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let this = Self { epoll, timer, has_timer: AtomicBool::new(false) };
        this.add(this.timer.as_fd())?;
        Ok(this)
    }

    pub(super) fn add(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        Ok(epoll::add(&self.epoll, fd, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?)
    }

    pub(super) fn remove(&self, fd: BorrowedFd<'_>) {
        let _ = epoll::delete(&self.epoll, fd);
    }

    pub(super) fn has_timer(&self) -> bool {
        self.has_timer.load(Relaxed)
    }

    /// Makes the descriptor readable after `delay`, in place of any earlier setting. `None` turns
    /// the timer off.
    pub(super) fn set_timer(&self, delay: Option<Duration>) {
        if !self.has_timer.swap(delay.is_some(), Relaxed) && delay.is_none() {
            return;
        }
        // Zero would turn the timer off.
        let delay = delay.map_or(Duration::ZERO, |delay| delay.max(Duration::from_nanos(1)));
        let setting = Itimerspec {
            it_interval: Timespec::default(),
            it_value: delay.try_into().unwrap_or_default(),
        };
        let _ = time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting);
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}
