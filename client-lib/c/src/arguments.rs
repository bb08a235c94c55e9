//! From what C gives to what Rust takes.

use std::ffi::{CStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::time::Duration;

use crate::amo_status::AMO_ERROR_ARGUMENT;
use crate::status::Fault;

/// A time with no limit.
pub const AMO_FOREVER: i64 = -1;
/// A flag: give AMO_AGAIN, and send nothing, if there is no room for the message now.
pub const AMO_NONBLOCK: u32 = 1;

pub(crate) fn invalid(name: &str, problem: &str) -> Fault {
    Fault::new(AMO_ERROR_ARGUMENT, format_args!("the argument `{name}` {problem}"))
}

#[inline]
pub(crate) fn given<T>(name: &str, pointer: Option<T>) -> Result<T, Fault> {
    pointer.ok_or_else(|| invalid(name, "is NULL"))
}

/// Fills the place for a new handle with what `make` gives, or else with null.
#[inline]
pub(crate) fn hand_out<T>(
    out: Option<&mut MaybeUninit<*mut T>>,
    make: impl FnOnce() -> Result<T, Fault>,
) -> Result<(), Fault> {
    let out = given("out", out)?.write(std::ptr::null_mut());
    *out = Box::into_raw(Box::new(make()?));
    Ok(())
}

/// Fills a place that the caller may leave out.
#[inline]
pub(crate) fn tell<T>(place: Option<&mut MaybeUninit<T>>, value: T) {
    if let Some(place) = place {
        place.write(value);
    }
}

/// # Safety
/// `string` is null, or ends in a zero byte and outlives the result.
pub(crate) unsafe fn c_string<'a>(name: &str, string: *const c_char) -> Result<&'a CStr, Fault> {
    // SAFETY: the caller vouches for it.
    given(name, (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }))
}

/// # Safety
/// As for [`c_string`].
pub(crate) unsafe fn text<'a>(name: &str, string: *const c_char) -> Result<&'a str, Fault> {
    // SAFETY: the caller vouches for it.
    unsafe { c_string(name, string) }?.to_str().map_err(|_| invalid(name, "is not UTF-8"))
}

/// # Safety
/// `data` is null, or leads to `len` bytes that outlive the result.
#[inline]
pub(crate) unsafe fn bytes<'a>(data: *const c_void, len: usize) -> Result<&'a [u8], Fault> {
    match len {
        0 => Ok(&[]),
        _ if data.is_null() => Err(invalid("data", "is NULL, and `len` is not 0")),
        _ if len > isize::MAX as usize => Err(invalid("len", "is negative")),
        // SAFETY: the caller vouches for it.
        _ => Ok(unsafe { std::slice::from_raw_parts(data.cast(), len) }),
    }
}

/// `None` is for ever.
#[inline]
pub(crate) fn time(microseconds: i64) -> Option<Duration> {
    microseconds.try_into().ok().map(Duration::from_micros)
}

pub(crate) fn span(microseconds: i64) -> Duration {
    time(microseconds).unwrap_or(Duration::MAX)
}

pub(crate) fn may_block(flags: u32) -> Result<bool, Fault> {
    match flags {
        0 | AMO_NONBLOCK => Ok(flags == 0),
        _ => Err(invalid("flags", "is neither 0 nor AMO_NONBLOCK")),
    }
}
