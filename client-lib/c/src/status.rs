//! Statuses, each thread's last error text, and the guards that keep a panic from reaching C.

use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int};
use std::fmt::Display;
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use amo::{Error, Failure, Reason};

use amo_status::*;

/// Zero and above is a message's outcome, or plain success. Below zero is an error, of which more
/// may be added; an `amo_sender` that gives one has not sent the message.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum amo_status {
    /// Success. For a message, the outcome Done: the receiving application has settled it.
    AMO_OK = 0,
    /// No application has seen the message, and none ever will. It may be retried freely.
    AMO_NOT_DELIVERED = 1,
    /// The message was or will be seen once, or never. Retry it only if a repeat is harmless.
    AMO_UNKNOWN = 2,
    /// Nothing came in the time given, or there is no room now.
    AMO_AGAIN = -1,
    /// An argument is NULL, is not UTF-8, or is out of range.
    AMO_ERROR_ARGUMENT = -2,
    /// An address or a name is malformed.
    AMO_ERROR_ADDRESS = -3,
    /// No daemon answers.
    AMO_ERROR_NO_DAEMON = -4,
    /// The daemon said no, and will again.
    AMO_ERROR_REFUSED = -5,
    /// This user may not do that.
    AMO_ERROR_DENIED = -6,
    /// A limit or a quota has been reached. A later try may succeed.
    AMO_ERROR_BUSY = -7,
    /// The handle was made before a fork, and this is the child.
    AMO_ERROR_FORKED = -8,
    /// The daemon is of a release that this library cannot talk to.
    AMO_ERROR_VERSION = -9,
    /// A system call failed.
    AMO_ERROR_SYSTEM = -10,
    /// The library has a bug. A sender gives AMO_UNKNOWN in its place.
    AMO_ERROR_INTERNAL = -11,
    /// A stream's quota, or the disk, is full. Nothing that was stored is lost.
    AMO_ERROR_FULL = -12,
    /// A stream, or the store of them all, needs an operator.
    AMO_ERROR_BROKEN = -13,
    /// A stream has no such message, or no longer has its outcome.
    AMO_ERROR_SEQUENCE = -14,
    /// A message is larger than a stream takes.
    AMO_ERROR_TOO_LARGE = -15,
    /// A stream's message has its number, but the daemon went away before saying more. It may yet
    /// be delivered, so do not send it again: ask about its number.
    AMO_ERROR_UNCONFIRMED = -16,
}

/// A status other than `AMO_OK`. Making one sets the calling thread's last message and reason.
pub(crate) struct ErrorStatus(amo_status);

/// The strings of `amo_last_message` and `amo_last_reason`, each ending in a zero byte.
struct LastError {
    message: Vec<u8>,
    reason: Vec<u8>,
}

thread_local! {
    static LAST: RefCell<LastError> =
        const { RefCell::new(LastError { message: Vec::new(), reason: Vec::new() }) };
}

fn set(string: &mut Vec<u8>, text: impl Display) {
    string.clear();
    let _ = write!(string, "{text}\0");
}

impl ErrorStatus {
    pub(crate) fn new(status: amo_status, message: impl Display) -> Self {
        Self::with_reason(status, message, "")
    }

    fn with_reason(status: amo_status, message: impl Display, reason: &str) -> Self {
        // A thread that is exiting may have lost its thread-local storage already.
        let _ = LAST.try_with(|last| {
            let last = &mut *last.borrow_mut();
            set(&mut last.message, message);
            set(&mut last.reason, reason);
        });
        Self(status)
    }

    pub(crate) fn timed_out() -> Self {
        Self::new(AMO_AGAIN, "nothing came in the time given")
    }
}

impl From<Failure> for ErrorStatus {
    fn from(failure: Failure) -> Self {
        let (status, reason) = match failure {
            Failure::NotDelivered(reason) => (AMO_NOT_DELIVERED, reason),
            Failure::Unknown(reason) => (AMO_UNKNOWN, reason),
        };
        Self::with_reason(status, failure, reason.name())
    }
}

impl From<amo::WouldBlock> for ErrorStatus {
    fn from(no_room: amo::WouldBlock) -> Self {
        Self::new(AMO_AGAIN, no_room)
    }
}

impl From<Error> for ErrorStatus {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::NoDaemon { .. } => AMO_ERROR_NO_DAEMON,
            Error::Refused(_) => AMO_ERROR_REFUSED,
            Error::Denied(_) => AMO_ERROR_DENIED,
            Error::Busy(_) | Error::TooManySenders(_) => AMO_ERROR_BUSY,
            Error::Forked => AMO_ERROR_FORKED,
            Error::Version(_) => AMO_ERROR_VERSION,
            Error::Address { .. } => AMO_ERROR_ADDRESS,
            Error::Full(_) => AMO_ERROR_FULL,
            Error::Broken(_) => AMO_ERROR_BROKEN,
            Error::Sequence(_) => AMO_ERROR_SEQUENCE,
            Error::TooLarge(_) => AMO_ERROR_TOO_LARGE,
            Error::Unconfirmed { .. } => AMO_ERROR_UNCONFIRMED,
            _ => AMO_ERROR_SYSTEM,
        };
        Self::new(status, error)
    }
}

