//! The Unix socket at which clients attach.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use amo_config::Config;
use amo_ring::paths;
use anyhow::{Context, Result, bail, ensure};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::node::{group_id, lock};

/// How many connections may wait to be accepted, if the kernel allows as many.
const BACKLOG: i32 = 4096;
/// The kernel's limit, less the byte that marks a draft.
const MAX_PATH: usize = 106;

pub(crate) struct ControlSocket {
    pub(super) listener: UnixListener,
    pub(crate) path: PathBuf,
    /// `None` if the socket is the service manager's, and outlives this process.
    lock: Option<File>,
}

impl ControlSocket {
    /// Serves a socket that the service manager has made.
    pub(crate) fn adopt(listener: UnixListener, config: &Config) -> Result<Self> {
        if config.socket.is_some() || config.socket_mode.is_some() || config.socket_group.is_some()
        {
            tracing::warn!(
                "socket, socket_mode and socket_group are ignored; set them in amod.socket"
            );
        }
        let path = listener.local_addr()?.as_pathname().context("the socket has no path")?.into();
        Ok(Self { listener, path, lock: None })
    }

    /// Binds the socket, in place of any that a dead daemon left there.
    pub(crate) fn bind(config: &Config) -> Result<Self> {
        let group = config.socket_group.as_deref().map(group_id).transpose()?;
        let mode = config.socket_mode.unwrap_or(if group.is_some() { 0o660 } else { 0o600 });
        let named = config.socket.clone().or_else(paths::named_socket);
        let is_default = named.is_none();
        let path = named.unwrap_or_else(paths::default_socket);
        let cannot = format!("cannot use the socket {path:?}; choose another with --socket");
        Self::bind_at(path, is_default, mode, group).context(cannot)
    }

    fn bind_at(path: PathBuf, is_default: bool, mode: u32, group: Option<u32>) -> Result<Self> {
        if let Some(directory) = path.parent() {
            fs::DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
            if is_default && !paths::is_private(directory) {
                bail!("another user can write to its directory");
            }
        }
        let lock = lock(&beside(&path, ".lock"))?;
        match path.symlink_metadata() {
            Ok(metadata) if !metadata.file_type().is_socket() => {
                bail!("a file that is not a socket is in its place")
            }
            Ok(_) if is_answered(&path) => bail!("another program is listening on it"),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error.into()),
        }
        Ok(Self { listener: listen(&path, mode, group)?, path, lock: Some(lock) })
    }
}

/// The socket gets its name last, so that no client finds it with another mode or group.
fn listen(path: &Path, mode: u32, group: Option<u32>) -> Result<UnixListener> {
    ensure!(path.as_os_str().len() <= MAX_PATH, "its path is longer than {MAX_PATH} bytes");
    let draft = beside(path, "~");
    if draft.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) {
        fs::remove_file(&draft)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // The file takes the socket's mode, less the umask.
    rustix::fs::fchmod(&socket, rustix::fs::Mode::RUSR | rustix::fs::Mode::WUSR)?;
    socket.bind(&SockAddr::unix(&draft)?)?;
    let publish = || {
        chown(&draft, None, group)
            .context("cannot give it to socket_group; run amod in that group")?;
        fs::set_permissions(&draft, Permissions::from_mode(mode))?;
        socket.listen(BACKLOG)?;
        anyhow::Ok(fs::rename(&draft, path)?)
    };
    publish().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    Ok(socket.into())
}

/// The name of a file that belongs with another.
pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A killed daemon lets go of its lock and its socket in no particular order.
fn is_answered(path: &Path) -> bool {
    (0..50).all(|_| {
        UnixStream::connect(path)
            .inspect(|_| std::thread::sleep(std::time::Duration::from_millis(10)))
            .is_ok()
    })
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if self.lock.is_some() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
