//! The state of a stream's handle. This file has what its callers ask of it, and [`channel`] has
//! its exchange with the daemon.

mod channel;

use std::ops::RangeInclusive;

use amo_ring::durable::{FromWriter, RefusalKind};

use super::caller::Caller;
use super::outcomes::FetchedOutcomes;
use super::refusals::{Refusal, Refusals};
use super::unstored::UnstoredMessages;
use super::waits::{WaitKey, Waits};
use crate::sabotage::{Flaw, flawed};
use crate::session::DaemonConnection;
use crate::{Error, Outcome};

/// How many outcomes beyond the one that is waited for are fetched with it.
const READ_AHEAD: u64 = 1024;

/// What an attempt gives: `None` if it must wait.
pub(super) type Attempt<T> = Option<Result<T, Error>>;

/// A message that is about to be submitted.
#[derive(Clone, Copy)]
pub(super) struct NewMessage<'a> {
    pub(super) caller: Caller,
    pub(super) is_call: bool,
    pub(super) bytes: &'a [u8],
}

/// A wait for one message, and who waits.
#[derive(Clone, Copy)]
pub(super) struct Waiter {
    pub(super) caller: Caller,
    pub(super) key: WaitKey,
}

/// The last `Fetch` and `Forget` that the present daemon has been sent.
#[derive(Clone, Copy, Default)]
struct SentCursors {
    fetch_through: u64,
    discarded: u64,
}

/// Who has submitted messages through this handle.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Submitters {
    #[default]
    Nobody,
    One(Caller),
    Several,
}

/// The state of one [`Stream`](super::Stream), behind its session's lock. It numbers the messages,
/// and owns the outcomes, refusals and waits. Callers reach it through `StreamWriter`.
#[derive(Default)]
pub(crate) struct Outbox {
    name: String,
    address: String,
    /// This handle's id. It is zero if the session is only there to drop the stream.
    writer: u64,
    /// The stream's id, or zero if that is not known yet.
    stream: u64,
    /// A daemon has accepted the `Open` or the `Drop`.
    is_opened: bool,
    max_message: usize,
    /// The last message that is known to be on disk.
    stored: u64,
    /// The last message that is stored or on its way to be.
    submitted: u64,
    /// The number of the next message. During a replay it is not beyond `submitted`.
    next: u64,
    /// The last outcome to fetch.
    fetch_through: u64,
    /// The last outcome that the application has forgotten. It is discarded once no caller needs it.
    forgotten: u64,
    submitters: Submitters,
    outcomes: FetchedOutcomes,
    refusals: Refusals,
    waits: Waits,
    unstored: UnstoredMessages,
    /// `None` until the present daemon has been sent the `Open` or the `Drop`.
    sent: Option<SentCursors>,
}

impl Outbox {
    pub(super) fn for_open(name: &str, address: &str) -> Self {
        Self {
            name: name.into(),
            address: address.into(),
            writer: super::new_id(),
            ..Self::default()
        }
    }

    /// An outbox that drops the stream with this id; or, if that is zero, with this name.
    pub(super) fn for_drop(name: &str, stream: u64) -> Self {
        Self { name: name.into(), stream, ..Self::default() }
    }

    /// The daemon's answer to the `Open` or the `Drop`.
    pub(super) fn open_result(&self) -> Attempt<()> {
        self.is_opened.then_some(Ok(())).or_else(|| Some(Err(self.refusals.current()?.error())))
    }

    pub(super) fn address(&self) -> &str {
        &self.address
    }

    pub(super) fn id(&self) -> u64 {
        self.stream
    }

    pub(super) fn max_message(&self) -> usize {
        self.max_message
    }

    pub(super) fn next_sequence(&self) -> u64 {
        self.next
    }

    pub(super) fn uncollected(&self) -> RangeInclusive<u64> {
        self.forgotten + 1..=self.stored
    }

    /// Whether the daemon has every message, or will get it with no more help.
    pub(super) fn is_handed_over(&self) -> bool {
        self.unstored.is_empty()
    }

