//! One HTTP connection: a request in, a response out, and never a wait for either.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use rustix::event::{PollFd, PollFlags};

/// The longest request, headers and all.
const MAX_REQUEST: usize = 8192;
const MAX_HEADERS: usize = 64;

enum Stage {
    Reading(Vec<u8>),
    /// The request is for the metrics, which are yet to be gathered.
    Waiting,
    Writing {
        bytes: Vec<u8>,
        sent: usize,
    },
}

/// Owns one scraper's socket until its response is written. The metrics thread advances it.
pub(super) struct HttpConnection {
    socket: TcpStream,
    stage: Stage,
    is_head: bool,
    accepted_at: Instant,
}

impl HttpConnection {
    pub(super) fn new(socket: TcpStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            stage: Stage::Reading(Vec::new()),
            is_head: false,
            accepted_at: Instant::now(),
        })
    }

    pub(super) fn poll_fd(&self) -> Option<PollFd<'_>> {
        match self.stage {
            Stage::Reading(_) => Some(PollFd::new(&self.socket, PollFlags::IN)),
            Stage::Waiting => None,
            Stage::Writing { .. } => Some(PollFd::new(&self.socket, PollFlags::OUT)),
        }
    }

    pub(super) fn accepted_at(&self) -> Instant {
        self.accepted_at
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Waiting)
    }

    pub(super) fn respond(&mut self, status: &str, body: &str) {
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
            body.len()
        );
        let bytes = (head + if self.is_head { "" } else { body }).into_bytes();
        self.stage = Stage::Writing { bytes, sent: 0 };
    }

    /// Does what can be done now. Returns whether there is more to do later.
    pub(super) fn advance(&mut self) -> bool {
        while !self.is_waiting() {
            match self.step() {
                Ok(true) => {}
                Ok(false) => return false,
                Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
            }
        }
        true
    }

    fn step(&mut self) -> io::Result<bool> {
        match &mut self.stage {
            Stage::Reading(bytes) => {
                let mut buffer = [0; MAX_REQUEST];
                let len = self.socket.read(&mut buffer)?;
                bytes.extend_from_slice(&buffer[..len]);
                let bytes = std::mem::take(bytes);
                self.parse_request(bytes);
                Ok(len > 0)
            }
            Stage::Waiting => Ok(true),
            Stage::Writing { bytes, sent } => {
                *sent += self.socket.write(&bytes[*sent..])?;
                Ok(*sent < bytes.len())
            }
        }
    }

    fn parse_request(&mut self, bytes: Vec<u8>) {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(_) if bytes.len() < MAX_REQUEST => return self.stage = Stage::Reading(bytes),
            _ => return self.respond("400 Bad Request", "Send plain HTTP, of up to 8 KiB.\n"),
        }
        self.is_head = request.method == Some("HEAD");
        match request.path.and_then(|target| target.split('?').next()) {
            _ if request.method != Some("GET") && !self.is_head => {
                self.respond("405 Method Not Allowed", "Use GET.\n")
            }
            Some("/metrics") => self.stage = Stage::Waiting,
            _ => self.respond("404 Not Found", "The metrics are at /metrics.\n"),
        }
    }
}
