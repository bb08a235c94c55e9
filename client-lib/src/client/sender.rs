//! The handle that sends to one service.

use std::convert::identity;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_ring::Reason;

use super::entries::{DEADLINE_GRACE, MessageRef};
use super::handle::{EntryHandle, SlotHandle, Submission};
use super::pending::{Batch, Pending};
use super::queue::{QueueKey, QueuedMessage};
use super::slot::MessageHeader;
use super::table::SenderTable;
use crate::Outcome;
use crate::session::{Guard, State};

/// There is no room for the message now. It has not been sent, and has no outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no room for the message now")]
pub struct WouldBlock;

/// Sends to one service. Its messages arrive in the order sent; clones share that order.
#[derive(Clone)]
pub struct Sender {
    handle: Arc<SlotHandle>,
    timeout: Option<Duration>,
}

impl Sender {
    pub(super) fn new(handle: SlotHandle) -> Self {
        Self { handle: Arc::new(handle), timeout: None }
    }

    /// The address that it was made with.
    pub fn address(&self) -> &str {
        self.handle.address()
    }

    /// A clone whose messages each get their outcome within `timeout`: `NotDelivered` if one has
    /// not left this host by then, else `Unknown`. With none, a live listener may take for ever.
    ///
    /// The daemon counts from when it takes the message. If it is stopped, the outcome is `Unknown`
    /// a second late, and the message may still be delivered once the daemon goes on. A message
    /// that a daemon gives back as it shuts down may also get its outcome a second late.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { handle: self.handle.clone(), timeout: Some(timeout) }
    }

    /// Sends a message, and waits until the application there has settled it.
    pub fn send(&self, message: impl AsRef<[u8]>) -> Outcome {
        self.submit_and_wait(false, message.as_ref(), &mut Vec::new())
    }

    /// Sends a message, and waits for its reply.
    pub fn call(&self, message: impl AsRef<[u8]>) -> Outcome<Vec<u8>> {
        let mut reply = Vec::new();
        self.submit_and_wait(true, message.as_ref(), &mut reply).map(|()| reply)
    }

    /// [`call`](Self::call) with no allocation: the reply replaces the contents of `reply`.
    pub fn call_into(&self, message: impl AsRef<[u8]>, reply: &mut Vec<u8>) -> Outcome {
        reply.clear();
        self.submit_and_wait(true, message.as_ref(), reply)
    }

    /// Sends a message without waiting for its outcome. It waits only for room.
    pub fn start_send(&self, message: impl AsRef<[u8]>) -> Pending {
        let message = message.as_ref();
        self.start_send_with(message.len(), |buffer| buffer.copy_from_slice(message))
    }

    /// Makes a call without waiting for its reply. It waits only for room.
    pub fn start_call(&self, message: impl AsRef<[u8]>) -> Pending<Vec<u8>> {
        let message = message.as_ref();
        self.start_call_with(message.len(), |buffer| buffer.copy_from_slice(message))
    }

    /// [`start_send`](Self::start_send) of `len` bytes that `fill` writes straight into shared
    /// memory. It must write them all, since the buffer holds earlier messages, and it must not use
    /// this client, which is locked.
    pub fn start_send_with(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Pending {
        Pending::new(self.start(false, len, fill), drop)
    }

    /// [`start_call`](Self::start_call), written as [`start_send_with`](Self::start_send_with) does.
    pub fn start_call_with(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Pending<Vec<u8>> {
        Pending::new(self.start(true, len, fill), identity)
    }

    /// [`start_send`](Self::start_send) if there is room now.
    pub fn try_send(&self, message: impl AsRef<[u8]>) -> Result<Pending, WouldBlock> {
        Ok(Pending::new(self.try_start(false, message.as_ref())?, drop))
    }

    /// [`start_call`](Self::start_call) if there is room now.
    pub fn try_call(&self, message: impl AsRef<[u8]>) -> Result<Pending<Vec<u8>>, WouldBlock> {
        Ok(Pending::new(self.try_start(true, message.as_ref())?, identity))
    }

    /// Sends many messages at the cost of few. It waits only for room. They are not a unit: each
    /// has its own outcome, and one timeout covers them all.
    pub fn start_batch(&self, messages: &[impl AsRef<[u8]>]) -> Batch {
        let session = self.handle.session();
        let len = messages.len();
        let Ok(mut state) = session.lock() else {
            return Batch::new(self.entry_handle(Submission::Forked), len);
        };
        session.pump(&mut state);
        let deadline = self.deadline();
        let key = self.add_entry(&mut state, len, deadline);
        let mut header = self.header(false, 0);
        let mut index = 0;
        while let Some(message) = messages.get(index) {
            header.len = message.as_ref().len();
            let admitted;
            (state, admitted) = self.wait_for_room(state, &mut header, deadline);
            let State { role: table, connection, .. } = &mut *state;
            let next = MessageRef { key, index };
            match admitted {
                Ok(()) => index += table.write_run(connection, header, next, &messages[index..]),
                Err(reason) => {
                    table.pending().refuse(next, reason);
                    index += 1;
                }
            }
        }
        state.connection.flush();
        Batch::new(self.entry_handle(Submission::Entry(key)), len)
    }
}

// The steps that the methods above are made of, in the order in which a call takes them.
impl Sender {
    /// Sends one message, and blocks until its outcome. A call's reply goes into `reply`.
    fn submit_and_wait(&self, call: bool, message: &[u8], reply: &mut Vec<u8>) -> Outcome {
        let Ok(state) = self.handle.session().lock() else {
            return Outcome::NotDelivered(Reason::Forked);
        };
        let fill = |buffer: &mut [u8]| buffer.copy_from_slice(message);
        let (mut state, key) = self.submit(state, call, message.len(), fill);
        state.role.pending().set_reply_buffer(key, std::mem::take(reply));
        let results = self
            .handle
            .wait_for_results(state, key, None)
            .expect("a wait with no timeout ends with the outcome");
        let verdict = results.verdict();
        *reply = results.reply;
        Outcome::new(verdict, || ())
    }

    /// Waits for room, then writes or refuses one message. Returns the key of its pending entry.
    #[inline]
    fn submit<'a>(
        &'a self,
        mut state: Guard<'a, SenderTable>,
        call: bool,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> (Guard<'a, SenderTable>, usize) {
        self.handle.session().pump(&mut state);
        let (mut header, deadline) = (self.header(call, len), self.deadline());
        let (mut state, admitted) = self.wait_for_room(state, &mut header, deadline);
        let key = self.write_or_refuse(&mut state, header, deadline, admitted, fill);
        (state, key)
    }

    /// Waits until the message can be written, or cannot be sent at all. The time that it waits is
    /// taken off the header's timeout.
    #[inline]
    fn wait_for_room<'a>(
        &'a self,
        mut state: Guard<'a, SenderTable>,
        header: &mut MessageHeader,
        deadline: Option<Instant>,
    ) -> (Guard<'a, SenderTable>, Result<(), Reason>) {
        if let Some(admitted) = admit(&mut state, *header) {
            return (state, admitted);
        }
        let (state, admitted) =
            self.handle.session().wait(state, deadline, |state| admit(state, *header));
        header.timeout =
            deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        (state, admitted.unwrap_or(Err(Reason::Deadline)))
    }

    /// Writes one message into the ring and publishes it; or, if it was not admitted, ends it
    /// `NotDelivered`. Returns the key of its pending entry.
    #[inline]
    fn write_or_refuse(
        &self,
        state: &mut State<SenderTable>,
        header: MessageHeader,
        deadline: Option<Instant>,
        admitted: Result<(), Reason>,
        fill: impl FnOnce(&mut [u8]),
    ) -> usize {
        // The entry is added only after `fill`, so that a panic there leaves none behind.
        if admitted.is_ok() {
            let message = MessageRef { key: state.role.pending().next_key(), index: 0 };
            state.role.write(&mut state.connection, header, message, fill);
            state.connection.flush();
        }
        let key = self.add_entry(state, 1, deadline);
        if let Err(reason) = admitted {
            state.role.pending().refuse(MessageRef { key, index: 0 }, reason);
        }
        key
    }

    /// Adds a pending entry for `count` messages, and returns its key.
    #[inline]
    fn add_entry(
        &self,
        state: &mut State<SenderTable>,
        count: usize,
        deadline: Option<Instant>,
    ) -> usize {
        // With the first deadline, an event loop must start to look for overdue entries.
        if deadline.is_some() && !state.role.pending().has_deadlines() {
            self.handle.session().wake_event_loop_if_no_timer(DEADLINE_GRACE);
        }
        state.role.pending().insert(self.handle.slot(), count, deadline)
    }

    /// Submits a message, waiting only for room.
    #[inline]
    fn start(&self, call: bool, len: usize, fill: impl FnOnce(&mut [u8])) -> EntryHandle {
        let submit = |state| Submission::Entry(self.submit(state, call, len, fill).1);
        self.entry_handle(self.handle.session().lock().map_or(Submission::Forked, submit))
    }

    /// Submits a message if it need not wait for room.
    fn try_start(&self, call: bool, message: &[u8]) -> Result<EntryHandle, WouldBlock> {
        let Ok(mut state) = self.handle.session().lock() else {
            return Ok(self.entry_handle(Submission::Forked));
        };
        self.handle.session().pump(&mut state);
        let header = self.header(call, message.len());
        let Some(admitted) = admit(&mut state, header) else {
            state.connection.flush();
            return Err(WouldBlock);
        };
        let fill = |buffer: &mut [u8]| buffer.copy_from_slice(message);
        let key = self.write_or_refuse(&mut state, header, self.deadline(), admitted, fill);
        Ok(self.entry_handle(Submission::Entry(key)))
    }

    /// Submits a message; or, if it must wait, copies it into the send queue and gives its key there.
    pub(super) fn start_or_queue(
        &self,
        call: bool,
        message: &[u8],
    ) -> (EntryHandle, Option<QueueKey>) {
        let session = self.handle.session();
        let Ok(mut state) = session.lock() else {
            return (self.entry_handle(Submission::Forked), None);
        };
        session.pump(&mut state);
        let (header, deadline) = (self.header(call, message.len()), self.deadline());
        // A message must not overtake those of its sender that are queued.
        let admitted = if state.role.queue().has_sender(header.slot) {
            state.role.refusal(&state.connection, header).map(Err)
        } else {
            admit(&mut state, header)
        };
        if let Some(admitted) = admitted {
            let fill = |buffer: &mut [u8]| buffer.copy_from_slice(message);
            let key = self.write_or_refuse(&mut state, header, deadline, admitted, fill);
            return (self.entry_handle(Submission::Entry(key)), None);
        }
        let entry = self.add_entry(&mut state, 1, deadline);
        let queued = QueuedMessage { entry, call, deadline, payload: message.into() };
        let queue_key = state.role.queue().push(header.slot, queued);
        if deadline.is_some() && deadline == state.role.queue().first_deadline() {
            session.wake_event_loop(Duration::ZERO);
        }
        // The sender's `Open` may have been written, and the daemon must take it to make room.
        session.pump(&mut state);
        (self.entry_handle(Submission::Entry(entry)), Some(queue_key))
    }

    /// Whether any of its messages is in the send queue.
    pub(super) fn has_queued(&self) -> bool {
        let state = self.handle.session().lock();
        state.is_ok_and(|mut state| state.role.queue().has_sender(self.handle.slot()))
    }

    fn header(&self, call: bool, len: usize) -> MessageHeader {
        MessageHeader { slot: self.handle.slot(), call, timeout: self.timeout, len }
    }

    #[inline]
    fn deadline(&self) -> Option<Instant> {
        self.timeout.and_then(|timeout| Instant::now().checked_add(timeout))
    }

    fn entry_handle(&self, submission: Submission) -> EntryHandle {
        EntryHandle::new(self.handle.clone(), submission)
    }
}

#[inline]
fn admit(state: &mut State<SenderTable>, header: MessageHeader) -> Option<Result<(), Reason>> {
    state.role.admit(&mut state.connection, header)
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender")
            .field("address", &self.address())
            .field("timeout", &self.timeout)
            .finish()
    }
}
