//! Waiting for descriptors, with `ppoll`, which holds none of them open once the process is dead.

use std::io;
use std::os::fd::RawFd;
use std::ptr;
use std::time::Duration;

use super::xdp::MAX_QUEUES;
use super::{FdMask, MAX_SOCKETS};

const UNUSED: libc::pollfd = libc::pollfd { fd: -1, events: libc::POLLIN, revents: 0 };

/// Waits until one of `fds` is readable or the time is up, and returns those that are.
pub(super) fn readable(fds: &[RawFd], timeout: Option<Duration>) -> io::Result<FdMask> {
    poll(&mut [UNUSED; MAX_SOCKETS + 1], fds, [].into_iter(), timeout)
}

/// Like [`readable`], but one of `queues` that is readable ends the wait too.
pub(super) fn readable_or(
    fds: &[RawFd],
    queues: impl Iterator<Item = RawFd>,
    timeout: Option<Duration>,
) -> io::Result<FdMask> {
    poll(&mut [UNUSED; MAX_SOCKETS + 1 + MAX_QUEUES], fds, queues, timeout)
}

fn poll(
    slots: &mut [libc::pollfd],
    fds: &[RawFd],
    others: impl Iterator<Item = RawFd>,
    timeout: Option<Duration>,
) -> io::Result<FdMask> {
    let mut len = 0;
    for fd in fds.iter().copied().chain(others) {
        slots[len].fd = fd;
        len += 1;
    }
    let polls = &mut slots[..len];
    let timeout = timeout.map(|timeout| libc::timespec {
        tv_sec: timeout.as_secs() as _,
        tv_nsec: timeout.subsec_nanos().into(),
    });
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the pointers are to a live array of that length, and to a live value or nothing.
    if unsafe { libc::ppoll(polls.as_mut_ptr(), polls.len() as _, timeout, ptr::null()) } < 0 {
        let error = io::Error::last_os_error();
        let is_transient = matches!(error.raw_os_error(), Some(libc::EINTR | libc::ENOMEM));
        return if is_transient { Ok(0) } else { Err(error) };
    }
    Ok((0..fds.len())
        .zip(polls)
        .map(|(index, poll)| FdMask::from(poll.revents != 0) << index)
        .sum())
}