    /// Submits a message whose caller gets only its number.
    #[inline]
    pub(super) fn submit(
        &mut self,
        connection: &mut DaemonConnection,
        message: NewMessage<'_>,
    ) -> Attempt<u64> {
        let (is_new, result) = (self.next > self.submitted, self.append(connection, message)?);
        if let Ok(sequence) = result {
            self.refusals.take_void(message.caller, sequence);
            if is_new {
                self.refusals.record_holder(message.caller, sequence);
            }
        }
        Some(result)
    }

    /// Submits a message, and starts a wait for it in the same step.
    pub(super) fn submit_and_wait(
        &mut self,
        connection: &mut DaemonConnection,
        message: NewMessage<'_>,
    ) -> Attempt<WaitKey> {
        Some(self.append(connection, message)?.map(|sequence| {
            // The new message takes over the number from any refused message of this caller's,
            // except for a call on a shared handle. A call returns its own outcome, so a later wait
            // for that number is more likely meant for the refused message.
            if !message.is_call || self.submitters != Submitters::Several {
                self.refusals.take_void(message.caller, sequence);
            }
            self.waits.add_implicit(sequence)
        }))
    }

    /// Gives a message the next number, and writes it unless it is a replay. If it must wait for
    /// room, a notification will follow.
    #[inline]
    fn append(
        &mut self,
        connection: &mut DaemonConnection,
        message: NewMessage<'_>,
    ) -> Attempt<u64> {
        let (NewMessage { caller, is_call: call, bytes }, sequence) = (message, self.next);
        self.refusals.before_submit(caller, self.waits.any_implicit());
        if let Some(refusal) = self.refusals.blocking_refusal(caller) {
            return Some(Err(self.refusals.report(caller, &refusal)));
        }
        if bytes.len() > self.max_message {
            return Some(Err(Error::TooLarge(self.max_message)));
        }
        if sequence > self.submitted {
            let attachment = connection.attachment_mut();
            let attachment = attachment.filter(|_| self.sent.is_some() && self.is_handed_over())?;
            attachment.channels[0].write(FromWriter::Append { sequence, call }, bytes).ok()?;
            attachment.flush();
            self.submitted = sequence;
        }
        self.next += 1;
        self.refusals.after_submit(caller);
        self.submitters = match self.submitters {
            Submitters::Nobody => Submitters::One(caller),
            same if same == Submitters::One(caller) => same,
            _ => Submitters::Several,
        };
        Some(Ok(sequence))
    }

    /// Takes messages again after a refusal.
    pub(super) fn resume(&mut self, caller: Caller) {
        self.refusals.clear(caller);
        self.next = self.next.min(self.submitted + 1);
    }

    pub(super) fn resume_at(&mut self, caller: Caller, sequence: u64) -> Result<(), Error> {
        if !(1..=self.submitted + 1).contains(&sequence) {
            let (name, next) = (&self.name, self.submitted + 1);
            return Err(Error::Sequence(format!(
                "stream {name:?} can go on from message 1 to {next}, and not from {sequence}; if \
                 more was stored, the stream has been dropped, or its store wiped or rolled back"
            )));
        }
        let is_replay = !self.refusals.is_response_to_refusal(caller, sequence)
            || flawed(Flaw::ReplayAfterRefusal);
        self.next = if is_replay { sequence } else { self.submitted + 1 };
        self.refusals.clear(caller);
        self.refusals.mark_informed(caller);
        Ok(())
    }

    pub(super) fn forget(&mut self, through: u64) {
        self.forgotten = self.forgotten.max(through.min(self.stored));
    }

    /// The handle is closing, so nobody will come for an outcome that has been forgotten.
    pub(super) fn close(&mut self) {
        self.outcomes.discard(self.forgotten);
    }

    /// Starts a wait for the message that `caller` knows by this number.
    pub(super) fn start_wait(&mut self, caller: Caller, sequence: u64) -> WaitKey {
        self.waits.add(sequence, self.refusals.take_void(caller, sequence))
    }

