//! Reaching the daemon's socket by its path, and finding out when that can never work again.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::Errno;
use rustix::net::{self, SocketAddrUnix};

pub(super) fn connect(socket: &OwnedFd, path: &Path) -> io::Result<()> {
    match SocketAddrUnix::new(path) {
        // A short relative path may be too long for a socket address once it is made absolute.
        Err(Errno::NAMETOOLONG) => {
            let file = fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
            let alias = SocketAddrUnix::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
            Ok(net::connect(socket, &alias)?)
        }
        address => Ok(net::connect(socket, &address?)?),
    }
}

/// Explains an error from [`connect`] if starting a new daemon cannot cure it. A mount shows the
/// same file for as long as it lasts, even after the host has put a new one in its place.
pub(super) fn stale_mount(path: &Path, error: &io::Error) -> Option<io::Error> {
    let is_mount = || {
        let status = fs::statx(fs::CWD, path, AtFlags::empty(), StatxFlags::empty());
        status.is_ok_and(|it| it.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
    };
    let is_in_removed_directory =
        || path.parent().and_then(|it| it.metadata().ok()).is_some_and(|it| it.nlink() == 0);
    let why = match error.kind() {
        io::ErrorKind::ConnectionRefused if is_mount() => {
            "this file is mounted by itself, so it cannot lead to a new daemon: mount its directory"
        }
        io::ErrorKind::NotFound if is_in_removed_directory() => {
            "its directory was removed after it was mounted here: mount the new one"
        }
        _ => return None,
    };
    Some(io::Error::new(io::ErrorKind::StaleNetworkFileHandle, why))
}
