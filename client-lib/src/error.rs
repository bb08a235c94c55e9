//! Why a handle could not be made. What becomes of a message is an outcome, never an error.

use std::io;
use std::path::PathBuf;

use amo_ring::{AddressError, VERSION, paths};

use crate::fork::Forked;

/// Why the library could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No daemon answers.
    #[error(
        "no amo daemon answers at {}; start one with `amod`, or name its socket in {}",
        describe_attempts(looked),
        paths::SOCKET_VARIABLE
    )]
    #[non_exhaustive]
    NoDaemon {
        /// Each socket that was tried, and what came of it.
        looked: Vec<(PathBuf, io::Error)>,
    },
    /// The daemon said no, and will again.
    #[error("the daemon refused: {0}")]
    Refused(String),
    /// This user may not attach, or may not use that service or stream.
    #[error("permission denied: {0}")]
    Denied(String),
    /// The daemon is at one of its limits, this user is at a quota, or another handle has the
    /// stream. A later try may succeed.
    #[error("the daemon has no room: {0}")]
    Busy(String),
    /// The handle was made before a fork, and this is the child.
    #[error("this handle belongs to the parent process; make a new one after the fork")]
    Forked,
    /// The tokio runtime that the handle was made in has shut down.
    #[error("the runtime that this handle was made in has shut down; make a new one")]
    RuntimeGone,
    /// The daemon is of a release that this library cannot talk to.
    #[error(
        "the daemon has ring version {0} and this program has {VERSION}; upgrade the older one"
    )]
    Version(u8),
    /// An address or a service name is malformed.
    #[error("{text:?} is not valid: {problem}")]
    #[non_exhaustive]
    Address {
        /// What was given.
        text: String,
        /// What is wrong with it.
        problem: AddressError,
    },
    /// The client has as many senders as the daemon allows one.
    #[error("this client has its limit of {0} senders; drop some, or raise senders_per_client")]
    TooManySenders(u32),
    /// A stream's quota, or the disk, is full. Nothing that was stored is lost.
    #[error("no room to store it: {0}")]
    Full(String),
    /// A stream, or the store of them all, needs an operator.
    #[error("{0}")]
    Broken(String),
    /// A stream's `send` or `call` has lost its daemon, and its message may yet be stored and
    /// delivered. Do not send it again: ask about its number with `wait_stored` or `outcome`.
    #[error("message {sequence} may yet be delivered, so do not send it again: {cause}")]
    #[non_exhaustive]
    Unconfirmed {
        /// The message's number.
        sequence: u64,
        /// What ended the wait, such as [`Error::NoDaemon`].
        cause: Box<Error>,
    },
    /// A stream has no such message, or no longer has its outcome.
    #[error("{0}")]
    Sequence(String),
    /// A message is larger than a stream takes.
    #[error("a stream's message has at most {0} bytes; split it, or raise max_message")]
    TooLarge(usize),
    /// A system call failed, or the daemon's answer made no sense.
    #[error("cannot attach to the daemon: {0}")]
    Io(#[from] io::Error),
}

fn describe_attempts(looked: &[(PathBuf, io::Error)]) -> String {
    let describe = |(path, error): &(PathBuf, io::Error)| match error.kind() {
        io::ErrorKind::NotFound => format!("{path:?} (no such socket)"),
        _ => format!("{path:?} ({error})"),
    };
    looked.iter().map(describe).collect::<Vec<_>>().join(" or ")
}

impl From<Forked> for Error {
    fn from(_: Forked) -> Self {
        Self::Forked
    }
}

impl Error {
    pub(crate) fn address(text: &str) -> impl FnOnce(AddressError) -> Self {
        move |problem| Self::Address { text: text.into(), problem }
    }
}
