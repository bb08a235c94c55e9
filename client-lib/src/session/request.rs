//! One request to the daemon, over its Unix socket.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use amo_ring::attach::{self, AttachError, Reply, Request};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::sleep::sleep;
use super::socket_path::{connect, stale_mount};
use crate::embedded_host::EmbeddedHost;
use crate::fork::{CloseOnFork, DescriptorRegistry};
use crate::{Error, Options};

/// How often to look for a daemon that is not there.
pub(super) const RETRY_PERIOD: Duration = Duration::from_millis(10);
/// The default of [`Options::attach_timeout`].
const ATTACH_TIMEOUT: Duration = Duration::from_secs(10);

/// The daemon's reply, the descriptors that came with it, and the socket at which it answered.
pub(crate) struct Response {
    pub(crate) reply: Reply,
    pub(super) descriptors: Vec<CloseOnFork<OwnedFd>>,
    pub(super) path: PathBuf,
}

impl Response {
    pub(super) fn from_host(
        host: &dyn EmbeddedHost,
        request: &Request,
    ) -> Result<Self, AttachFailure> {
        if host.owner().is_forked() {
            return Err(AttachFailure { error: Error::Forked, transient: false });
        }
        let (reply, descriptors) = host.handle_request(request);
        let descriptors =
            descriptors.into_iter().map(|it| DescriptorRegistry::lock().register(it)).collect();
        Self { reply, descriptors, path: PathBuf::new() }.into_result()
    }

    /// Turns a refusal into an error.
    fn into_result(self) -> Result<Self, AttachFailure> {
        let (error, transient) = match self.reply {
            Reply::Refused { transient: true, message } => (Error::Busy(message), true),
            Reply::Refused { message, .. } => (Error::Refused(message), false),
            Reply::Denied(message) => (Error::Denied(message), false),
            _ => return Ok(self),
        };
        Err(AttachFailure { error, transient })
    }
}

/// Why a request failed, and whether the same one may succeed later.
pub(super) struct AttachFailure {
    pub(super) error: Error,
    pub(super) transient: bool,
}

impl From<io::Error> for AttachFailure {
    fn from(error: io::Error) -> Self {
        Self { error: error.into(), transient: true }
    }
}

/// A request that has been sent, and the part of its response that has arrived.
pub(super) struct PendingRequest {
    socket: CloseOnFork<OwnedFd>,
    path: PathBuf,
    bytes: Vec<u8>,
    descriptors: Vec<CloseOnFork<OwnedFd>>,
}

/// The error for a reply that is malformed, or of the wrong kind.
pub(crate) fn protocol_error() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its answer makes no sense; is that socket amod's?")
}

impl PendingRequest {
    /// Sends the request to the first of `paths` that accepts a connection. It does not block.
    pub(super) fn start(paths: &[PathBuf], request: &Request) -> Result<Self, AttachFailure> {
        let mut looked = Vec::new();
        for path in paths {
            let socket = open_socket()?;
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
        let denied =
            looked.iter().find(|(_, error)| error.kind() == io::ErrorKind::PermissionDenied);
        let error = match denied {
            Some((path, _)) => Error::Denied(format!(
                "this user may not open {path:?}; join the socket's group, or change the \
                 daemon's socket_group or socket_mode"
            )),
            None => Error::NoDaemon { looked },
        };
        Err(AttachFailure { error, transient: true })
    }

    /// The response, once all of it has come. It does not block.
    pub(super) fn poll_response(&mut self) -> Result<Option<Response>, AttachFailure> {
        loop {
            match self.receive() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                received => received?,
            }
            let error = match Reply::decode(&self.bytes) {
                Ok(None) => continue,
                Ok(Some(reply)) => {
                    let descriptors = std::mem::take(&mut self.descriptors);
                    return Response { reply, descriptors, path: self.path.clone() }
                        .into_result()
                        .map(Some);
                }
                Err(AttachError::Version(version)) => Error::Version(version),
                Err(AttachError::Malformed) => protocol_error().into(),
            };
            return Err(AttachFailure { error, transient: false });
        }
    }

    fn receive(&mut self) -> io::Result<()> {
        let (mut registry, mut descriptors) = (DescriptorRegistry::lock(), Vec::new());
        let received = attach::receive(&*self.socket, &mut self.bytes, &mut descriptors);
        self.descriptors.extend(descriptors.into_iter().map(|it| registry.register(it)));
        received
    }

    fn wait(mut self, timeout: Duration) -> Result<Response, AttachFailure> {
        let deadline = Instant::now().checked_add(timeout);
        loop {
            // Look at the clock before the socket: this process may have been paused while the
            // response came.
            let is_late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
            match self.poll_response()? {
                Some(response) => return Ok(response),
                None if is_late => break,
                None => {}
            }
            sleep([self.as_fd()].into_iter(), deadline);
        }
        Err(AttachFailure { error: timeout_error(vec![self.path]), transient: false })
    }
}

/// The error for a daemon that has not answered within [`Options::attach_timeout`].
pub(crate) fn timeout_error(paths: Vec<PathBuf>) -> Error {
    let timed_out = || io::Error::new(io::ErrorKind::TimedOut, "it is stopped, or stuck");
    Error::NoDaemon { looked: paths.into_iter().map(|path| (path, timed_out())).collect() }
}

fn open_socket() -> io::Result<CloseOnFork<OwnedFd>> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    CloseOnFork::open(|| {
        Ok(net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?)
    })
}

impl AsFd for PendingRequest {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Sends a request and waits for the response. It retries for a while if the daemon is only just
/// starting.
pub(crate) fn request_blocking(options: &Options, request: &Request) -> Result<Response, Error> {
    if let Some(host) = &options.host {
        return Response::from_host(&**host, request).map_err(|failure| failure.error);
    }
    let timeout = options.attach_timeout.unwrap_or(ATTACH_TIMEOUT);
    let (mut start, mut was_cut_off) = (Instant::now(), false);
    loop {
        let pending = PendingRequest::start(&options.search_path(), request);
        match pending.and_then(|pending| pending.wait(timeout)) {
            Ok(response) => return Ok(response),
            Err(AttachFailure { error, transient: true }) if is_starting(&error) => {
                // A daemon that was shutting down held the request and then closed the socket. The
                // next daemon gets the full `wait_for_daemon`.
                if matches!(error, Error::Io(_)) && !std::mem::replace(&mut was_cut_off, true) {
                    start = Instant::now();
                }
                if start.elapsed() >= options.wait_for_daemon {
                    return Err(error);
                }
                std::thread::sleep(RETRY_PERIOD);
            }
            Err(failure) => return Err(failure.error),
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
    let is_transient = |error: &io::Error| {
        matches!(
            error.kind(),
            NotFound | ConnectionRefused | ConnectionReset | UnexpectedEof | WouldBlock
        )
    };
    match error {
        Error::NoDaemon { looked } => looked.iter().all(|(_, error)| is_transient(error)),
        Error::Io(error) => is_transient(error),
        _ => false,
    }
}
