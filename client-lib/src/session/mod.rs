//! What clients, listeners and streams have in common: a connection to the daemon, which many
//! threads share and wait on.
//!
//! The library has no thread of its own. Whichever thread is in a call does the work of all, by
//! calling [`Session::pump`]. [`wait`] has the blocking wait, and [`event_loop`] the descriptor
//! for callers that may not block.

mod attachment;
mod connection;
mod event_loop;
mod request;
mod sleep;
mod socket_path;
mod spin;
mod wait;

use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use amo_ring::attach::Request;

use crate::embedded_host::EmbeddedHost;
use crate::fork::{Forked, OwnerProcess};
use crate::{Error, Options};
pub(crate) use attachment::{Attachment, DoorbellSet};
pub(crate) use connection::DaemonConnection;
pub(crate) use event_loop::DrivenSession;
pub(crate) use request::{protocol_error, request_blocking, timeout_error};
use sleep::Poller;
use spin::Spinner;

/// The state that is particular to one kind of handle: a client's `SenderTable`, a listener's
/// `Inbox` or a stream's `Outbox`. The session calls it with the lock held.
pub(crate) trait Role: Send + 'static {
    /// Reads what the daemon has written, and writes what was waiting for room. Returns whether any
    /// thread's wait may be over.
    fn pump(&mut self, connection: &mut DaemonConnection) -> bool;

    /// The daemon has gone. This is the last chance to read its rings.
    fn detach(&mut self, attachment: Attachment);

    /// Whether a record that has not been read would end some thread's wait.
    fn wants_records(&self) -> bool {
        true
    }

    /// How soon an event loop must call again even if the daemon writes nothing.
    fn next_timeout(&self) -> Option<Duration> {
        None
    }

    /// For a driver's turn: ends the messages whose deadlines the daemon has missed.
    fn expire_overdue(&mut self) {}

    /// For a driver's turn: hands over the keys of the watched messages that have progressed.
    fn take_ready_keys(&mut self, _keys: &mut Vec<usize>) {}

    /// Whether a settlement waits for room.
    fn is_waiting_for_room(&self) -> bool {
        false
    }

    /// Whether the daemon has all that a handle without a driver would have blocked for.
    fn is_flushed(&self, connection: &mut DaemonConnection) -> bool;
}

/// What a session's lock guards. `role` and `connection` are fields so that a caller can borrow
/// both at once.
pub(crate) struct State<R> {
    pub(crate) role: R,
    pub(crate) connection: DaemonConnection,
    is_driven: bool,
    /// A thread is spinning or sleeping on the channels.
    has_leader: bool,
    /// How many other threads wait on the condition variable.
    followers: usize,
    spinner: Spinner,
}

impl<R> State<R> {
    /// Whether a [`Driver`](crate::driven::Driver) will finish what would otherwise make a
    /// settlement or a drop block.
    #[inline]
    pub(crate) fn is_driven(&self) -> bool {
        self.is_driven
    }
}

/// The shared inside of a `Client`, a `Listener` or a `Stream`. It owns the connection to the
/// daemon and the role's state, behind one lock. Every handle, pending outcome and receipt holds a
/// reference, and may call it from any thread.
pub(crate) struct Session<R> {
    state: Mutex<State<R>>,
    /// Wakes the followers.
    changed: Condvar,
    /// Made when an event loop first asks for a descriptor.
    poller: OnceLock<Poller>,
    owner: OwnerProcess,
    options: Options,
}

pub(crate) type Guard<'a, R> = MutexGuard<'a, State<R>>;

impl<R: Role> Session<R> {
    /// Attaches to the daemon. It blocks until the daemon has answered.
    pub(crate) fn new(
        options: &Options,
        request: Request,
        role: impl FnOnce(&DaemonConnection) -> R,
    ) -> Result<Self, Error> {
        let (response, mut options) = (request_blocking(options, &request)?, options.clone());
        if options.host.is_none() {
            options = options.socket(&response.path);
        }
        let connection = DaemonConnection::new(response, request)?;
        let state = State {
            role: role(&connection),
            connection,
            is_driven: false,
            has_leader: false,
            followers: 0,
            spinner: Spinner::default(),
        };
        let (changed, poller) = (Condvar::new(), OnceLock::new());
        let (state, owner) = (Mutex::new(state), OwnerProcess::current());
        Ok(Self { state, changed, poller, owner, options })
    }

    /// The options that it was made with. They name the socket at which the daemon answered.
    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    /// Locks the state. It fails in a forked child, where the rings are not mapped and the lock may
    /// be held by a thread that does not exist.
    #[inline]
    pub(crate) fn lock(&self) -> Result<Guard<'_, R>, Forked> {
        self.owner.check().map(|()| self.relock())
    }

    #[inline]
    pub(crate) fn is_forked(&self) -> bool {
        self.owner.is_forked()
    }

    /// Poisoning is ignored: a caller's closure may panic under the lock, but only before anything
    /// has been changed.
    #[inline]
    fn relock(&self) -> Guard<'_, R> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes what progress it can without blocking: reconnects if the daemon has gone, and lets the
    /// role read and write the rings.
    #[inline]
    pub(crate) fn pump(&self, state: &mut State<R>) {
        let changed = state.connection.poll_is_broken() && self.reconnect(state);
        // Followers are woken only by a change. Otherwise two threads would wake each other for ever.
        if state.role.pump(&mut state.connection) | changed {
            self.wake_followers(state);
        }
    }

    /// Returns whether an attachment has been lost, made or refused.
    #[cold]
    fn reconnect(&self, state: &mut State<R>) -> bool {
        let lost = state.connection.take_lost(self.poller.get());
        let has_detached = lost.map(|attachment| state.role.detach(attachment)).is_some();
        state.connection.reconnect(self.poller.get(), &self.options) || has_detached
    }

    /// Lets the waiting threads look at the state again.
    #[inline]
    pub(crate) fn wake_followers(&self, state: &State<R>) {
        if state.followers > 0 {
            self.changed.notify_all();
        }
    }

    /// Pumps after checking that the daemon lives. A plain pump checks only now and then.
    pub(crate) fn check_daemon(&self, state: &mut State<R>) {
        if let Some(attachment) = state.connection.attachment_mut() {
            attachment.check_alive();
        }
        self.pump(state);
    }

    /// The embedded node, if the calling thread is the one that runs it.
    #[inline]
    fn local_host(&self) -> Option<&dyn EmbeddedHost> {
        self.options.host.as_deref().filter(|host| host.is_shard_thread())
    }
}
