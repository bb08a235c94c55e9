//! The files in which listeners show that they are alive. Each user has its own file, so that no
//! user can make another's listener seem alive.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use amo_proto::durable::ListenerIdentity;
use rustix::fs::{MemfdFlags, memfd_create};

fn listeners_dir(state_dir: &Path) -> PathBuf {
    state_dir.join("listeners")
}

/// Opens a user's file, for reading only. If the file cannot be made, the listener gets one that
/// nobody looks at: after a restart it is then taken for dead, which is safe.
pub(crate) fn open(state_dir: &Path, uid: u32) -> io::Result<OwnedFd> {
    let path = listeners_dir(state_dir).join(uid.to_string());
    let make = |_| {
        DirBuilder::new().recursive(true).mode(0o700).create(listeners_dir(state_dir))?;
        File::options().create(true).append(true).mode(0o600).open(&path)?;
        File::open(&path)
    };
    File::open(&path).or_else(make).map(OwnedFd::from).or_else(|error| {
        tracing::warn!(%error, ?path, "cannot make a listener's file, so a restart may cost its streams an Unknown");
        Ok(memfd_create("amo", MemfdFlags::CLOEXEC)?)
    })
}

/// Whether a listener is alive. In doubt it counts as alive, and is checked again later.
pub(crate) fn is_alive(state_dir: &Path, listener: ListenerIdentity) -> bool {
    match File::open(listeners_dir(state_dir).join(listener.user.to_string())) {
        Ok(file) => amo_ring::durable::presence::is_present(file, listener.id),
        Err(error) => error.kind() != io::ErrorKind::NotFound,
    }
}
