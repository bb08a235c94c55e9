//! The answer to a request to attach, to reload or to report the status.

use std::io;
use std::os::fd::OwnedFd;

use amo_ring::attach::Reply;
use rustix::io::Errno;

/// A reply, and the descriptors that are passed with it.
pub struct Response {
    /// What the client is told.
    pub reply: Reply,
    /// A new attachment's memory and doorbells. No other reply has any.
    pub descriptors: Vec<OwnedFd>,
}

impl Response {
    /// Refuses a request. If the refusal is `transient`, the same request may succeed later.
    pub fn refused(transient: bool, message: String) -> Self {
        Reply::Refused { transient, message }.into()
    }

    /// Refuses a request because `error` shows that the daemon has run out of some resource.
    pub fn exhausted(error: &io::Error) -> Self {
        let fix = match Errno::from_io_error(error) {
            Some(Errno::MFILE | Errno::NFILE) => "descriptors; raise its limit on open files",
            Some(Errno::NOMEM) => "memory; raise its limit, or lower max_message or ring_size",
            _ => "resources",
        };
        Self::refused(true, format!("it is out of {fix} ({error})"))
    }

    /// The form that a host inside the client's own process returns.
    pub fn into_parts(self) -> (Reply, Vec<OwnedFd>) {
        (self.reply, self.descriptors)
    }
}

impl From<Reply> for Response {
    fn from(reply: Reply) -> Self {
        Self { reply, descriptors: Vec::new() }
    }
}
