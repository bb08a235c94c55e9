//! How a daemon tells a listener that is busy from one that is gone, with no channel to it.
//!
//! A listener locks one byte, at the offset of its id, in a file that the daemon provides. The lock
//! belongs to the open file, so it outlasts the daemon and ends with the listener, whatever their
//! namespaces.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

/// Listeners' ids are below this.
pub const ID_LIMIT: u64 = 1 << 62;

fn fcntl(file: impl AsFd, command: i32, kind: i32, id: u64) -> io::Result<libc::flock> {
    // SAFETY: zero is a valid value of each of its fields.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_whence) = (kind as _, libc::SEEK_SET as _);
    (lock.l_start, lock.l_len) = ((id % ID_LIMIT) as _, 1);
    // SAFETY: both commands take a `flock`, and keep no pointer to it.
    match unsafe { libc::fcntl(file.as_fd().as_raw_fd(), command, &raw mut lock) } {
        0 => Ok(lock),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Shows that listener `id` lives, until `file` is closed.
pub fn announce(file: impl AsFd, id: u64) -> io::Result<()> {
    fcntl(file, libc::F_OFD_SETLK, libc::F_RDLCK, id).map(drop)
}

/// Whether listener `id` lives. `file` must not share its open file description with the
/// listener's.
pub fn is_present(file: impl AsFd, id: u64) -> bool {
    let lock = fcntl(file, libc::F_OFD_GETLK, libc::F_WRLCK, id);
    lock.is_ok_and(|lock| i32::from(lock.l_type) != libc::F_UNLCK)
}
