//! How to find the daemon, and how to wait.

use std::ffi::{OsStr, c_char};
use std::os::unix::ffi::OsStrExt;

use amo::Options;

use crate::amo_status;
use crate::arguments::{c_string, duration, non_null};
use crate::status::{ErrorStatus, guard};

/// Settings for attaching. Wherever they are asked for, NULL gives the defaults.
pub struct amo_options(Options);

pub(crate) fn or_default(options: Option<&amo_options>) -> Options {
    options.map(|options| options.0.clone()).unwrap_or_default()
}

fn change(
    options: Option<&mut amo_options>,
    change: impl FnOnce(Options) -> Result<Options, ErrorStatus>,
) -> amo_status {
    guard(|| {
        let amo_options(options) = non_null("options", options)?;
        change(options.clone()).map(|changed| *options = changed)
    })
}

/// Makes the default settings. They may be freed as soon as they have been used.
#[unsafe(no_mangle)]
pub extern "C" fn amo_options_new() -> Box<amo_options> {
    Box::new(amo_options(Options::new()))
}

/// Frees settings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_options_free(options: Option<Box<amo_options>>) {
    drop(options);
}

/// Names the daemon's socket. By default that is $AMO_SOCKET, or else this user's own daemon's, or
/// else the system's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_options_set_socket(
    options: Option<&mut amo_options>,
    path: *const c_char,
) -> amo_status {
    // SAFETY: the caller gives a string.
    let path = || unsafe { c_string("path", path) };
    change(options, |options| Ok(options.socket(OsStr::from_bytes(path()?.to_bytes()))))
}

/// How long to wait for a daemon that has not started yet: 3 s by default.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_options_set_wait_for_daemon(
    options: Option<&mut amo_options>,
    wait_us: i64,
) -> amo_status {
    change(options, |options| Ok(options.wait_for_daemon(duration(wait_us))))
}

/// How long messages wait for a daemon that has gone away: 10 s by default.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_options_set_wait_for_restart(
    options: Option<&mut amo_options>,
    wait_us: i64,
) -> amo_status {
    change(options, |options| Ok(options.wait_for_restart(duration(wait_us))))
}

/// How long a blocking call spins before it sleeps: 100 microseconds by default.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_options_set_spin(
    options: Option<&mut amo_options>,
    spin_us: i64,
) -> amo_status {
    change(options, |options| Ok(options.spin(duration(spin_us))))
}

/// Whether a listener is shown again the durable messages that it drops, and those that an earlier
/// such listener died with. By default it is not, and their outcome is AMO_UNKNOWN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_options_set_redeliver(
    options: Option<&mut amo_options>,
    redeliver: bool,
) -> amo_status {
    change(options, |options| Ok(options.redeliver(redeliver)))
}
