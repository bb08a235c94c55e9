//! The files in which listeners show that they live. Each user has one, so that none can make
//! another's listener seem alive.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use amo_proto::durable::Holder;
use rustix::fs::{MemfdFlags, memfd_create};

fn folder(directory: &Path) -> PathBuf {
    directory.join("listeners")
}

/// It is open only for reading. If there can be none, the listener gets a file that nobody looks
/// at: after a restart it is then taken for dead, which is safe.
pub(super) fn open(directory: &Path, uid: u32) -> io::Result<OwnedFd> {
    let path = folder(directory).join(uid.to_string());
    let make = |_| {
        DirBuilder::new().recursive(true).mode(0o700).create(folder(directory))?;
        File::options().create(true).append(true).mode(0o600).open(&path)?;
        File::open(&path)
    };
    File::open(&path).or_else(make).map(OwnedFd::from).or_else(|error| {
        tracing::warn!(%error, ?path, "cannot make a listener's file, so a restart may cost its streams an Unknown");
        Ok(memfd_create("amo", MemfdFlags::CLOEXEC)?)
    })
}

/// In doubt it is, and is asked about again later.
pub(super) fn is_alive(directory: &Path, holder: Holder) -> bool {
    match File::open(folder(directory).join(holder.user.to_string())) {
        Ok(file) => amo_ring::durable::presence::is_present(file, holder.id),
        Err(error) => error.kind() != io::ErrorKind::NotFound,
    }
}
