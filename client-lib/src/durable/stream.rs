//! The handle that writes a durable stream.

use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use amo_ring::Address;
use amo_ring::attach::Request;
use amo_ring::durable::{FromWriter, Problem, check_name};

use super::outbox::{Outbox, Refusal};
use crate::session::{Attachment, Session, State};
use crate::{Error, Options, Outcome};

/// How many outcomes beyond the one that is waited for are fetched with it.
const READ_AHEAD: u64 = 1024;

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
/// are not stored, and no more are taken until [`resume_at`](Self::resume_at).
pub struct Stream {
    pub(crate) session: Arc<Session<Outbox>>,
    name: String,
    address: String,
    id: u64,
}

/// What an attempt gives: `None` if it must wait.
type Attempt<T> = Option<Result<T, Error>>;

fn wait<T>(
    session: &Session<Outbox>,
    timeout: Option<Duration>,
    mut attempt: impl FnMut(&mut State<Outbox>) -> Attempt<T>,
) -> Result<Option<T>, Error> {
    let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    let attempt = |state: &mut State<Outbox>| {
        attempt(state).or_else(|| {
            let State { tie, .. } = state;
            let is_late = tie.attachment.is_none()
                && tie.broken_at.elapsed() >= session.options.wait_for_restart;
            tie.refusal.take().or_else(|| is_late.then(|| gone(&session.options))).map(Err)
        })
    };
    session.wait(session.lock()?, deadline, attempt).1.transpose()
}

fn gone(options: &Options) -> Error {
    let why = || io::Error::new(io::ErrorKind::TimedOut, "it went away, and has not come back");
    Error::NoDaemon { looked: options.search_path().into_iter().map(|it| (it, why())).collect() }
}

fn endless<T>(result: Result<Option<T>, Error>) -> Result<T, Error> {
    Ok(result?.expect("a wait with no timeout ends with a result"))
}

/// Attaches, and waits until the daemon has granted what `outbox` asks.
fn attach(options: &Options, outbox: Outbox) -> Result<Session<Outbox>, Error> {
    let session = Session::new(options, Request::Stream, |_| outbox)?;
    wait(&session, None, |State { role, .. }| match role.is_granted {
        true => Some(Ok(())),
        false => role.refusal.as_ref().map(Refusal::error).map(Err),
    })?;
    Ok(session)
}

/// Drops the stream with this id; or, if that is zero, this user's with this name.
pub(crate) fn drop_stream(options: &Options, name: &str, id: u64) -> Result<(), Error> {
    if id == 0 {
        check_name(name).map_err(Error::address(name))?;
    }
    attach(options, Outbox::new(name, "", (id, 0))).map(drop)
}

