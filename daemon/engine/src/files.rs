//! Naming, locking and recognising the files that a node keeps beside its socket and in its state
//! directory.

use std::fs::{File, Metadata, TryLockError};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use anyhow::{Result, bail};

/// `path` with `suffix` added to its last component.
pub fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Identifies a file. Its inode number is not used again while the file is open, or has a socket
/// bound to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    /// The file that `metadata` describes.
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }

    /// The file that `path` leads to, if there is one.
    pub fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::of)
    }

    /// Whether `path` leads to `file`.
    pub fn is_at(file: &File, path: &Path) -> bool {
        file.metadata().is_ok_and(|metadata| Some(Self::of(&metadata)) == Self::at(path))
    }
}

/// Locks a file until it is closed. A daemon that has just been killed is given time to let go.
pub(crate) fn lock(path: &Path) -> Result<CloseOnFork<File>> {
    lock_within(path, Duration::from_secs(1))
}

/// Locks a file until it is closed, if its holder lets go within `wait`.
pub fn lock_within(path: &Path, wait: Duration) -> Result<CloseOnFork<File>> {
    let file =
        CloseOnFork::open(|| File::options().create(true).append(true).mode(0o600).open(path))?;
    let deadline = Instant::now() + wait;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(2))
            }
            Err(TryLockError::WouldBlock) => bail!("another amod is using it"),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
}
