//! A received message, and the functions that settle it.

use std::ffi::{CString, c_char, c_void};
use std::mem::MaybeUninit;
use std::sync::OnceLock;

use amo::{Durable, Incoming, Receipt};

use crate::amo_status;
use crate::arguments::{bytes, non_null, write_optional};
use crate::status::{guard, guard_value};

/// A received message. Give it to `amo_ack`, `amo_reply` or `amo_drop`, from any thread and in any
/// order. That frees it, and all that was read from it.
pub struct amo_message {
    payload: Vec<u8>,
    receipt: Receipt,
    source: OnceLock<CString>,
    stream_name: OnceLock<CString>,
}

impl amo_message {
    #[inline]
    pub(crate) fn new(message: Incoming) -> Self {
        let (payload, receipt) = message.into_parts();
        Self { payload, receipt, source: OnceLock::new(), stream_name: OnceLock::new() }
    }
}

/// Gives `text` as a C string that stays valid for as long as `place` lasts.
pub(crate) fn cached_c_string(place: &OnceLock<CString>, text: impl ToString) -> *const c_char {
    place.get_or_init(|| CString::new(text.to_string()).unwrap_or_default()).as_ptr()
}

/// A message's bytes, which no zero follows. They may be changed, to make the reply in place.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_data(message: Option<&mut amo_message>) -> *mut u8 {
    message.map_or(std::ptr::null_mut(), |message| message.payload.as_mut_ptr())
}

/// How many bytes a message has.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_len(message: Option<&amo_message>) -> usize {
    message.map_or(0, |message| message.payload.len())
}

/// Whether the message's sender waits for a reply.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_is_call(message: Option<&amo_message>) -> bool {
    message.is_some_and(|message| message.receipt.is_call())
}

/// The daemon that sent it, as "address:port"; or NULL if it was sent to "/service" on this host.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_source(message: Option<&amo_message>) -> *const c_char {
    let source =
        |message: &amo_message| Some(cached_c_string(&message.source, message.receipt.source()?));
    message.and_then(source).unwrap_or(std::ptr::null())
}

/// Whether it was sent to "/service" on this host. If so, `uid` gets the sending program's user.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_user(
    message: Option<&amo_message>,
    uid: Option<&mut MaybeUninit<u32>>,
) -> bool {
    message
        .and_then(|message| message.receipt.user())
        .map(|user| write_optional(uid, user))
        .is_some()
}

fn durable(message: Option<&amo_message>) -> Option<&Durable> {
    message?.receipt.durable()
}

/// A durable message's number in its stream, from 1; or 0 if it is not durable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_sequence(message: Option<&amo_message>) -> u64 {
    durable(message).map_or(0, Durable::sequence)
}

/// The id of a durable message's stream, or 0. Keep positions under this, and not under its name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_stream_id(message: Option<&amo_message>) -> u64 {
    durable(message).map_or(0, Durable::stream)
}

/// The name of a durable message's stream, or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_stream_name(message: Option<&amo_message>) -> *const c_char {
    let both = message.zip(durable(message));
    both.map_or(std::ptr::null(), |(message, place)| {
        cached_c_string(&message.stream_name, place.name())
    })
}

/// Whether a listener may have been shown it before: see `amo_options_set_redeliver`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_message_is_redelivery(message: Option<&amo_message>) -> bool {
    durable(message).is_some_and(Durable::is_redelivery)
}

/// Settles a message as done, and frees it. A call gets an empty reply.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_ack(message: Option<Box<amo_message>>) {
    guard_value(|| message.map(|message| message.receipt.ack()));
}

/// Settles a message as done, with a reply if it is a call, and frees it. `data` may lie in the
/// message. After an error, or with a reply over the size limit, it is as if it had been dropped.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_reply(
    message: Option<Box<amo_message>>,
    data: *const c_void,
    len: usize,
) -> amo_status {
    guard(|| {
        let message = non_null("message", message)?;
        // SAFETY: the caller gives that many bytes. The message's own are freed only afterwards.
        message.receipt.reply(unsafe { bytes(data, len) }?);
        Ok(())
    })
}

/// Frees a message without settling it. Its sender's outcome is AMO_UNKNOWN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_drop(message: Option<Box<amo_message>>) {
    guard_value(|| drop(message));
}
