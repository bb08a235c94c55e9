//! A client, and the outcomes of the messages that were started through it.

use std::collections::{HashMap, VecDeque};
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use amo::driven::{Driver, Flight, Stage};
use amo::{Client, Error, Outcome};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::arguments::{given, hand_out, tell, time};
use crate::buffer::deliver;
use crate::options::or_default;
use crate::status::{Fault, guard, shield};
use crate::{amo_buffer, amo_options, amo_status};

/// An attachment to the daemon, for any number of senders.
pub struct amo_client(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) client: Client,
    /// A client that only ever blocks has none.
    driver: OnceLock<Driver>,
    started: Mutex<Started>,
}

/// The messages whose outcomes have not been collected.
#[derive(Default)]
struct Started {
    /// By key, each with the address that is its tag.
    flights: HashMap<usize, (Flight, usize)>,
    ended: VecDeque<usize>,
}

impl Shared {
    fn driver(&self) -> &Driver {
        self.driver.get_or_init(|| Driver::for_client(&self.client))
    }

    /// In a fork this may stay locked for ever, so its callers first do something that fails there.
    fn started(&self) -> MutexGuard<'_, Started> {
        self.started.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn follow(&self, flight: Flight, tag: *mut c_void) -> Result<(), Fault> {
        let key = flight.key().ok_or(Error::Forked)?;
        let (driver, mut started) = (self.driver(), self.started());
        if flight.watch() == Stage::Ended {
            started.ended.push_back(key);
            driver.set_timer(Duration::ZERO);
        }
        started.flights.insert(key, (flight, tag.expose_provenance()));
        Ok(())
    }

    fn collect(&self) -> Option<(Outcome<Vec<u8>>, usize)> {
        let mut started = self.started();
        if started.ended.is_empty() {
            let mut keys = Vec::new();
            self.driver().turn(&mut keys);
            started.ended.extend(keys);
        }
        let key = started.ended.pop_front()?;
        let (mut flight, tag) = started.flights.remove(&key).expect("each is reported once");
        Some((flight.wait_timeout(Duration::ZERO).expect("it has ended"), tag))
    }

    fn next(&self, wait: Option<Duration>) -> Result<(Outcome<Vec<u8>>, usize), Fault> {
        let descriptor = self.driver().poll_fd()?;
        let until = wait.and_then(|wait| Instant::now().checked_add(wait));
        loop {
            if let Some(ended) = self.collect() {
                return Ok(ended);
            }
            let left = until.map(|until| until.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return Err(Fault::nothing_came());
            }
            let left = left.and_then(|left| Timespec::try_from(left).ok());
            // After a signal, as after news, the loop looks again.
            let _ = poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], left.as_ref());
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.driver.get().inspect(|driver| driver.finish());
    }
}

/// Attaches to this host's daemon, to send.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_connect(
    options: Option<&amo_options>,
    out: Option<&mut MaybeUninit<*mut amo_client>>,
) -> amo_status {
    let connect = || {
        let client = or_default(options).connect()?;
        let shared = Shared { client, driver: OnceLock::new(), started: Mutex::default() };
        Ok(amo_client(Arc::new(shared)))
    };
    guard(|| hand_out(out, connect))
}

/// Closes a client. Its senders still work, and the messages that were started go on, but their
/// outcomes are not reported. If the daemon is restarting, it waits to hand those messages over.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_client_close(client: Option<Box<amo_client>>) {
    shield(|| drop(client));
}

/// The largest message that the daemon takes, in bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_client_max_message(client: Option<&amo_client>) -> usize {
    shield(|| client.map_or(0, |client| client.0.client.max_message()))
}

/// Waits at most `wait_us` until a message from `amo_start_send` or `amo_start_call` has ended,
/// and returns its outcome, or else AMO_AGAIN. `tag` gets that message's tag, and `reply` its reply;
/// either may be NULL. Only one thread at a time should wait here.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_client_next(
    client: Option<&amo_client>,
    wait_us: i64,
    tag: Option<&mut MaybeUninit<*mut c_void>>,
    reply: Option<&mut amo_buffer>,
) -> amo_status {
    guard(|| {
        let (outcome, address) = given("client", client)?.0.next(time(wait_us))?;
        tell(tag, std::ptr::with_exposed_provenance_mut(address));
        Ok(deliver(outcome, reply)?)
    })
}

/// Gives a descriptor for `poll` or `epoll`. It is the client's, and stays the same when the daemon
/// restarts. When it is readable, call `amo_client_next` with no wait until that gives AMO_AGAIN;
/// then a message that found no room may find some.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_client_fd(
    client: Option<&amo_client>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> amo_status {
    guard(|| {
        given("fd", fd)?.write(given("client", client)?.0.driver().poll_fd()?.as_raw_fd());
        Ok(())
    })
}
