//! Listening.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::time::Duration;

use amo::Listener;
use amo::driven::Driver;

use crate::arguments::{non_null, optional_duration, return_handle, text};
use crate::options::or_default;
use crate::status::{ErrorStatus, guard, guard_value};
use crate::{amo_message, amo_options, amo_status};

/// Takes the messages sent to one service.
pub struct amo_listener {
    listener: Listener,
    /// Made when an event loop first asks for the descriptor.
    driver: OnceLock<Driver>,
}

impl Drop for amo_listener {
    fn drop(&mut self) {
        self.driver.get().inspect(|driver| driver.finish());
    }
}

/// Attaches to this host's daemon, and listens on `service`. Once this returns, messages arrive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_listen(
    options: Option<&amo_options>,
    service: *const c_char,
    out: Option<&mut MaybeUninit<*mut amo_listener>>,
) -> amo_status {
    let listen = || {
        // SAFETY: the caller gives a string.
        let listener = or_default(options).listen(unsafe { text("service", service) }?)?;
        Ok(amo_listener { listener, driver: OnceLock::new() })
    };
    guard(|| return_handle(out, listen))
}

/// Closes a listener, once the daemon has its settlements. What it had not taken is not delivered;
/// what it had can still be settled.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_listener_close(listener: Option<Box<amo_listener>>) {
    guard_value(|| drop(listener));
}

/// Waits at most `wait_us` for a message, or else gives AMO_AGAIN. It waits through a restart of
/// the daemon.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_recv(
    listener: Option<&amo_listener>,
    wait_us: i64,
    out: Option<&mut MaybeUninit<*mut amo_message>>,
) -> amo_status {
    let receive = || {
        let listener = &non_null("listener", listener)?.listener;
        let message = match optional_duration(wait_us) {
            None => Some(listener.recv()?),
            Some(Duration::ZERO) => listener.try_recv()?,
            Some(wait) => listener.recv_timeout(wait)?,
        };
        message.map(amo_message::new).ok_or_else(ErrorStatus::timed_out)
    };
    guard(|| return_handle(out, receive))
}

/// Gives a descriptor for `poll` or `epoll`. It is the listener's, and stays the same when the
/// daemon restarts. When it is readable, call `amo_recv` with no wait until that gives AMO_AGAIN.
/// From now on, settling a message never blocks: what finds no room is written by `amo_recv`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_listener_fd(
    listener: Option<&amo_listener>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> amo_status {
    guard(|| {
        let (fd, amo_listener { listener, driver }) =
            (non_null("fd", fd)?, non_null("listener", listener)?);
        fd.write(driver.get_or_init(|| Driver::for_listener(listener)).poll_fd()?.as_raw_fd());
        Ok(())
    })
}
