//! Durable streams.

use std::ffi::{CString, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::time::Duration;

use amo::driven::{MessageWait, stream_writer};
use amo::{Stream, WouldBlock};

use crate::arguments::{bytes, duration, may_block, non_null, return_handle, text};
use crate::buffer::store_reply;
use crate::message::cached_c_string;
use crate::options::or_default;
use crate::status::{ErrorStatus, guard, guard_send, guard_value};
use crate::{amo_buffer, amo_options, amo_status};

/// A named, durable sender: an outbox on this host's disk. Its messages are numbered from 1. Once
/// one is stored, the daemon delivers it once and in order, whatever crashes. Its outcome is kept
/// until it is forgotten. A stream has one handle at a time.
pub struct amo_stream {
    stream: Stream,
    address: OnceLock<CString>,
}

type Sequence<'a> = Option<&'a mut MaybeUninit<u64>>;

/// Where the message's number goes. It is 0 until there is one.
fn number_slot<'a>(sequence: Sequence<'a>, scratch: &'a mut MaybeUninit<u64>) -> &'a mut u64 {
    sequence.unwrap_or(scratch).write(0)
}

/// Submits a message, and tells the caller its number, or 0.
fn start(
    stream: Option<&amo_stream>,
    call: bool,
    message: Result<&[u8], ErrorStatus>,
    flags: u32,
    sequence: Sequence<'_>,
) -> Result<(), ErrorStatus> {
    let mut scratch = MaybeUninit::uninit();
    let sequence = number_slot(sequence, &mut scratch);
    let (writer, message) = (stream_writer(&non_null("stream", stream)?.stream, None), message?);
    let timeout = if may_block(flags)? { Duration::MAX } else { Duration::ZERO };
    *sequence = writer.submit(call, message, timeout)?.ok_or(WouldBlock)?;
    Ok(())
}

/// As `start`, and returns a wait for the message.
fn start_and_wait(
    stream: Option<&amo_stream>,
    call: bool,
    message: Result<&[u8], ErrorStatus>,
    sequence: Sequence<'_>,
) -> Result<MessageWait, ErrorStatus> {
    let mut scratch = MaybeUninit::uninit();
    let sequence = number_slot(sequence, &mut scratch);
    let (writer, message) = (stream_writer(&non_null("stream", stream)?.stream, None), message?);
    let wait = writer.submit_and_wait(call, message, Duration::MAX)?.ok_or(WouldBlock)?;
    *sequence = wait.sequence();
    Ok(wait)
}

fn read<T: Default>(stream: Option<&amo_stream>, read: impl FnOnce(&Stream) -> T) -> T {
    guard_value(|| stream.map(|stream| read(&stream.stream)).unwrap_or_default())
}

/// Opens the stream of this name, or makes it. It leads to `address`; if that is NULL, the stream
/// must exist. The daemons at both ends need a state directory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_open(
    options: Option<&amo_options>,
    name: *const c_char,
    address: *const c_char,
    out: Option<&mut MaybeUninit<*mut amo_stream>>,
) -> amo_status {
    // SAFETY: the caller gives strings.
    let string = |name, string| unsafe { text(name, string) };
    let open = || {
        let (options, name) = (or_default(options), string("name", name)?);
        let stream = match address.is_null() {
            true => options.existing_stream(name)?,
            false => options.stream(name, string("address", address)?)?,
        };
        Ok(amo_stream { stream, address: OnceLock::new() })
    };
    guard(|| return_handle(out, open))
}

/// Closes a stream's handle. What is stored is still delivered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_close(stream: Option<Box<amo_stream>>) {
    guard_value(|| drop(stream));
}

/// Removes the stream of this name from the disk, with its outcomes and the messages that have none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_drop_stream(
    options: Option<&amo_options>,
    name: *const c_char,
) -> amo_status {
    // SAFETY: the caller gives a string.
    guard(|| Ok(or_default(options).drop_stream(unsafe { text("name", name) }?)?))
}

/// Sends a message, and waits until it is stored. `sequence`, unless it is NULL, gets the message's
/// number, or 0. After AMO_ERROR_UNCONFIRMED or AMO_ERROR_BROKEN, a message that has a number may
/// yet be stored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_send(
    stream: Option<&amo_stream>,
    data: *const c_void,
    len: usize,
    sequence: Option<&mut MaybeUninit<u64>>,
) -> amo_status {
    guard_send(|| {
        // SAFETY: the caller gives that many bytes.
        let wait = start_and_wait(stream, false, unsafe { bytes(data, len) }, sequence)?;
        wait.stored(Duration::MAX)?.ok_or_else(ErrorStatus::timed_out)
    })
}

