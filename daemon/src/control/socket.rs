//! The Unix socket at which clients attach.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use amo_ring::paths;
use anyhow::{Context, Result, bail};

use crate::node::lock;

pub(crate) struct ControlSocket {
    pub(super) listener: UnixListener,
    pub(crate) path: PathBuf,
    _lock: File,
}

impl ControlSocket {
    /// Binds `path`, or the default, in place of any socket that a dead daemon left there.
    pub(crate) fn bind(path: Option<PathBuf>) -> Result<Self> {
        let named = path.or_else(paths::named_socket);
        let is_default = named.is_none();
        let path = named.unwrap_or_else(paths::default_socket);
        let cannot = format!("cannot use the socket {path:?}; choose another with --socket");
        Self::bind_at(path, is_default).context(cannot)
    }

    fn bind_at(path: PathBuf, is_default: bool) -> Result<Self> {
        if let Some(directory) = path.parent() {
            fs::DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
            if is_default && !paths::is_private(directory) {
                bail!("another user can write to its directory");
            }
        }
        let mut lock_path = path.clone().into_os_string();
        lock_path.push(".lock");
        let lock = lock(lock_path.as_ref())?;
        match path.symlink_metadata() {
            Ok(metadata) if !metadata.file_type().is_socket() => {
                bail!("a file that is not a socket is in its place")
            }
            Ok(_) if is_answered(&path) => bail!("another program is listening on it"),
            Ok(_) => fs::remove_file(&path)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error.into()),
        }
        let listener = UnixListener::bind(&path)?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, path, _lock: lock })
    }
}

/// A killed daemon lets go of its lock and its socket in no particular order.
fn is_answered(path: &std::path::Path) -> bool {
    (0..50).all(|_| {
        UnixStream::connect(path)
            .inspect(|_| std::thread::sleep(std::time::Duration::from_millis(10)))
            .is_ok()
    })
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
