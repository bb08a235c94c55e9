//! One connection to the Unix socket: a request in, a reply out, and never a wait for either.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use amo_ring::attach::{self, AttachError, MAX_REQUEST, Request};
use rustix::event::{PollFd, PollFlags};

use amo_engine::credentials::{Credentials, credentials_of};
use amo_engine::response::Response;

/// How long a caller has to ask and to take its answer.
const PATIENCE: Duration = Duration::from_secs(10);

enum Stage {
    Asking(Vec<u8>),
    Answering { bytes: Vec<u8>, sent: usize, descriptors: Vec<OwnedFd> },
}

pub(super) struct Caller {
    socket: UnixStream,
    pub(super) who: Credentials,
    stage: Stage,
    pub(super) deadline: Instant,
}

impl Caller {
    pub(super) fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let who = credentials_of(&socket)?;
        Ok(Self {
            socket,
            who,
            stage: Stage::Asking(Vec::new()),
            deadline: Instant::now() + PATIENCE,
        })
    }

    pub(super) fn poll_fd(&self) -> PollFd<'_> {
        let wanted =
            if matches!(self.stage, Stage::Asking(_)) { PollFlags::IN } else { PollFlags::OUT };
        PollFd::new(&self.socket, wanted)
    }

    pub(super) fn answer(&mut self, Response { reply, descriptors }: Response) {
        self.stage = Stage::Answering { bytes: reply.encode(), sent: 0, descriptors };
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
            Stage::Asking(bytes) => {
                // A plain read makes the kernel close any descriptors that were sent along.
                let mut buffer = [0; MAX_REQUEST];
                let len = self.socket.read(&mut buffer)?;
                bytes.extend_from_slice(&buffer[..len]);
                let answer = match Request::decode(bytes) {
                    Ok(None) => return Ok(len > 0),
                    Ok(Some(request)) => serve(&self.who, request),
                    Err(AttachError::Version(theirs)) => {
                        let (pid, ours) = (self.who.pid, amo_ring::VERSION);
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
                self.answer(answer);
                Ok(true)
            }
            Stage::Answering { bytes, sent, descriptors } => {
                let borrowed: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
                *sent += attach::send(&self.socket, &bytes[*sent..], &borrowed)?;
                descriptors.clear();
                Ok(*sent < bytes.len())
            }
        }
    }
}
