//! Checks C's arguments, and converts them to Rust's types.

use std::ffi::{CStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::time::Duration;

use crate::amo_status::AMO_ERROR_ARGUMENT;
use crate::status::ErrorStatus;

/// A time with no limit.
pub const AMO_FOREVER: i64 = -1;
/// A flag: give AMO_AGAIN, and send nothing, if there is no room for the message now.
pub const AMO_NONBLOCK: u32 = 1;

pub(crate) fn invalid(name: &str, problem: &str) -> ErrorStatus {
    ErrorStatus::new(AMO_ERROR_ARGUMENT, format_args!("the argument `{name}` {problem}"))
}

#[inline]
pub(crate) fn non_null<T>(name: &str, pointer: Option<T>) -> Result<T, ErrorStatus> {
    pointer.ok_or_else(|| invalid(name, "is NULL"))
}

/// Writes to `out` the handle that `make` gives, or else null.
#[inline]
pub(crate) fn return_handle<T>(
    out: Option<&mut MaybeUninit<*mut T>>,
    make: impl FnOnce() -> Result<T, ErrorStatus>,
) -> Result<(), ErrorStatus> {
    let out = non_null("out", out)?.write(std::ptr::null_mut());
    *out = Box::into_raw(Box::new(make()?));
    Ok(())
}

/// Writes to an out parameter, unless the caller passed null.
#[inline]
pub(crate) fn write_optional<T>(place: Option<&mut MaybeUninit<T>>, value: T) {
    if let Some(place) = place {
        place.write(value);
    }
}

/// # Safety
/// `string` is null, or ends in a zero byte and outlives the result.
pub(crate) unsafe fn c_string<'a>(
    name: &str,
    string: *const c_char,
) -> Result<&'a CStr, ErrorStatus> {
    // SAFETY: the caller vouches for it.
    non_null(name, (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }))
}

/// # Safety
/// As for [`c_string`].
pub(crate) unsafe fn text<'a>(name: &str, string: *const c_char) -> Result<&'a str, ErrorStatus> {
    // SAFETY: the caller vouches for it.
    unsafe { c_string(name, string) }?.to_str().map_err(|_| invalid(name, "is not UTF-8"))
}

/// # Safety
/// `data` is null, or leads to `len` bytes that outlive the result.
#[inline]
pub(crate) unsafe fn bytes<'a>(data: *const c_void, len: usize) -> Result<&'a [u8], ErrorStatus> {
    match len {
        0 => Ok(&[]),
        _ if data.is_null() => Err(invalid("data", "is NULL, and `len` is not 0")),
        _ if len > isize::MAX as usize => Err(invalid("len", "is negative")),
        // SAFETY: the caller vouches for it.
        _ => Ok(unsafe { std::slice::from_raw_parts(data.cast(), len) }),
    }
}

/// A negative time means no limit, and gives `None`.
#[inline]
pub(crate) fn optional_duration(microseconds: i64) -> Option<Duration> {
    microseconds.try_into().ok().map(Duration::from_micros)
}

pub(crate) fn duration(microseconds: i64) -> Duration {
    optional_duration(microseconds).unwrap_or(Duration::MAX)
}

pub(crate) fn may_block(flags: u32) -> Result<bool, ErrorStatus> {
    match flags {
        0 | AMO_NONBLOCK => Ok(flags == 0),
        _ => Err(invalid("flags", "is neither 0 nor AMO_NONBLOCK")),
    }
}
