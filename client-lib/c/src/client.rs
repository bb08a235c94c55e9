//! A client, and the outcomes of the messages that were started through it.

use std::collections::{HashMap, VecDeque};
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use amo::driven::{DrivenMessage, Driver, Stage};
use amo::{Client, Error, Outcome};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::arguments::{non_null, optional_duration, return_handle, write_optional};
use crate::buffer::store_reply;
use crate::options::or_default;
use crate::status::{ErrorStatus, guard, guard_value};
use crate::{amo_buffer, amo_options, amo_status};

/// An attachment to the daemon, for any number of senders.
pub struct amo_client(pub(crate) Arc<ClientState>);

/// The inside of an `amo_client`. Its senders hold it weakly, to add the messages that they start.
pub(crate) struct ClientState {
    client: Client,
    /// Made at the first use that does not block.
    driver: OnceLock<Driver>,
    started: Mutex<StartedMessages>,
}

/// The messages whose outcomes have not been collected.
#[derive(Default)]
struct StartedMessages {
    /// By the key under which the driver reports them.
    messages: HashMap<usize, TaggedMessage>,
    /// The keys of the messages that have their outcomes.
    ended: VecDeque<usize>,
}

struct TaggedMessage {
    driven: DrivenMessage,
    /// The address of the caller's tag.
    tag: usize,
}

impl ClientState {
    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    fn driver(&self) -> &Driver {
        self.driver.get_or_init(|| Driver::for_client(&self.client))
    }

    /// In a forked child this lock may be held for ever, so each caller first does something that
    /// fails there.
    fn started(&self) -> MutexGuard<'_, StartedMessages> {
        self.started.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn track(&self, driven: DrivenMessage, tag: *mut c_void) -> Result<(), ErrorStatus> {
        let key = driven.key().ok_or(Error::Forked)?;
        let (driver, mut started) = (self.driver(), self.started());
        if driven.watch() == Stage::Ended {
            started.ended.push_back(key);
            driver.set_timer(Duration::ZERO);
        }
        started.messages.insert(key, TaggedMessage { driven, tag: tag.expose_provenance() });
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
        let TaggedMessage { mut driven, tag } =
            started.messages.remove(&key).expect("each is reported once");
        Some((driven.wait_timeout(Duration::ZERO).expect("it has ended"), tag))
    }

    fn next(&self, wait: Option<Duration>) -> Result<(Outcome<Vec<u8>>, usize), ErrorStatus> {
        let descriptor = self.driver().poll_fd()?;
        let until = wait.and_then(|wait| Instant::now().checked_add(wait));
        loop {
            if let Some(ended) = self.collect() {
                return Ok(ended);
            }
            let left = until.map(|until| until.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return Err(ErrorStatus::timed_out());
            }
            let left = left.and_then(|left| Timespec::try_from(left).ok());
            // The result is ignored: after a signal too, the loop looks again.
            let _ = poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], left.as_ref());
        }
    }
}

impl Drop for ClientState {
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
        let shared = ClientState { client, driver: OnceLock::new(), started: Mutex::default() };
        Ok(amo_client(Arc::new(shared)))
    };
    guard(|| return_handle(out, connect))
}

/// Closes a client. Its senders still work, and the messages that were started go on, but their
/// outcomes are not reported. If the daemon is restarting, it waits to hand those messages over.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_client_close(client: Option<Box<amo_client>>) {
    guard_value(|| drop(client));
}

/// The largest message that the daemon takes, in bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_client_max_message(client: Option<&amo_client>) -> usize {
    guard_value(|| client.map_or(0, |client| client.0.client.max_message()))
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
        let (outcome, address) = non_null("client", client)?.0.next(optional_duration(wait_us))?;
        write_optional(tag, std::ptr::with_exposed_provenance_mut(address));
        Ok(store_reply(outcome, reply)?)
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
        non_null("fd", fd)?.write(non_null("client", client)?.0.driver().poll_fd()?.as_raw_fd());
        Ok(())
    })
}
