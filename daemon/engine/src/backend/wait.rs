//! Waiting for descriptors, in a way that holds none of them once the process is dead.

use std::io;
use std::os::fd::RawFd;
use std::ptr;
use std::time::Duration;

use super::xdp::MAX_QUEUES;
use super::{MAX_RECEIVES, Sources};

const UNUSED: libc::pollfd = libc::pollfd { fd: -1, events: libc::POLLIN, revents: 0 };

/// Waits until one of `fds` is readable or the time is up, and returns those that are.
pub(super) fn readable(fds: &[RawFd], timeout: Option<Duration>) -> io::Result<Sources> {
    poll(&mut [UNUSED; MAX_RECEIVES + 1], fds, [].into_iter(), timeout)
}

/// The same, but `queues` end the wait too.
pub(super) fn readable_or(
    fds: &[RawFd],
    queues: impl Iterator<Item = RawFd>,
    timeout: Option<Duration>,
) -> io::Result<Sources> {
    poll(&mut [UNUSED; MAX_RECEIVES + 1 + MAX_QUEUES], fds, queues, timeout)
}

fn poll(
    room: &mut [libc::pollfd],
    fds: &[RawFd],
    others: impl Iterator<Item = RawFd>,
    timeout: Option<Duration>,
) -> io::Result<Sources> {
    let mut len = 0;
    for fd in fds.iter().copied().chain(others) {
        room[len].fd = fd;
        len += 1;
    }
    let polls = &mut room[..len];
    let timeout = timeout.map(|timeout| libc::timespec {
        tv_sec: timeout.as_secs() as _,
        tv_nsec: timeout.subsec_nanos().into(),
    });
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the pointers are to a live array of that length, and to a live value or nothing.
    if unsafe { libc::ppoll(polls.as_mut_ptr(), polls.len() as _, timeout, ptr::null()) } < 0 {
        let error = io::Error::last_os_error();
        let is_passing = matches!(error.raw_os_error(), Some(libc::EINTR | libc::ENOMEM));
        return if is_passing { Ok(0) } else { Err(error) };
    }
    Ok((0..fds.len())
        .zip(polls)
        .map(|(index, poll)| Sources::from(poll.revents != 0) << index)
        .sum())
}
