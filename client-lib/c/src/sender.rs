//! Sending and calling.

use std::borrow::Cow;
use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::sync::{Arc, Weak};

use amo::Sender;
use amo::driven::DrivenMessage;

use crate::arguments::{
    bytes, invalid, may_block, non_null, optional_duration, return_handle, text,
};
use crate::buffer::store_reply;
use crate::client::ClientState;
use crate::status::{ErrorStatus, guard, guard_send, guard_value};
use crate::{amo_buffer, amo_client, amo_status};

/// Sends to one service. Its messages arrive in the order sent.
pub struct amo_sender {
    sender: Sender,
    client: Weak<ClientState>,
}

impl amo_sender {
    #[inline]
    fn with_timeout(&self, timeout_us: i64) -> Cow<'_, Sender> {
        let timed = optional_duration(timeout_us).map(|timeout| self.sender.with_timeout(timeout));
        timed.map_or(Cow::Borrowed(&self.sender), Cow::Owned)
    }

    fn start(
        &self,
        call: bool,
        message: &[u8],
        timeout_us: i64,
        flags: u32,
        tag: *mut c_void,
    ) -> Result<(), ErrorStatus> {
        let closed = || invalid("sender", "is of a closed client, which can report no outcome");
        let (client, sender) =
            (self.client.upgrade().ok_or_else(closed)?, self.with_timeout(timeout_us));
        let driven = match (call, may_block(flags)?) {
            (false, true) => DrivenMessage::from_pending(sender.start_send(message)),
            (true, true) => DrivenMessage::from_pending(sender.start_call(message)),
            (false, false) => DrivenMessage::from_pending(sender.try_send(message)?),
            (true, false) => DrivenMessage::from_pending(sender.try_call(message)?),
        };
        client.track(driven, tag)
    }
}

/// Makes a sender to "host[:port]/service", or to "/service" on this host. Nothing is looked up or
/// sent before its first message.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_sender_open(
    client: Option<&amo_client>,
    address: *const c_char,
    out: Option<&mut MaybeUninit<*mut amo_sender>>,
) -> amo_status {
    let open = || {
        let amo_client(shared) = non_null("client", client)?;
        // SAFETY: the caller gives a string.
        let sender = shared.client().sender(unsafe { text("address", address) }?)?;
        Ok(amo_sender { sender, client: Arc::downgrade(shared) })
    };
    guard(|| return_handle(out, open))
}

/// Closes a sender. The messages that were started go on, and their outcomes are reported.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_sender_close(sender: Option<Box<amo_sender>>) {
    guard_value(|| drop(sender));
}

/// Sends a message, waits until the application there has settled it, and returns the outcome.
/// After `timeout_us` that is AMO_NOT_DELIVERED if it has not left this host, else AMO_UNKNOWN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_send(
    sender: Option<&amo_sender>,
    data: *const c_void,
    len: usize,
    timeout_us: i64,
) -> amo_status {
    guard_send(|| {
        // SAFETY: the caller gives that many bytes.
        let message = unsafe { bytes(data, len) }?;
        Ok(non_null("sender", sender)?.with_timeout(timeout_us).send(message).into_result()?)
    })
}

/// As `amo_send`, and puts the reply in `reply`, unless that is NULL. `data` may lie in `reply`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_call(
    sender: Option<&amo_sender>,
    data: *const c_void,
    len: usize,
    timeout_us: i64,
    reply: Option<&mut amo_buffer>,
) -> amo_status {
    guard_send(|| {
        // SAFETY: the caller gives that many bytes. If they are the buffer's, it is left alone
        // until the call is over.
        let message = unsafe { bytes(data, len) }?;
        let sender = non_null("sender", sender)?.with_timeout(timeout_us);
        match reply {
            Some(reply) if !reply.contains(data) => {
                let mut reused = reply.take();
                let outcome = sender.call_into(message, &mut reused);
                reply.put(reused);
                Ok(outcome.into_result()?)
            }
            reply => Ok(store_reply(sender.call(message), reply)?),
        }
    })
}

/// Sends a message without waiting for its outcome. It waits only for room, and not even for that
/// if `flags` is AMO_NONBLOCK. After AMO_OK, `amo_client_next` reports the outcome once, with `tag`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_start_send(
    sender: Option<&amo_sender>,
    data: *const c_void,
    len: usize,
    timeout_us: i64,
    flags: u32,
    tag: *mut c_void,
) -> amo_status {
    // SAFETY: the caller gives that many bytes.
    let message = || unsafe { bytes(data, len) };
    guard_send(|| non_null("sender", sender)?.start(false, message()?, timeout_us, flags, tag))
}

/// As `amo_start_send`, for a call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_start_call(
    sender: Option<&amo_sender>,
    data: *const c_void,
    len: usize,
    timeout_us: i64,
    flags: u32,
    tag: *mut c_void,
) -> amo_status {
    // SAFETY: the caller gives that many bytes.
    let message = || unsafe { bytes(data, len) };
    guard_send(|| non_null("sender", sender)?.start(true, message()?, timeout_us, flags, tag))
}