impl From<io::Error> for ErrorStatus {
    fn from(error: io::Error) -> Self {
        error.downcast::<Error>().map_or_else(|it| Self::new(AMO_ERROR_SYSTEM, it), Self::from)
    }
}

#[inline]
fn catch(
    body: impl FnOnce() -> Result<(), ErrorStatus>,
    panicked: impl FnOnce(String) -> ErrorStatus,
) -> amo_status {
    let result = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Err(panicked(format!("a bug in libamo: {text}")))
    });
    result.map_or_else(|ErrorStatus(status)| status, |()| AMO_OK)
}

/// Runs the body of an exported function.
#[inline]
pub(crate) fn guard(body: impl FnOnce() -> Result<(), ErrorStatus>) -> amo_status {
    catch(body, |text| ErrorStatus::new(AMO_ERROR_INTERNAL, text))
}

/// Runs a body that sends. After a panic, nobody can say that the message has not gone.
#[inline]
pub(crate) fn guard_send(body: impl FnOnce() -> Result<(), ErrorStatus>) -> amo_status {
    catch(body, |text| ErrorStatus::with_reason(AMO_UNKNOWN, text, Reason::Other.name()))
}

/// Runs the body of an exported function that returns no status.
pub(crate) fn guard_value<T: Default>(body: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_default()
}

fn last(string: fn(&LastError) -> &Vec<u8>) -> *const c_char {
    let read = |last: &RefCell<LastError>| {
        CStr::from_bytes_until_nul(string(&last.borrow())).ok().map(CStr::as_ptr)
    };
    LAST.try_with(read).ok().flatten().unwrap_or(c"".as_ptr())
}

/// The cause of this thread's last status other than AMO_OK, for people to read. It is never NULL,
/// and is valid until this thread's next such status.
#[unsafe(no_mangle)]
pub extern "C" fn amo_last_message() -> *const c_char {
    last(|error| &error.message)
}

/// After AMO_NOT_DELIVERED or AMO_UNKNOWN, the stable name of the reason, such as "no_service";
/// after an error, "". It is valid for as long as `amo_last_message`.
#[unsafe(no_mangle)]
pub extern "C" fn amo_last_reason() -> *const c_char {
    last(|error| &error.reason)
}

/// A few words for a status. The string is static.
#[unsafe(no_mangle)]
pub extern "C" fn amo_status_text(status: c_int) -> *const c_char {
    const TEXTS: &[(amo_status, &CStr)] = &[
        (AMO_OK, c"ok"),
        (AMO_NOT_DELIVERED, c"not delivered"),
        (AMO_UNKNOWN, c"outcome unknown"),
        (AMO_AGAIN, c"try again"),
        (AMO_ERROR_ARGUMENT, c"invalid argument"),
        (AMO_ERROR_ADDRESS, c"invalid address"),
        (AMO_ERROR_NO_DAEMON, c"no daemon"),
        (AMO_ERROR_REFUSED, c"refused"),
        (AMO_ERROR_DENIED, c"permission denied"),
        (AMO_ERROR_BUSY, c"busy"),
        (AMO_ERROR_FORKED, c"handle of the parent process"),
        (AMO_ERROR_VERSION, c"version mismatch"),
        (AMO_ERROR_SYSTEM, c"system error"),
        (AMO_ERROR_INTERNAL, c"internal error"),
        (AMO_ERROR_FULL, c"no room to store it"),
        (AMO_ERROR_BROKEN, c"broken stream"),
        (AMO_ERROR_SEQUENCE, c"no such message"),
        (AMO_ERROR_TOO_LARGE, c"message too large"),
        (AMO_ERROR_UNCONFIRMED, c"message unconfirmed"),
    ];
    let known = TEXTS.iter().find(|(known, _)| *known as c_int == status);
    known.map_or(c"no such status", |(_, text)| text).as_ptr()
}

/// The library's version, such as "0.1.0". The string is static.
#[unsafe(no_mangle)]
pub extern "C" fn amo_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn last_error() -> [String; 2] {
        // SAFETY: both are strings, and nothing fails on this thread before they are copied.
        let copy = |string| unsafe { CStr::from_ptr(string) }.to_str().unwrap().into();
        [amo_last_message(), amo_last_reason()].map(copy)
    }

    #[test]
    fn a_panic_becomes_a_status_that_never_invites_a_retry() {
        assert_eq!(last_error(), ["", ""]);
        assert_eq!(guard_send(|| panic!("sent {}", line!() > 0)), AMO_UNKNOWN);
        assert_eq!(last_error(), ["a bug in libamo: sent true", "other"]);
        assert_eq!(guard(|| panic!("oops")), AMO_ERROR_INTERNAL);
        assert_eq!(last_error(), ["a bug in libamo: oops", ""]);
        assert_eq!(guard_value::<usize>(|| panic!()), 0);
    }
}
