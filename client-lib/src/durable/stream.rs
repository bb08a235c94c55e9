//! The handle that writes a durable stream.

use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use amo_ring::Address;
use amo_ring::attach::Request;
use amo_ring::durable::check_name;

use super::caller::Caller;
use super::outbox::Outbox;
use super::writer::{StreamWriter, wait};
use crate::session::{Session, timeout_error};
use crate::{Error, Options, Outcome};

const FOREVER: Duration = Duration::MAX;

/// A named, durable sender: an outbox on this host's disk.
///
/// Its messages are numbered from 1. Once one is *stored*, the daemon delivers it once and in
/// order, whatever crashes and however long that takes, even after this program has ended. Its
/// outcome is `Done`, or `Unknown` if a listener died with it, and is kept until it is
/// [forgotten](Self::forget).
///
/// ```no_run
/// # fn main() -> Result<(), amo::Error> {
/// let orders = amo::stream("orders", "db1/orders")?;
/// for missed in orders.uncollected() {
///     println!("{missed}: {}", orders.outcome(missed)?);
///     orders.forget(missed);
/// }
/// let number = orders.send("buy 3")?;
/// println!("order {number} is stored");
/// # Ok(()) }
/// ```
///
/// A stream has one handle at a time, which threads may share. Its methods wait through a restart
/// of the daemon, for up to [`Options::wait_for_restart`].
///
/// After [`Error::Full`] or [`Error::Denied`], the messages after [`last_stored`](Self::last_stored)
/// are not stored, and no more are taken until [`resume`](Self::resume). Their numbers then go to
/// later messages, but a wait for a refused message still fails, for the thread or task that sent it.
pub struct Stream {
    pub(crate) session: Arc<Session<Outbox>>,
    name: String,
    address: String,
    id: u64,
}

fn expect_result<T>(result: Result<Option<T>, Error>) -> Result<T, Error> {
    Ok(result?.expect("a wait with no timeout ends with a result"))
}

/// Attaches, and waits until the daemon has granted what `outbox` asks.
fn attach(options: &Options, outbox: Outbox) -> Result<Session<Outbox>, Error> {
    let session = Session::new(options, Request::Stream, |_| outbox)?;
    let opened = wait(&session, options.attach_timeout.unwrap_or(FOREVER), None, |state| {
        state.role.open_result()
    })?;
    opened.ok_or_else(|| timeout_error(session.options().search_path()))?;
    Ok(session)
}

/// Drops the stream with this id; or, if that is zero, this user's with this name.
pub(crate) fn drop_stream(options: &Options, name: &str, id: u64) -> Result<(), Error> {
    if id == 0 {
        check_name(name).map_err(Error::address(name))?;
    }
    attach(options, Outbox::for_drop(name, id)).map(drop)
}

