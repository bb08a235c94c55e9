//! The receiving side: a listener, and the messages that it takes.

mod backlog;
mod batch;
mod delivery;
mod inbox;
mod incoming;
mod settle;

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use amo_ring::Memory;
use amo_ring::attach::Request;

use crate::session::{Attachment, Guard, Session, State};
use crate::{Error, Options};
use batch::BatchSettler;
use inbox::{Inbox, TakenMessage};
pub use incoming::{Incoming, Receipt};

/// Takes the messages sent to one service.
///
/// Several listeners on a service share its senders: all of one sender's messages go to one of
/// them while it lasts. Once a listener is dropped, what it had not taken is `NotDelivered`.
/// Dropping one that has settled [durable](crate::Stream) messages waits until that is on disk.
///
/// Its methods wait through a restart of the daemon. They fail only if the daemon no longer lets
/// it listen, if the socket's path can no longer lead to a daemon, or in the child of a fork.
pub struct Listener {
    pub(crate) session: Arc<Session<Inbox>>,
    service: String,
    /// Keeps the bytes of the last borrowed message mapped, even if the daemon goes.
    borrowed_memory: Option<Arc<Memory>>,
}

impl Listener {
    pub(crate) fn new(options: &Options, service: &str) -> Result<Self, Error> {
        let role = |_: &_| Inbox::new(options.redeliver);
        let session = Session::new(options, Request::Listen(service.into()), role)?;
        session.pump(&mut *session.lock()?);
        Ok(Self { session: Arc::new(session), service: service.into(), borrowed_memory: None })
    }

    /// The service that it listens on.
    pub fn service(&self) -> &str {
        &self.service
    }

    /// Waits for a message.
    pub fn recv(&self) -> Result<Incoming, Error> {
        Ok(self.recv_until(None)?.expect("a wait with no deadline ends with a message"))
    }

    /// Waits at most `timeout` for a message.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<Option<Incoming>, Error> {
        self.recv_until(Instant::now().checked_add(timeout))
    }

    /// A message, if one is there now.
    pub fn try_recv(&self) -> Result<Option<Incoming>, Error> {
        let mut state = self.session.lock()?;
        self.session.pump(&mut state);
        let taken = try_take(&mut state).or_else(|| {
            self.session.rearm(&mut state);
            try_take(&mut state)
        });
        Ok(taken.transpose()?.map(|taken| self.copy(&mut state, &taken)))
    }

    /// Waits for a message, and lends its bytes straight from shared memory.
    pub fn recv_ref(&mut self) -> Result<(&[u8], Receipt), Error> {
        let (state, taken) = take(&self.session, None)?;
        let taken = taken.expect("a wait with no deadline ends with a message");
        keep_mapped(&mut self.borrowed_memory, &state);
        // SAFETY: `borrowed_memory` keeps the bytes mapped, and only taking the next message releases them.
        // The borrow of `self` rules that out.
        Ok((unsafe { taken.payload.as_ref() }, Receipt::new(&self.session, &taken)))
    }

    /// Waits for a message, then runs `handle` on it and on those that are there already, up to
    /// `limit` in all. Returns how many that was. This is the fastest way to receive.
    ///
    /// `handle` gets the bytes and an empty buffer for the reply to a call. A message is `Done` when
    /// `handle` returns, though the sender may not be told before the batch ends.
    pub fn recv_batch(
        &mut self,
        limit: usize,
        mut handle: impl FnMut(&[u8], &mut Vec<u8>),
    ) -> Result<usize, Error> {
        if limit == 0 {
            return Ok(0);
        }
        let session = &*self.session;
        let (mut state, mut next) = take(session, None)?;
        let mut count = 0;
        let mut reply = std::mem::take(state.role.reply_buffer());
        let mut settler = BatchSettler::new(session);
        while let Some(taken) = next {
            keep_mapped(&mut self.borrowed_memory, &state);
            let receipt = taken.durable.is_some().then(|| Receipt::new(&self.session, &taken));
            match receipt {
                None => settler.begin(state, taken.delivery, !taken.call),
                Some(_) => drop(state),
            }
            reply.clear();
            // SAFETY: as in `recv_ref`.
            handle(unsafe { taken.payload.as_ref() }, &mut reply);
            count += 1;
            if let Some(receipt) = receipt {
                receipt.reply(&reply);
            }
            count += settler.take_following(limit - count, |message| {
                reply.clear();
                handle(message, &mut reply);
            });
            state = settler.handled(session.lock()?, taken.call.then_some(&reply));
            let State { role, connection, .. } = &mut *state;
            next = if count < limit { role.take(connection) } else { None };
        }
        *state.role.reply_buffer() = reply;
        release_and_flush(&mut settler.write_acks(state));
        Ok(count)
    }

    /// A descriptor for `poll` or `epoll`, which stays the same when the daemon restarts.
    ///
    /// When it is readable, call [`try_recv`](Self::try_recv) until that gives `None`.
    pub fn poll_fd(&self) -> io::Result<BorrowedFd<'_>> {
        self.session.poll_fd()
    }

    fn recv_until(&self, deadline: Option<Instant>) -> Result<Option<Incoming>, Error> {
        let (mut state, taken) = take(&self.session, deadline)?;
        Ok(taken.map(|taken| self.copy(&mut state, &taken)))
    }

    fn copy(&self, state: &mut State<Inbox>, taken: &TakenMessage) -> Incoming {
        // SAFETY: the lock has been held since the message was taken, so it is still in its ring.
        let payload = unsafe { taken.payload.as_ref() }.to_vec();
        release_and_flush(state);
        Incoming::new(payload, Receipt::new(&self.session, taken))
    }
}

fn try_take(
    State { role, connection, .. }: &mut State<Inbox>,
) -> Option<Result<TakenMessage, Error>> {
    let taken = role.take(connection);
    connection.flush();
    taken.map(Ok).or_else(|| connection.take_fatal_error().map(Err))
}

/// Waits until a message has been taken, or until the deadline.
fn take(
    session: &Session<Inbox>,
    deadline: Option<Instant>,
) -> Result<(Guard<'_, Inbox>, Option<TakenMessage>), Error> {
    let mut state = session.lock()?;
    state.role.add_receiver();
    let (mut state, taken) = session.wait(state, deadline, try_take);
    state.role.remove_receiver();
    Ok((state, taken.transpose()?))
}

fn release_and_flush(State { role, connection, .. }: &mut State<Inbox>) {
    role.release(connection);
    connection.flush();
}

/// Holds the present attachment's memory in `borrowed_memory`.
#[inline]
fn keep_mapped(borrowed_memory: &mut Option<Arc<Memory>>, state: &State<Inbox>) {
    let memory = state.connection.attachment().map(Attachment::memory);
    if borrowed_memory.as_ref().map(Arc::as_ptr) != memory.map(Arc::as_ptr) {
        *borrowed_memory = memory.cloned();
    }
}

impl Drop for Listener {
    /// Receipts may outlive the listener. They keep the attachment open for their settlements.
    fn drop(&mut self) {
        let Ok(state) = self.session.lock() else { return };
        let mut state = settle::wait_until_on_disk(&self.session, state);
        state.connection.stop_reconnecting();
        if let Some(attachment) = state.connection.attachment_mut() {
            attachment.stop_taking();
        }
        self.session.pump(&mut state);
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").field("service", &self.service).finish_non_exhaustive()
    }
}
