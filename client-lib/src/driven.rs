//! The seam through which the bindings put handles under an event loop, so that nothing blocks.
//! It is not for applications, and may change in any release.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

pub use crate::client::{DrivenMessage, Stage};
pub use crate::durable::{MessageWait, StreamWriter};
use crate::session::DrivenSession;
use crate::{Client, Listener, Stream};

/// Does the work that a handle's callers would otherwise block for. A binding's event loop watches
/// [`poll_fd`](Self::poll_fd), and calls [`turn`](Self::turn) whenever it is readable.
///
/// Once a handle has a driver, a settlement that finds no room is kept until there is some, and
/// dropping never waits. A driver keeps the attachment open, so that it can finish such work.
#[derive(Clone)]
pub struct Driver(Arc<dyn DrivenSession>);

impl Driver {
    fn new(session: Arc<dyn DrivenSession>) -> Self {
        session.set_driven(true);
        Self(session)
    }

    /// Drives a client and its senders.
    pub fn for_client(client: &Client) -> Self {
        Self::new(client.session.clone())
    }

    /// Drives a listener and its receipts.
    pub fn for_listener(listener: &Listener) -> Self {
        Self::new(listener.session.clone())
    }

    /// Drives a durable stream.
    pub fn for_stream(stream: &Stream) -> Self {
        Self::new(stream.session.clone())
    }

    /// The descriptor that is readable when it is time for a [`turn`](Self::turn).
    pub fn poll_fd(&self) -> io::Result<BorrowedFd<'_>> {
        self.0.poll_fd()
    }

    /// Processes what the daemon has written, and adds to `keys` each watched message that has
    /// reached a later stage. A key may be that of a message which has since been dropped. Any
    /// other wait on the handle may be over too, so the caller should retry those.
    pub fn turn(&self, keys: &mut Vec<usize>) {
        self.0.turn(keys);
    }

    /// Makes the descriptor readable after `delay`, in place of any timer that was set.
    pub fn set_timer(&self, delay: Duration) {
        self.0.set_timer(delay);
    }

    /// Blocks for at most `timeout`, until no settlement waits for room. Returns whether none does.
    pub fn wait_for_room(&self, timeout: Duration) -> bool {
        self.0.wait_for_room(timeout)
    }

    /// Checks that the daemon lives, then blocks for at most `timeout` until it has every
    /// settlement, and every message that is not queued; or until it has stayed away too long.
    /// Returns whether the wait is over. A durable settlement must be on disk, so the listener
    /// should be kept until then: only a live listener can repeat it to the next daemon.
    pub fn flush(&self, timeout: Duration) -> bool {
        self.0.flush(Instant::now().checked_add(timeout))
    }

    /// Whether this driver is the session's only user: no handle, receipt, message or other driver
    /// is left.
    pub fn is_last_reference(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    /// Stops driving: blocks until all is flushed, and lets the remaining handles block again.
    pub fn finish(&self) {
        self.0.set_driven(false);
        self.0.flush(None);
    }
}

/// A stream as this thread uses it; or as `task` does, if the binding has tasks of its own.
pub fn stream_writer(stream: &Stream, task: Option<u64>) -> StreamWriter<'_> {
    stream.writer(task)
}

impl fmt::Debug for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Driver").finish_non_exhaustive()
    }
}
