//! One caller's use of a stream. The blocking handle, tokio's and the bindings are built on it.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::caller::Caller;
use super::outbox::{Attempt, NewMessage, Outbox, Waiter};
use super::waits::WaitKey;
use crate::session::{Session, State};
use crate::{Error, Options, Outcome};

/// Repeats `attempt` until it gives something, `timeout` passes, or the daemon is given up on.
/// `waiter` names the wait for a message that this is part of, if any.
pub(super) fn wait<T>(
    session: &Session<Outbox>,
    timeout: Duration,
    waiter: Option<Waiter>,
    mut attempt: impl FnMut(&mut State<Outbox>) -> Attempt<T>,
) -> Result<Option<T>, Error> {
    let deadline =
        (timeout != Duration::MAX).then(|| Instant::now().checked_add(timeout)).flatten();
    let attempt = |state: &mut State<Outbox>| {
        attempt(state).or_else(|| {
            let has_given_up = state.connection.has_given_up(session.options().wait_for_restart);
            let gone = || has_given_up.then(|| daemon_gone_error(session.options()));
            Some(Err(state
                .role
                .give_up(waiter, state.connection.take_fatal_error().or_else(gone)?)))
        })
    };
    session.wait(session.lock()?, deadline, attempt).1.transpose()
}

fn daemon_gone_error(options: &Options) -> Error {
    let why = || io::Error::new(io::ErrorKind::TimedOut, "it went away, and has not come back");
    Error::NoDaemon { looked: options.search_path().into_iter().map(|it| (it, why())).collect() }
}

/// A stream, as one thread or task uses it. Each method is that of [`Stream`](crate::Stream), and
/// gives `None` if its timeout passes.
#[derive(Clone, Copy)]
pub struct StreamWriter<'a> {
    session: &'a Arc<Session<Outbox>>,
    caller: Caller,
}

impl<'a> StreamWriter<'a> {
    #[inline]
    pub(super) fn new(session: &'a Arc<Session<Outbox>>, caller: Caller) -> Self {
        Self { session, caller }
    }

    /// Submits a message, and returns its number.
    #[inline]
    pub fn submit(
        self,
        is_call: bool,
        bytes: &[u8],
        timeout: Duration,
    ) -> Result<Option<u64>, Error> {
        let message = NewMessage { caller: self.caller, is_call, bytes };
        wait(self.session, timeout, None, |state| state.role.submit(&mut state.connection, message))
    }

    /// Submits a message, and returns a wait for it.
    pub fn submit_and_wait(
        self,
        is_call: bool,
        bytes: &[u8],
        timeout: Duration,
    ) -> Result<Option<MessageWait>, Error> {
        let message = NewMessage { caller: self.caller, is_call, bytes };
        let submit =
            |state: &mut State<Outbox>| state.role.submit_and_wait(&mut state.connection, message);
        let key = wait(self.session, timeout, None, submit)?;
        Ok(key.map(|key| self.message_wait(key)))
    }

    /// Starts a wait for the message that this caller knows by this number.
    pub fn wait_for(self, sequence: u64) -> Result<MessageWait, Error> {
        let key = self.session.lock()?.role.start_wait(self.caller, sequence);
        Ok(self.message_wait(key))
    }

    fn message_wait(self, key: WaitKey) -> MessageWait {
        MessageWait { session: self.session.clone(), caller: self.caller, key }
    }

    /// Takes messages again after a refusal.
    pub fn resume(self) {
        if let Ok(mut state) = self.session.lock() {
            state.role.resume(self.caller);
        }
    }

    /// Gives the next message this number.
    pub fn resume_at(self, sequence: u64) -> Result<(), Error> {
        let mut state = self.session.lock()?;
        state.role.resume_at(self.caller, sequence)?;
        // A message that waits for room needs none if it is now a replay.
        self.session.wake_followers(&state);
        self.session.wake_event_loop(Duration::ZERO);
        Ok(())
    }
}

/// A wait for one message of a stream. If that message is refused the wait fails, even if its number
/// has since gone to another. While this lasts, no `forget` discards the message's outcome.
pub struct MessageWait {
    session: Arc<Session<Outbox>>,
    caller: Caller,
    key: WaitKey,
}

impl MessageWait {
    fn waiter(&self) -> Waiter {
        Waiter { caller: self.caller, key: self.key }
    }

    /// The message's number.
    pub fn sequence(&self) -> u64 {
        self.key.sequence
    }

    /// Waits at most `timeout` until the message is stored.
    pub fn stored(&self, timeout: Duration) -> Result<Option<()>, Error> {
        let poll = |state: &mut State<Outbox>| state.role.poll_stored(self.caller, self.key);
        wait(&self.session, timeout, Some(self.waiter()), poll)
    }

    /// Waits at most `timeout` for the message's outcome.
    pub fn outcome(&self, timeout: Duration) -> Result<Option<Outcome<Vec<u8>>>, Error> {
        let poll = |state: &mut State<Outbox>| {
            if state.role.request_outcome(self.key.sequence) {
                self.session.pump(state);
            }
            state.role.poll_outcome(self.caller, self.key)
        };
        wait(&self.session, timeout, Some(self.waiter()), poll)
    }

    /// The error for a wait that `cause` ends while the message may still be delivered.
    #[cfg(feature = "tokio")]
    pub(crate) fn interrupted_error(&self, cause: Error) -> Error {
        self.key.interrupted_error(cause)
    }
}

impl Drop for MessageWait {
    fn drop(&mut self) {
        if let Ok(mut state) = self.session.lock()
            && state.role.end_wait(self.key)
        {
            self.session.pump(&mut state);
        }
    }
}

impl fmt::Debug for MessageWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MessageWait").field("sequence", &self.key.sequence).finish_non_exhaustive()
    }
}
