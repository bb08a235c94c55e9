//! The Unix socket at which clients attach, and the daemon's hold on its path.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use amo_config::Config;
use amo_engine::files::lock_within;
use amo_engine::files::{FileId, beside};
use amo_engine::policy::group_id;
use amo_ring::paths;
use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{CWD, Mode, RenameFlags, renameat_with};
use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};

/// How many connections may wait to be accepted, if the kernel allows as many.
const BACKLOG: i32 = 4096;
/// The kernel's limit, less the byte that marks a draft.
const MAX_PATH: usize = 106;
/// How long a starting daemon gives a killed one to let go of the lock, and then of the socket.
const TAKEOVER_WAIT: Duration = Duration::from_secs(1);

/// Who may open a file.
#[derive(Clone, Copy)]
struct Access {
    mode: u32,
    group: Option<u32>,
}

impl Access {
    fn configured(config: &Config) -> Result<Self> {
        let group = config.socket_group.as_deref().map(group_id).transpose()?;
        let mode = config.socket_mode.unwrap_or(if group.is_some() { 0o660 } else { 0o600 });
        Ok(Self { mode, group })
    }

    fn of(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok()?;
        Some(Self { mode: metadata.mode() & 0o7777, group: Some(metadata.gid()) })
    }

    fn apply(self, path: &Path) -> Result<()> {
        chown(path, None, self.group)
            .context("cannot give it to socket_group; run amod in that group")?;
        Ok(fs::set_permissions(path, Permissions::from_mode(self.mode))?)
    }
}

/// Owns the listening socket and the lock file beside it. The control thread accepts from it, and
/// has it [restore](Self::restore) its files when they may have gone.
pub(crate) struct ControlSocket {
    pub(crate) path: PathBuf,
    /// The first socket, and the latest if the path has been bound again. The first is kept since a
    /// container that has its file mounted, or a renamed directory, still leads to it.
    listeners: Vec<UnixListener>,
    /// The latest socket's file.
    file: Option<FileId>,
    /// `None` while the socket is the service manager's.
    lock: Option<CloseOnFork<File>>,
    access: Access,
    /// That of the socket's directory, when it was last seen.
    directory_access: Option<Access>,
    /// Nobody has named the path, so clients trust it only if no other user can write there.
    is_default: bool,
    /// The service manager made the first socket, and the path outlives this process.
    is_inherited: bool,
    /// Why the path could not be taken back, as last logged.
    problem: Option<String>,
}

impl ControlSocket {
    fn new(path: PathBuf, access: Access) -> Self {
        Self {
            path,
            listeners: Vec::new(),
            file: None,
            lock: None,
            access,
            directory_access: None,
            is_default: false,
            is_inherited: false,
            problem: None,
        }
    }

    /// Serves a socket that the service manager has made.
    pub(crate) fn adopt(listener: UnixListener, config: &Config) -> Result<Self> {
        if config.socket.is_some() || config.socket_mode.is_some() || config.socket_group.is_some()
        {
            tracing::warn!(
                "socket, socket_mode and socket_group are ignored; set them in amod.socket"
            );
        }
        let address = listener.local_addr()?;
        let path = address.as_pathname().context("the socket has no path")?;
        let access = Access::of(path).unwrap_or(Access { mode: 0o600, group: None });
        let mut this = Self::new(path.into(), access);
        (this.listeners, this.is_inherited) = (vec![listener], true);
        // The manager goes on passing a socket whose file has been removed or replaced.
        this.file = FileId::at(path).filter(|_| !is_dead(path));
        Ok(this)
    }

    /// Binds the socket, in place of any that a dead daemon left there.
    pub(crate) fn bind(config: &Config) -> Result<Self> {
        let named = config.socket.clone().or_else(paths::named_socket);
        let is_default = named.is_none();
        let path = named.unwrap_or_else(paths::default_socket);
        let cannot = format!("cannot use the socket {path:?}; choose another with --socket");
        let mut this = Self::new(path, Access::configured(config)?);
        this.is_default = is_default;
        this.take_path(TAKEOVER_WAIT).context(cannot)?;
        Ok(this)
    }

    pub(super) fn listeners(&self) -> &[UnixListener] {
        &self.listeners
    }