    /// Ends a wait. Returns whether that may let outcomes be discarded.
    pub(super) fn end_wait(&mut self, key: WaitKey) -> bool {
        self.waits.remove(key);
        self.outcomes.discarded() < self.forgotten
    }

    pub(super) fn poll_stored(&mut self, caller: Caller, key: WaitKey) -> Attempt<()> {
        let refusal = self.refusals.current().filter(|_| key.sequence > self.submitted);
        if let Some(refusal) = self.waits.refusal(key).or(refusal) {
            return Some(Err(self.report_to_waiter(caller, key, &refusal)));
        }
        (key.sequence <= self.stored)
            .then_some(Ok(()))
            .or_else(|| self.missing_message_error(key.sequence))
    }

    /// Notes that this outcome must be fetched. Returns whether the daemon must be told.
    pub(super) fn request_outcome(&mut self, sequence: u64) -> bool {
        let is_new = self.fetch_through.max(self.outcomes.fetched()) < sequence;
        if is_new {
            self.fetch_through = sequence.saturating_add(READ_AHEAD).min(self.submitted);
        }
        is_new
    }

    pub(super) fn poll_outcome(
        &mut self,
        caller: Caller,
        key: WaitKey,
    ) -> Attempt<Outcome<Vec<u8>>> {
        let (sequence, mut refusal) = (key.sequence, self.waits.refusal(key));
        if refusal.is_none() {
            if let Some(outcome) = self.outcomes.read(sequence) {
                return Some(Ok(outcome));
            } else if sequence <= self.outcomes.discarded() {
                let why = format!("stream {:?} keeps no outcome for message {sequence}", self.name);
                return Some(Err(Error::Sequence(why)));
            }
            refusal = self.refusals.current().filter(|it| sequence > it.last_outcome);
        }
        refusal
            .map(|it| Err(self.report_to_waiter(caller, key, &it)))
            .or_else(|| self.missing_message_error(sequence))
    }

    fn report_to_waiter(&mut self, caller: Caller, key: WaitKey, refusal: &Refusal) -> Error {
        let error = self.refusals.report(caller, refusal);
        if !key.is_implicit {
            self.refusals.take_void(caller, key.sequence);
        }
        let is_in_doubt =
            key.sequence <= refusal.last_in_doubt && refusal.kind != RefusalKind::Broken;
        if is_in_doubt { key.interrupted_error(error) } else { error }
    }

    /// Notes that the daemon has been given up on, and returns the error for the caller. `waiter`
    /// is given if the caller was waiting for a message.
    pub(super) fn give_up(&mut self, waiter: Option<Waiter>, cause: Error) -> Error {
        self.refusals.expect_replay();
        let Some(Waiter { caller, key }) = waiter else { return cause };
        // The error gives its caller the number, by which it may ask about the message later.
        if key.is_implicit && key.sequence > self.stored {
            self.refusals.record_holder(caller, key.sequence);
        }
        key.interrupted_error(cause)
    }

    fn missing_message_error<T>(&self, sequence: u64) -> Attempt<T> {
        let why = || format!("stream {:?} has no message {sequence}", self.name);
        (sequence > self.submitted).then(|| Err(Error::Sequence(why())))
    }

    /// Discards the forgotten outcomes, but never one that another caller still needs. An outcome
    /// that is being waited for is kept. A wait may also be yet to begin, so on a shared handle
    /// each outcome is fetched and copied before the daemon discards it.
    fn discard_forgotten(&mut self) {
        let waited = self.waits.first().map_or(u64::MAX, |first| first.saturating_sub(1));
        if self.submitters == Submitters::Several {
            self.fetch_through = self.fetch_through.max(self.forgotten);
            self.outcomes.discard_keeping_unread(self.forgotten.min(waited));
        } else {
            self.outcomes.discard(self.forgotten.min(waited));
        }
    }
}
