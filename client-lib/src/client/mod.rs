//! The sending side: a client, its senders and their outcomes.
//!
//! # The path of a call
//!
//! 1. [`Sender::call`] locks the client's [`Session`], and asks [`SenderTable::admit`] whether the
//!    ring and the sender's buffer have room. If not, it waits.
//! 2. [`SenderTable::write`] gives the message a number, and copies it into the up ring as a `Send`
//!    record. A flush publishes the record, and rings the daemon's doorbell if the daemon sleeps.
//! 3. The message gets a pending entry ([`entries`]), and the thread waits for that entry in
//!    [`Session::wait`]: it spins, and then sleeps on the doorbell.
//! 4. The daemon writes an `Outcome` record, with the reply, into the down ring.
//! 5. The next [`Session::pump`], on this thread or any other, reads the record in
//!    `SenderTable::read_outcomes`. It finds the entry by the sender's slot and the message's
//!    number, and copies the reply there.
//! 6. The wait sees that the entry is complete, and [`SlotHandle::wait_for_results`] removes it.

mod driven_message;
mod entries;
mod handle;
mod pending;
mod queue;
mod sender;
mod slot;
mod table;

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::{fmt, io};

use amo_ring::Address;
use amo_ring::attach::Request;

use crate::session::Session;
use crate::{Error, Listener, Options};
pub use driven_message::{DrivenMessage, Stage};
use handle::SlotHandle;
pub use pending::{Batch, Pending};
pub use sender::{Sender, WouldBlock};
use table::SenderTable;

/// An attachment to the daemon, for any number of senders. Clones share it.
///
/// One shard of the daemon serves it. A program that needs more than a core's worth connects
/// more than once.
#[derive(Clone)]
pub struct Client {
    pub(crate) session: Arc<Session<SenderTable>>,
}

impl Client {
    pub(crate) fn new(options: &Options) -> Result<Self, Error> {
        let role = |connection: &_| SenderTable::new(connection, options);
        Ok(Self { session: Arc::new(Session::new(options, Request::Send, role)?) })
    }

    /// Makes a sender to `host[:port]/service`, or to `/service` on this host. Nothing is looked up
    /// or sent before its first message.
    pub fn sender(&self, address: &str) -> Result<Sender, Error> {
        Address::parse(address).map_err(Error::address(address))?;
        let mut state = self.session.lock()?;
        self.session.pump(&mut state);
        if let Some(version) = state.connection.mismatched_version() {
            return Err(Error::Version(version));
        }
        let slot = state
            .role
            .add(&Address::for_ring(address))
            .ok_or(Error::TooManySenders(state.role.geometry().slots))?;
        Ok(Sender::new(SlotHandle::new(self.session.clone(), slot, address)))
    }

    /// Listens on `service`, at the same daemon.
    pub fn listen(&self, service: &str) -> Result<Listener, Error> {
        self.session.options().listen(service)
    }

    /// The largest message that the daemon takes, in bytes.
    pub fn max_message(&self) -> usize {
        self.session.lock().map_or(0, |state| state.role.geometry().max_message as usize)
    }

    /// A descriptor for `poll` or `epoll`, which stays the same when the daemon restarts.
    ///
    /// When it is readable, call [`process`](Self::process); then [`Pending::try_wait`] may have
    /// an outcome, and [`Sender::try_send`] may have room.
    pub fn poll_fd(&self) -> io::Result<BorrowedFd<'_>> {
        self.session.poll_fd()
    }

    /// Reads what the daemon has written, and clears [`poll_fd`](Self::poll_fd) until there is more.
    pub fn process(&self) {
        if let Ok(mut state) = self.session.lock() {
            self.session.rearm(&mut state);
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