impl Stream {
    pub(crate) fn open(options: &Options, name: &str, to: Option<&str>) -> Result<Self, Error> {
        check_name(name).map_err(Error::address(name))?;
        to.map(|to| Address::parse(to).map_err(Error::address(to))).transpose()?;
        let outbox = Outbox::new(name, to.unwrap_or_default(), (0, super::new_id()));
        let session = attach(options, outbox)?;
        let state = session.lock()?;
        let (address, id) = (state.role.address.clone(), state.role.stream);
        drop(state);
        Ok(Self { session: Arc::new(session), name: name.into(), address, id })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Where it leads.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// What a listener knows it by: [`Durable::stream`](crate::Durable::stream).
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The largest message that it takes, in bytes.
    pub fn max_message(&self) -> usize {
        self.look(|outbox| outbox.max_message)
    }

    /// The number of the last message that is known to be stored, or 0.
    pub fn last_stored(&self) -> u64 {
        self.look(|outbox| outbox.stored)
    }

    /// The number that the next message gets.
    pub fn next_sequence(&self) -> u64 {
        self.look(|outbox| outbox.next)
    }

    /// The stored messages whose outcomes have not been forgotten. Some may have none yet.
    pub fn uncollected(&self) -> RangeInclusive<u64> {
        let (forgotten, stored) = self.look(|outbox| (outbox.forgotten, outbox.stored));
        forgotten + 1..=stored
    }

    /// Gives the next message this number. A message whose number the stream has already is not
    /// stored again, so a program may replay its input from any earlier point.
    ///
    /// It fails if that would leave a gap: the stream has lost what the caller takes for stored.
    pub fn resume_at(&self, sequence: u64) -> Result<(), Error> {
        let role = &mut self.session.lock()?.role;
        if !(1..=role.submitted + 1).contains(&sequence) {
            let (name, next) = (&self.name, role.submitted + 1);
            return Err(Error::Sequence(format!(
                "stream {name:?} can go on from message 1 to {next}, and not from {sequence}; if \
                 more was stored, the stream has been dropped, or its store wiped or rolled back"
            )));
        }
        role.refusal.take_if(|it| matches!(it.problem, Problem::Full | Problem::Denied));
        role.next = sequence;
        Ok(())
    }

    /// Sends a message, and waits until it is stored. Returns its number.
    pub fn send(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        let sequence = self.start_send(message)?;
        self.wait_stored(sequence).map(|()| sequence)
    }

    /// Makes a call, and waits for its outcome. Returns its number too, to [forget](Self::forget).
    pub fn call(&self, message: impl AsRef<[u8]>) -> Result<(u64, Outcome<Vec<u8>>), Error> {
        let sequence = self.start_call(message)?;
        self.outcome(sequence).map(|outcome| (sequence, outcome))
    }

    /// Submits a message, which is not stored yet. It waits only for room. Returns its number.
    pub fn start_send(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        endless(self.submit(false, message.as_ref(), None))
    }

    /// [`start_send`](Self::start_send) for a call.
    pub fn start_call(&self, message: impl AsRef<[u8]>) -> Result<u64, Error> {
        endless(self.submit(true, message.as_ref(), None))
    }

    /// [`start_send`](Self::start_send) if there is room now.
    pub fn try_send(&self, message: impl AsRef<[u8]>) -> Result<Option<u64>, Error> {
        self.submit(false, message.as_ref(), Some(Duration::ZERO))
    }

    /// [`start_call`](Self::start_call) if there is room now.
    pub fn try_call(&self, message: impl AsRef<[u8]>) -> Result<Option<u64>, Error> {
        self.submit(true, message.as_ref(), Some(Duration::ZERO))
    }

    /// Waits until this message is stored, and so all before it.
    pub fn wait_stored(&self, sequence: u64) -> Result<(), Error> {
        self.wait_stored_timeout(sequence, Duration::MAX).map(drop)
    }

    /// Waits at most `timeout` until this message is stored. Returns whether it is.
    pub fn wait_stored_timeout(&self, sequence: u64, timeout: Duration) -> Result<bool, Error> {
        let stored = wait(&self.session, Some(timeout), |State { role, .. }| match &role.refusal {
            _ if sequence <= role.stored => Some(Ok(())),
            Some(refusal) if sequence > role.submitted => Some(Err(refusal.error())),
            _ => self.absence(role, sequence).map(Err),
        });
        Ok(stored?.is_some())
    }

    /// Waits for a message's outcome, with its reply if it is a call. Outcomes come in order.
    pub fn outcome(&self, sequence: u64) -> Result<Outcome<Vec<u8>>, Error> {
        endless(self.outcome_timeout(sequence, Duration::MAX))
    }

    /// Waits at most `timeout` for a message's outcome. The message goes on after `None`.
    pub fn outcome_timeout(
        &self,
        sequence: u64,
        timeout: Duration,
    ) -> Result<Option<Outcome<Vec<u8>>>, Error> {
        wait(&self.session, Some(timeout), |state| {
            if sequence <= state.role.forgotten {
                let name = &self.name;
                let why = format!("stream {name:?} keeps no outcome for message {sequence}");
                return Some(Err(Error::Sequence(why)));
            }
            if state.role.wanted < sequence && state.role.outcome(sequence).is_none() {
                state.role.wanted = sequence.saturating_add(READ_AHEAD).min(state.role.submitted);
                self.session.pump(state);
            }
            let role = &state.role;
            let refusal = role.refusal.as_ref().filter(|refusal| sequence > refusal.last);
            let error = || refusal.map(Refusal::error).or_else(|| self.absence(role, sequence));
            role.outcome(sequence).map(Ok).or_else(|| error().map(Err))
        })
    }

    /// Lets the daemon discard the outcomes up to this one, even those that are yet to come. Until
    /// then replies count against the quota. After a crash, the latest may be there again.
    pub fn forget(&self, through: u64) {
        if let Ok(mut state) = self.session.lock() {
            let through = through.min(state.role.stored);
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

    /// Takes in the daemon's news, and clears [`poll_fd`](Self::poll_fd) until there is more.
    pub fn process(&self) {
        if let Ok(mut state) = self.session.lock() {
            self.session.rearm(&mut state);
        }
    }

    /// In the child of a fork, everything is zero.
    fn look<T: Default>(&self, read: impl FnOnce(&Outbox) -> T) -> T {
        let Ok(mut state) = self.session.lock() else { return T::default() };
        self.session.pump(&mut state);
        read(&state.role)
    }

    fn absence(&self, outbox: &Outbox, sequence: u64) -> Option<Error> {
        let why = || format!("stream {:?} has no message {sequence}", self.name);
        (sequence > outbox.submitted).then(|| Error::Sequence(why()))
    }

    #[inline]
    pub(crate) fn submit(
        &self,
        call: bool,
        message: &[u8],
        timeout: Option<Duration>,
    ) -> Result<Option<u64>, Error> {
        wait(&self.session, timeout, |State { role, tie, .. }| {
            if let Some(refusal) = &role.refusal {
                return Some(Err(refusal.error()));
            }
            let (sequence, limit) = (role.next, role.max_message);
            if message.len() > limit {
                return Some(Err(Error::TooLarge(limit)));
            }
            if sequence > role.submitted {
                let port = role.room(tie, message.len())?;
                port.write(FromWriter::Append { sequence, call }, message).expect("there was room");
                tie.attachment.iter_mut().for_each(Attachment::flush);
                role.submitted = sequence;
            }
            role.next += 1;
            Some(Ok(sequence))
        })
    }
}

impl Drop for Stream {
    /// This is the last chance to give the next daemon what a dead one had not stored.
    fn drop(&mut self) {
        let Ok(mut state) = self.session.lock() else { return };
        self.session.check(&mut state);
        if state.is_driven {
            if state.role.is_handed_over() {
                // The driver lasts a little longer, and must not keep the next handle out.
                state.tie.end();
                state.tie.attachment = None;
            }
            return;
        }
        drop(state);
        let _ = wait(&self.session, None, |state| state.role.is_handed_over().then_some(Ok(())));
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, address, .. } = self;
        f.debug_struct("Stream").field("name", name).field("address", address).finish()
    }
}