    pub(super) fn accept(&self) -> io::Result<UnixStream> {
        for listener in &self.listeners {
            match listener.accept() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                accepted => return Ok(accepted?.0),
            }
        }
        Err(io::ErrorKind::WouldBlock.into())
    }

    pub(super) fn lock_path(&self) -> PathBuf {
        beside(&self.path, ".lock")
    }

    /// Whether the paths of the socket and its lock lead to this daemon's files.
    pub(super) fn is_in_place(&self) -> bool {
        self.has_socket() && (self.lock.is_none() || self.has_lock())
    }

    fn has_socket(&self) -> bool {
        self.file.is_some() && self.file == FileId::at(&self.path)
    }

    fn has_lock(&self) -> bool {
        self.lock.as_ref().is_some_and(|lock| FileId::is_at(lock, &self.lock_path()))
    }

    /// Makes again whatever has been removed, unless another program has the path now. It does not
    /// wait. Returns whether the path is this daemon's.
    pub(super) fn restore(&mut self) -> bool {
        if !self.is_in_place() {
            let had_socket = self.has_socket();
            if let Err(error) = self.take_path(Duration::ZERO) {
                let error = format!("{error:#}");
                if self.problem.replace(error.clone()).as_ref() != Some(&error) {
                    tracing::error!(socket = ?self.path, error, "cannot take the socket's path back, and will keep trying");
                }
                return false;
            }
            if had_socket {
                tracing::warn!(socket = ?self.path, "the socket's lock file was removed, and has been made again");
            } else {
                tracing::warn!(socket = ?self.path, "the socket was removed, and has been made again");
            }
            if self.is_inherited {
                tracing::warn!(
                    "the service manager's socket has lost its path, so clients cannot start amod; restart amod.socket"
                );
            }
        }
        self.problem = None;
        // An operator may have changed these since.
        self.access = Access::of(&self.path).unwrap_or(self.access);
        self.directory_access = self.path.parent().and_then(Access::of);
        true
    }

    fn take_path(&mut self, wait: Duration) -> Result<()> {
        ensure!(
            self.path.as_os_str().len() <= MAX_PATH,
            "its path is longer than {MAX_PATH} bytes"
        );
        self.make_directory()?;
        let lock = (!self.has_lock()).then(|| lock_within(&self.lock_path(), wait)).transpose()?;
        if !self.has_socket() {
            remove_if_dead(&self.path, wait)?;
            let (listener, file) = listen(&self.path, self.access)?;
            self.listeners.truncate(1);
            self.listeners.push(listener);
            self.file = Some(file);
        }
        self.lock = lock.or(self.lock.take());
        Ok(())
    }

    fn make_directory(&self) -> Result<()> {
        let Some(directory) = self.path.parent() else { return Ok(()) };
        let access = self.directory_access.filter(|_| !directory.exists());
        let mode = access.map_or(0o755, |access| access.mode);
        if let Some(parent) = directory.parent() {
            fs::DirBuilder::new().recursive(true).mode(0o755).create(parent)?;
        }
        fs::DirBuilder::new().recursive(true).mode(mode).create(directory)?;
        if let Some(Err(error)) = access.map(|access| access.apply(directory)) {
            tracing::warn!(?directory, error = %error.root_cause(), "cannot give the socket's directory its former group and mode");
        }
        ensure!(
            !self.is_default || paths::is_private(directory),
            "another user can write to its directory"
        );
        Ok(())
    }
}

/// Only a refused connection shows that nobody listens. A socket that is closed to this user, or
/// whose queue is full, may well be a live daemon's.
fn is_dead(path: &Path) -> bool {
    let connect = || {
        Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?.connect(&SockAddr::unix(path)?)
    };
    connect().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Clears the path of a socket that nobody listens on, and fails if anything else is there.
fn remove_if_dead(path: &Path, wait: Duration) -> Result<()> {
    let deadline = Instant::now() + wait;
    loop {
        match path.symlink_metadata() {
            Ok(metadata) if !metadata.file_type().is_socket() => {
                bail!("a file that is not a socket is in its place")
            }
            Ok(_) if is_dead(path) => return Ok(fs::remove_file(path)?),
            Ok(_) if Instant::now() >= deadline => bail!("another program is listening on it"),
            Ok(_) => std::thread::sleep(Duration::from_millis(10)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}

/// The socket gets its name last, so that no client finds it with another mode or group.
fn listen(path: &Path, access: Access) -> Result<(UnixListener, FileId)> {
    let draft = beside(path, "~");
    remove_if_dead(&draft, Duration::ZERO).with_context(|| format!("cannot use {draft:?}"))?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // The file takes the socket's mode, less the umask.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    socket.bind(&SockAddr::unix(&draft)?)?;
    let publish = || {
        socket.listen(BACKLOG)?;
        access.apply(&draft)?;
        let file = FileId::of(&draft.symlink_metadata()?);
        match renameat_with(CWD, &draft, CWD, path, RenameFlags::NOREPLACE) {
            Ok(()) => {}
            Err(Errno::EXIST) => bail!("another program has just taken it"),
            // Not every file system has the flag. A new link never replaces a file either.
            Err(_) => fs::hard_link(&draft, path).and_then(|()| fs::remove_file(&draft))?,
        }
        Ok(file)
    };
    let file = publish().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    Ok((socket.into(), file))
}

impl Drop for ControlSocket {
    /// Under a service manager even a socket that this daemon made stays, since it tells the next
    /// run which mode and group to use.
    fn drop(&mut self) {
        if !self.is_inherited && self.has_socket() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