impl Stream {
    pub(crate) fn open(options: &Options, name: &str, to: Option<&str>) -> Result<Self, Error> {
        check_name(name).map_err(Error::address(name))?;
        to.map(|to| Address::parse(to).map_err(Error::address(to))).transpose()?;
        let session = attach(options, Outbox::for_open(name, to.unwrap_or_default()))?;
        let state = session.lock()?;
        let (address, id) = (state.role.address().into(), state.role.id());
        drop(state);
        Ok(Self { session: Arc::new(session), name: name.into(), address, id })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The address that its messages go to.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The id by which a listener knows it: [`Durable::stream`](crate::Durable::stream).
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The largest message that it takes, in bytes.
    pub fn max_message(&self) -> usize {
        self.pump_and_read(|outbox| outbox.max_message())
    }

    /// The number of the last message that is known to be stored, or 0.
    pub fn last_stored(&self) -> u64 {
        *self.uncollected().end()
    }

    /// The number that the next message gets.
    pub fn next_sequence(&self) -> u64 {
        self.pump_and_read(|outbox| outbox.next_sequence())
    }

    /// The stored messages whose outcomes have not been forgotten. Some may have none yet.
    pub fn uncollected(&self) -> RangeInclusive<u64> {
        self.pump_and_read(|outbox| Some(outbox.uncollected())).unwrap_or(RangeInclusive::new(1, 0))
    }

    /// Takes messages again after [`Error::Full`] or [`Error::Denied`]. Any thread may call it at
    /// any time; if there is no refusal, it does nothing.
    pub fn resume(&self) {
        self.writer(None).resume();
    }

    /// Gives the next message this number, and clears a refusal. A message whose number the stream
    /// has already is not stored again, so a program may replay its input from any earlier point.
    /// A replay applies to the whole handle, so no other thread may send meanwhile.
    ///
    /// A number after a refusal replays nothing for a caller that has just been refused, nor on a
    /// handle whose callers send side by side. This is then the same as [`resume`](Self::resume).
    ///
    /// It fails if that would leave a gap: the stream has lost what the caller takes for stored.
    pub fn resume_at(&self, sequence: u64) -> Result<(), Error> {
        self.writer(None).resume_at(sequence)
    }

    /// Sends a message, and waits until it is stored. Returns its number.
    ///
    /// After [`Error::Unconfirmed`] or [`Error::Broken`] the message may yet be delivered.
    pub fn send(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        let wait =
            expect_result(self.writer(None).submit_and_wait(false, message.as_ref(), FOREVER))?;
        expect_result(wait.stored(FOREVER)).map(|()| wait.sequence())
    }

    /// Makes a call, and waits for its outcome. Returns its number too, to [forget](Self::forget).
    ///
    /// After [`Error::Unconfirmed`] or [`Error::Broken`] the message may yet be delivered.
    pub fn call(&self, message: impl AsRef<[u8]>) -> Result<(u64, Outcome<Vec<u8>>), Error> {
        let wait =
            expect_result(self.writer(None).submit_and_wait(true, message.as_ref(), FOREVER))?;
        expect_result(wait.outcome(FOREVER)).map(|outcome| (wait.sequence(), outcome))
    }

    /// Submits a message, which is not stored yet. It waits only for room. Returns its number.
    pub fn start_send(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        expect_result(self.writer(None).submit(false, message.as_ref(), FOREVER))
    }

    /// [`start_send`](Self::start_send) for a call.
    pub fn start_call(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        expect_result(self.writer(None).submit(true, message.as_ref(), FOREVER))
    }

    /// [`start_send`](Self::start_send) if there is room now.
    pub fn try_send(&self, message: impl AsRef<[u8]>) -> Result<Option<u64>, Error> {
        self.writer(None).submit(false, message.as_ref(), Duration::ZERO)
    }

    /// [`start_call`](Self::start_call) if there is room now.
    pub fn try_call(&self, message: impl AsRef<[u8]>) -> Result<Option<u64>, Error> {
        self.writer(None).submit(true, message.as_ref(), Duration::ZERO)
    }

    /// Waits until this message is stored, and so all before it.
    pub fn wait_stored(&self, sequence: u64) -> Result<(), Error> {
        self.wait_stored_timeout(sequence, FOREVER).map(drop)
    }

    /// Waits at most `timeout` until this message is stored. Returns whether it is.
    pub fn wait_stored_timeout(&self, sequence: u64, timeout: Duration) -> Result<bool, Error> {
        Ok(self.writer(None).wait_for(sequence)?.stored(timeout)?.is_some())
    }

    /// Waits for a message's outcome, with its reply if it is a call. Outcomes come in order.
    pub fn outcome(&self, sequence: u64) -> Result<Outcome<Vec<u8>>, Error> {
        expect_result(self.outcome_timeout(sequence, FOREVER))
    }

    /// Waits at most `timeout` for a message's outcome. The message goes on after `None`.
    pub fn outcome_timeout(
        &self,
        sequence: u64,
        timeout: Duration,
    ) -> Result<Option<Outcome<Vec<u8>>>, Error> {
        self.writer(None).wait_for(sequence)?.outcome(timeout)
    }

    /// Lets the daemon discard the outcomes up to this one, even those that are yet to come. Until
    /// then replies count against the quota. After a crash, the latest may be there again.
    ///
    /// Other threads that share the handle still get the outcomes of their own messages.
    pub fn forget(&self, through: u64) {
        if let Ok(mut state) = self.session.lock() {
            state.role.forget(through);
            self.session.pump(&mut state);
        }
    }

    /// A descriptor for `poll` or `epoll`, which stays the same when the daemon restarts.
    ///
    /// When it is readable, call [`process`](Self::process); then the forms that never block, and
    /// those with a timeout of zero, may get further.
    pub fn poll_fd(&self) -> io::Result<BorrowedFd<'_>> {
        self.session.poll_fd()
    }

    /// Reads what the daemon has written, and clears [`poll_fd`](Self::poll_fd) until there is
    /// more.
    pub fn process(&self) {
        if let Ok(mut state) = self.session.lock() {
            self.session.rearm(&mut state);
        }
    }

    /// Reads the outbox's latest state. In the child of a fork it gives the default value.
    fn pump_and_read<T: Default>(&self, read: impl FnOnce(&Outbox) -> T) -> T {
        let Ok(mut state) = self.session.lock() else { return T::default() };
        self.session.pump(&mut state);
        read(&state.role)
    }

    /// The stream as the calling thread or tokio task uses it; or as `task` does, which is a task
    /// of a binding's own event loop.
    #[inline]
    pub(crate) fn writer(&self, task: Option<u64>) -> StreamWriter<'_> {
        StreamWriter::new(&self.session, task.map_or_else(Caller::current, Caller::Task))
    }
}

impl Drop for Stream {
    /// This is the last chance to give the next daemon what a dead one had not stored.
    fn drop(&mut self) {
        let Ok(mut state) = self.session.lock() else { return };
        state.role.close();
        self.session.check_daemon(&mut state);
        if state.is_driven() {
            if state.role.is_handed_over() {
                // The driver keeps the session a little longer. Its attachment must not keep the
                // stream busy for the next handle.
                state.connection.close();
            }
            return;
        }
        drop(state);
        let _ = wait(&self.session, FOREVER, None, |state| {
            state.role.is_handed_over().then_some(Ok(()))
        });
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, address, .. } = self;
        f.debug_struct("Stream").field("name", name).field("address", address).finish()
    }
}
