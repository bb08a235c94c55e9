//! One request to the daemon, over its Unix socket.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use amo_ring::attach::{self, AttachError, Reply, Request};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::fork::{CloseOnFork, Register};
use super::sleep::sleep;
use super::socket_path::{connect, stale_mount};
use crate::host::EmbeddedHost;
use crate::{Error, Options};

/// How often to look for a daemon that is not there.
pub(super) const RETRY: Duration = Duration::from_millis(10);
/// The default of [`Options::attach_timeout`].
const ATTACH_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Answer {
    pub(crate) reply: Reply,
    pub(super) descriptors: Vec<CloseOnFork<OwnedFd>>,
    pub(super) path: PathBuf,
}

impl Answer {
    pub(super) fn from_host(host: &dyn EmbeddedHost, request: &Request) -> Result<Self, Setback> {
        if host.owner().is_forked() {
            return Err(Setback { error: Error::Forked, transient: false });
        }
        let (reply, descriptors) = host.handle_request(request);
        let descriptors = descriptors.into_iter().map(|it| Register::lock().keep(it)).collect();
        Self { reply, descriptors, path: PathBuf::new() }.granted()
    }

    fn granted(self) -> Result<Self, Setback> {
        let (error, transient) = match self.reply {
            Reply::Refused { transient: true, message } => (Error::Busy(message), true),
            Reply::Refused { message, .. } => (Error::Refused(message), false),
            Reply::Denied(message) => (Error::Denied(message), false),
            _ => return Ok(self),
        };
        Err(Setback { error, transient })
    }
}

/// Why a request failed, and whether the same one may succeed later.
pub(super) struct Setback {
    pub(super) error: Error,
    pub(super) transient: bool,
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self { error: error.into(), transient: true }
    }
}

/// A request that has been sent.
pub(super) struct Asking {
    socket: CloseOnFork<OwnedFd>,
    path: PathBuf,
    bytes: Vec<u8>,
    descriptors: Vec<CloseOnFork<OwnedFd>>,
}

pub(crate) fn nonsense() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its answer makes no sense; is that socket amod's?")
}

impl Asking {
    /// Asks the first daemon that answers at one of `paths`. It does not block.
    pub(super) fn start(paths: &[PathBuf], request: &Request) -> Result<Self, Setback> {
        let mut looked = Vec::new();
        for path in paths {
            let socket = open()?;
            match connect(&socket, path) {
                Ok(()) => {
                    // A daemon that refuses at once may have closed already; its answer says why.
                    let _ = attach::send(&*socket, &request.encode(), &[]);
                    return Ok(Self {
                        socket,
                        // The next daemon is asked at the same place, even after a `chdir`.
                        path: std::path::absolute(path).unwrap_or_else(|_| path.clone()),
                        bytes: Vec::new(),
                        descriptors: Vec::new(),
                    });
                }
                Err(error) => {
                    looked.push((path.clone(), stale_mount(path, &error).unwrap_or(error)))
                }
            }
        }
        let shut = looked.iter().find(|(_, error)| error.kind() == io::ErrorKind::PermissionDenied);
        let error = match shut {
            Some((path, _)) => Error::Denied(format!(
                "this user may not open {path:?}; join the socket's group, or change the \
                 daemon's socket_group or socket_mode"
            )),
            None => Error::NoDaemon { looked },
        };
        Err(Setback { error, transient: true })
    }

    /// The answer, once it has all come. It does not block.
    pub(super) fn finish(&mut self) -> Result<Option<Answer>, Setback> {
        loop {
            match self.receive() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                received => received?,
            }
            let error = match Reply::decode(&self.bytes) {
                Ok(None) => continue,
                Ok(Some(reply)) => {
                    let descriptors = std::mem::take(&mut self.descriptors);
                    return Answer { reply, descriptors, path: self.path.clone() }
                        .granted()
                        .map(Some);
                }
                Err(AttachError::Version(version)) => Error::Version(version),
                Err(AttachError::Malformed) => nonsense().into(),
            };
            return Err(Setback { error, transient: false });
        }
    }

    fn receive(&mut self) -> io::Result<()> {
        let (mut register, mut descriptors) = (Register::lock(), Vec::new());
        let received = attach::receive(&*self.socket, &mut self.bytes, &mut descriptors);
        self.descriptors.extend(descriptors.into_iter().map(|it| register.keep(it)));
        received
    }

    fn wait(mut self, timeout: Duration) -> Result<Answer, Setback> {
        let deadline = Instant::now().checked_add(timeout);
        loop {
            // It may be this process that was stopped, with the answer there all along.
            let is_late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
            match self.finish()? {
                Some(answer) => return Ok(answer),
                None if is_late => break,
                None => {}
            }
            sleep([self.as_fd()].into_iter(), deadline);
        }
        Err(Setback { error: silent_daemon(vec![self.path]), transient: false })
    }
}

/// The error for a daemon that has not answered within [`Options::attach_timeout`].
pub(crate) fn silent_daemon(paths: Vec<PathBuf>) -> Error {
    let silence = || io::Error::new(io::ErrorKind::TimedOut, "it is stopped, or stuck");
    Error::NoDaemon { looked: paths.into_iter().map(|path| (path, silence())).collect() }
}

fn open() -> io::Result<CloseOnFork<OwnedFd>> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    CloseOnFork::open(|| {
        Ok(net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?)
    })
}

impl AsFd for Asking {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Asks the daemon, and waits a while for one that is only just starting.
pub(crate) fn ask(options: &Options, request: &Request) -> Result<Answer, Error> {
    if let Some(host) = &options.host {
        return Answer::from_host(&**host, request).map_err(|setback| setback.error);
    }
    let timeout = options.attach_timeout.unwrap_or(ATTACH_TIMEOUT);
    let (mut start, mut was_cut_off) = (Instant::now(), false);
    loop {
        let asking = Asking::start(&options.search_path(), request);
        match asking.and_then(|asking| asking.wait(timeout)) {
            Ok(answer) => return Ok(answer),
            Err(Setback { error, transient: true }) if is_starting(&error) => {
                // A daemon that was stopping has kept it waiting: the time is for the next one.
                if matches!(error, Error::Io(_)) && !std::mem::replace(&mut was_cut_off, true) {
                    start = Instant::now();
                }
                if start.elapsed() >= options.wait_for_daemon {
                    return Err(error);
                }
                std::thread::sleep(RETRY);
            }
            Err(setback) => return Err(setback.error),
        }
    }
}

/// Whether the socket's path is at fault, so that starting a daemon would not help.
pub(super) fn is_unreachable_path(error: &Error) -> bool {
    matches!(error, Error::NoDaemon { .. } | Error::Denied(_)) && !is_starting(error)
}

/// Whether an error is one that a daemon which is starting, or restarting, gives.
fn is_starting(error: &Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, ConnectionReset, NotFound, UnexpectedEof, WouldBlock};
    let passes = |error: &io::Error| {
        matches!(
            error.kind(),
            NotFound | ConnectionRefused | ConnectionReset | UnexpectedEof | WouldBlock
        )
    };
    match error {
        Error::NoDaemon { looked } => looked.iter().all(|(_, error)| passes(error)),
        Error::Io(error) => passes(error),
        _ => false,
    }
}
