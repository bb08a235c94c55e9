//! The seam through which the bindings put handles under an event loop, so that nothing blocks.
//! It is not for applications, and may change in any release.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

pub use crate::client::{Flight, Stage};
pub use crate::durable::{MessageWait, StreamWriter};
use crate::session::{Role, Session, State, Tie};
use crate::{Client, Listener, Stream};

/// What a role adds to a [`Driver`]'s turn.
pub(crate) trait Drivable: Role + Send + 'static {
    /// Does what is due by the clock.
    fn sweep(&mut self) {}

    /// Hands over the keys of the flights that have news.
    fn take_reports(&mut self, _keys: &mut Vec<usize>) {}

    /// Whether a settlement waits for room.
    fn is_held_up(&self) -> bool {
        false
    }

    /// Whether the daemon has all that a handle which is not driven would have blocked for.
    fn is_flushed(&self, tie: &mut Tie) -> bool;
}

/// A session of any role.
trait Driven: Send + Sync {
    fn set_driven(&self, is_driven: bool);
    fn descriptor(&self) -> io::Result<BorrowedFd<'_>>;
    fn turn(&self, keys: &mut Vec<usize>);
    fn remind(&self, delay: Duration);
    fn wait_for_room(&self, timeout: Duration) -> bool;
    fn flush(&self, until: Option<Instant>) -> bool;
}

impl<R: Drivable> Driven for Session<R> {
    fn set_driven(&self, is_driven: bool) {
        if let Ok(mut state) = self.lock() {
            state.is_driven = is_driven;
        }
    }

    fn descriptor(&self) -> io::Result<BorrowedFd<'_>> {
        self.poll_fd()
    }

    fn turn(&self, keys: &mut Vec<usize>) {
        let Ok(mut state) = self.lock() else { return };
        self.clear_doorbells(&mut state);
        // An outcome that has come must not be taken for overdue.
        self.pump(&mut state);
        state.role.sweep();
        self.arm(&mut state);
        state.role.take_reports(keys);
    }

    fn remind(&self, delay: Duration) {
        if let Ok(_state) = self.lock() {
            self.prompt(delay);
        }
    }

    fn wait_for_room(&self, timeout: Duration) -> bool {
        let Some(state) = self.lock().ok().filter(|it| it.role.is_held_up()) else { return true };
        let until = Instant::now().checked_add(timeout);
        self.wait(state, until, |state| (!state.role.is_held_up()).then_some(())).1.is_some()
    }

    fn flush(&self, until: Option<Instant>) -> bool {
        let Ok(mut state) = self.lock() else { return true };
        self.check(&mut state);
        let is_over = |State { role, tie, .. }: &mut State<R>| {
            (role.is_flushed(tie) || tie.is_given_up(self.options.wait_for_restart)).then_some(())
        };
        self.wait(state, until, is_over).1.is_some()
    }
}

/// Does, turn by turn, the work that a handle's callers would otherwise block for.
///
/// Once a handle has a driver, a settlement that finds no room is kept until there is some, and
/// dropping never waits. A driver keeps the attachment open, so that it can finish such work.
#[derive(Clone)]
pub struct Driver(Arc<dyn Driven>);

impl Driver {
    fn new(session: Arc<dyn Driven>) -> Self {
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
        self.0.descriptor()
    }

    /// Takes in the daemon's news, and adds the keys of the watched flights that have some. A key
    /// may be that of a flight which has since been dropped. Every other wait may be over too.
    pub fn turn(&self, keys: &mut Vec<usize>) {
        self.0.turn(keys);
    }

    /// Makes the descriptor readable after `delay`, in place of any timer that was set.
    pub fn remind(&self, delay: Duration) {
        self.0.remind(delay);
    }

    /// Blocks for at most `timeout`, until no settlement waits for room. Returns whether none does.
    pub fn wait_for_room(&self, timeout: Duration) -> bool {
        self.0.wait_for_room(timeout)
    }

    /// Looks whether the daemon lives, then blocks for at most `timeout` until it has every
    /// settlement, and every message that is not queued; or until it has stayed away too long.
    /// Returns whether the wait is over. A durable settlement must be on disk, so a listener
    /// should last until then: only one that lives can repeat it to the next daemon.
    pub fn flush(&self, timeout: Duration) -> bool {
        self.0.flush(Instant::now().checked_add(timeout))
    }

    /// Whether every handle, receipt and flight is gone, and every other driver.
    pub fn is_alone(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    /// Blocks until all is flushed, and lets what is left of the handles block again.
    pub fn dismiss(&self) {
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
