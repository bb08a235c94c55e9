//! Naming the files beside the socket, and telling whether a path still leads to one of them.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The name of a file that belongs with another.
pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Identifies a file. Its number is not used again while it is open, or has a socket bound to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub(super) fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }

    /// The file that `path` leads to, if there is one.
    pub(super) fn at(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::of)
    }

    /// Whether `path` leads to `file`.
    pub(super) fn is_at(file: &File, path: &Path) -> bool {
        file.metadata().is_ok_and(|metadata| Some(Self::of(&metadata)) == Self::at(path))
    }
}
