//! One connection to the Unix socket: a request in, a reply out, and never a wait for either.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use amo_engine::credentials::{Credentials, credentials_of};
use amo_engine::response::Response;
use amo_ring::attach::{self, AttachError, MAX_REQUEST, Request};
use rustix::event::{PollFd, PollFlags};

/// How long a client has to send its request and read the response.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

enum Stage {
    Reading(Vec<u8>),
    Writing { bytes: Vec<u8>, sent: usize, descriptors: Vec<OwnedFd> },
}

/// Owns one accepted socket until its response is written. The control thread advances it.
pub(super) struct ControlConnection {
    socket: UnixStream,
    credentials: Credentials,
    stage: Stage,
    deadline: Instant,
}

impl ControlConnection {
    pub(super) fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let credentials = credentials_of(&socket)?;
        Ok(Self {
            socket,
            credentials,
            stage: Stage::Reading(Vec::new()),
            deadline: Instant::now() + REQUEST_TIMEOUT,
        })
    }

    /// The user at the other end.
    pub(super) fn uid(&self) -> u32 {
        self.credentials.uid
    }

    /// When the connection is given up, if it has not finished.
    pub(super) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(super) fn poll_fd(&self) -> PollFd<'_> {
        let wanted =
            if matches!(self.stage, Stage::Reading(_)) { PollFlags::IN } else { PollFlags::OUT };
        PollFd::new(&self.socket, wanted)
    }

    pub(super) fn respond(&mut self, Response { reply, descriptors }: Response) {
        self.stage = Stage::Writing { bytes: reply.encode(), sent: 0, descriptors };
    }

    /// Does what can be done now. Returns whether there is more to do later.
    pub(super) fn advance(
        &mut self,
        mut serve: impl FnMut(&Credentials, Request) -> Response,
    ) -> bool {
        loop {
            match self.step(&mut serve) {
                Ok(true) => {}
                Ok(false) => return false,
                Err(error) => {
                    return error.kind() == io::ErrorKind::WouldBlock
                        && Instant::now() < self.deadline;
                }
            }
        }
    }

    fn step(
        &mut self,
        serve: &mut impl FnMut(&Credentials, Request) -> Response,
    ) -> io::Result<bool> {
        match &mut self.stage {
            Stage::Reading(bytes) => {
                // A plain read makes the kernel close any descriptors that were sent along.
                let mut buffer = [0; MAX_REQUEST];
                let len = self.socket.read(&mut buffer)?;
                bytes.extend_from_slice(&buffer[..len]);
                let response = match Request::decode(bytes) {
                    Ok(None) => return Ok(len > 0),
                    Ok(Some(request)) => serve(&self.credentials, request),
                    Err(AttachError::Version(theirs)) => {
                        let (pid, ours) = (self.credentials.pid, amo_ring::VERSION);
                        tracing::warn!(
                            pid,
                            ours,
                            theirs,
                            "refused a client of another ring version"
                        );
                        Response::refused(
                            false,
                            format!("it has ring version {ours}, and this program has {theirs}"),
                        )
                    }
                    Err(error) => Response::refused(false, error.to_string()),
                };
                self.respond(response);
                Ok(true)
            }
            Stage::Writing { bytes, sent, descriptors } => {
                let borrowed: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
                *sent += attach::send(&self.socket, &bytes[*sent..], &borrowed)?;
                descriptors.clear();
                Ok(*sent < bytes.len())
            }
        }
    }
}