/// As `amo_stream_send`, for a call; and waits for its outcome, as `amo_stream_outcome` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_call(
    stream: Option<&amo_stream>,
    data: *const c_void,
    len: usize,
    sequence: Option<&mut MaybeUninit<u64>>,
    reply: Option<&mut amo_buffer>,
) -> amo_status {
    guard_send(|| {
        // SAFETY: the caller gives that many bytes.
        let wait = start_and_wait(stream, true, unsafe { bytes(data, len) }, sequence)?;
        Ok(store_reply(wait.outcome(Duration::MAX)?.ok_or_else(ErrorStatus::timed_out)?, reply)?)
    })
}

/// Submits a message, which is not stored yet. It waits only for room, and not even for that if
/// `flags` is AMO_NONBLOCK.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_start_send(
    stream: Option<&amo_stream>,
    data: *const c_void,
    len: usize,
    flags: u32,
    sequence: Option<&mut MaybeUninit<u64>>,
) -> amo_status {
    // SAFETY: the caller gives that many bytes.
    guard_send(|| start(stream, false, unsafe { bytes(data, len) }, flags, sequence))
}

/// As `amo_stream_start_send`, for a call.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_start_call(
    stream: Option<&amo_stream>,
    data: *const c_void,
    len: usize,
    flags: u32,
    sequence: Option<&mut MaybeUninit<u64>>,
) -> amo_status {
    // SAFETY: the caller gives that many bytes.
    guard_send(|| start(stream, true, unsafe { bytes(data, len) }, flags, sequence))
}

/// Waits at most `wait_us` until this message is stored, and so all before it; or gives AMO_AGAIN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_wait_stored(
    stream: Option<&amo_stream>,
    sequence: u64,
    wait_us: i64,
) -> amo_status {
    guard(|| {
        let is_stored =
            non_null("stream", stream)?.stream.wait_stored_timeout(sequence, duration(wait_us));
        is_stored?.then_some(()).ok_or_else(ErrorStatus::timed_out)
    })
}

/// Waits at most `wait_us` for a message's outcome, and returns it, or else AMO_AGAIN. `reply`,
/// unless it is NULL, gets the reply. Outcomes come in order.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_outcome(
    stream: Option<&amo_stream>,
    sequence: u64,
    wait_us: i64,
    reply: Option<&mut amo_buffer>,
) -> amo_status {
    guard(|| {
        let outcome =
            non_null("stream", stream)?.stream.outcome_timeout(sequence, duration(wait_us))?;
        Ok(store_reply(outcome.ok_or_else(ErrorStatus::timed_out)?, reply)?)
    })
}

/// Lets the daemon discard the outcomes up to this one. Until then replies count against the quota.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_forget(stream: Option<&amo_stream>, through: u64) {
    read(stream, |stream| stream.forget(through));
}

/// Takes messages again after AMO_ERROR_FULL or AMO_ERROR_DENIED. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_resume(stream: Option<&amo_stream>) {
    read(stream, Stream::resume);
}

/// Gives the next message this number, and clears a refusal. A message whose number the stream has
/// already is not stored again, so a program may replay its input while no other thread sends.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_resume_at(
    stream: Option<&amo_stream>,
    sequence: u64,
) -> amo_status {
    guard(|| Ok(non_null("stream", stream)?.stream.resume_at(sequence)?))
}

/// Where a stream leads. The string lasts as long as the handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_address(stream: Option<&amo_stream>) -> *const c_char {
    stream.map_or(std::ptr::null(), |it| cached_c_string(&it.address, it.stream.address()))
}

/// The id by which a listener knows the stream.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_id(stream: Option<&amo_stream>) -> u64 {
    read(stream, Stream::id)
}

/// The number of the last message that is known to be stored, or 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_last_stored(stream: Option<&amo_stream>) -> u64 {
    read(stream, Stream::last_stored)
}

/// The number that the next message gets.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_next_sequence(stream: Option<&amo_stream>) -> u64 {
    read(stream, Stream::next_sequence)
}

/// The number of the first message whose outcome has not been forgotten. It may be yet to come.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_first_uncollected(stream: Option<&amo_stream>) -> u64 {
    read(stream, |stream| *stream.uncollected().start())
}

/// Gives a descriptor for `poll` or `epoll`. It is the stream's, and stays the same when the daemon
/// restarts. When it is readable, call `amo_stream_process`; then the functions that were given no
/// wait, or AMO_NONBLOCK, may get further.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_fd(
    stream: Option<&amo_stream>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> amo_status {
    guard(|| {
        non_null("fd", fd)?.write(non_null("stream", stream)?.stream.poll_fd()?.as_raw_fd());
        Ok(())
    })
}

/// Reads what the daemon has written, and clears the descriptor until there is more.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amo_stream_process(stream: Option<&amo_stream>) {
    read(stream, Stream::process);
}
