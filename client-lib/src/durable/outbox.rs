//! A stream's handle's place in its channel: what it has written, and what it has been told.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use amo_ring::durable::{FromWriter, OpenReply, OpenRequest, RefusalKind, ToWriter};
use amo_ring::{NoRoom, RingPair};

use super::caller::Caller;
use super::outcomes::FetchedOutcomes;
use super::refusals::{Refusal, Refusals};
use super::waits::{WaitKey, Waits};
use crate::driven::Drivable;
use crate::sabotage::{Flaw, flawed};
use crate::session::{Attachment, Role, Tie};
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

/// A message that a dead daemon had not stored.
struct Unstored {
    sequence: u64,
    call: bool,
    bytes: Vec<u8>,
}

/// What the present daemon has been told.
#[derive(Clone, Copy, Default)]
struct Told {
    wanted: u64,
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

/// The state of one [`Stream`](super::Stream), behind its session's lock.
#[derive(Default)]
pub(crate) struct Outbox {
    name: String,
    address: String,
    /// Zero if it drops the stream, and does not open it.
    writer: u64,
    stream: u64,
    is_granted: bool,
    max_message: usize,
    stored: u64,
    /// The last message that is stored or on its way to be.
    submitted: u64,
    /// The number of the next message. During a replay it is not beyond `submitted`.
    next: u64,
    /// The last outcome to fetch.
    wanted: u64,
    /// The last outcome that the application has forgotten. It is discarded once no caller needs it.
    forgotten: u64,
    submitters: Submitters,
    outcomes: FetchedOutcomes,
    refusals: Refusals,
    waits: Waits,
    unstored: VecDeque<Unstored>,
    /// The last message that a dead daemon may have stored, until the next says how far that got.
    in_doubt: Option<u64>,
    /// `None` until the present daemon has been greeted.
    told: Option<Told>,
}

impl Outbox {
    pub(super) fn to_open(name: &str, address: &str) -> Self {
        Self {
            name: name.into(),
            address: address.into(),
            writer: super::new_id(),
            ..Self::default()
        }
    }

    /// One that drops the stream with this id; or, if that is zero, with this name.
    pub(super) fn to_drop(name: &str, stream: u64) -> Self {
        Self { name: name.into(), stream, ..Self::default() }
    }

    /// The daemon's answer to the first request.
    pub(super) fn grant(&self) -> Attempt<()> {
        self.is_granted.then_some(Ok(())).or_else(|| Some(Err(self.refusals.current()?.error())))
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
    pub(super) fn submit(&mut self, tie: &mut Tie, message: NewMessage<'_>) -> Attempt<u64> {
        let (is_new, result) = (self.next > self.submitted, self.append(tie, message)?);
        if let Ok(sequence) = result {
            self.refusals.take_void(message.caller, sequence);
            if is_new {
                self.refusals.hold(message.caller, sequence);
            }
        }
        Some(result)
    }

    /// Submits a message, and starts a wait for it in the same step.
    pub(super) fn submit_and_wait(
        &mut self,
        tie: &mut Tie,
        message: NewMessage<'_>,
    ) -> Attempt<WaitKey> {
        Some(self.append(tie, message)?.map(|sequence| {
            // A call brings its own outcome, so on a shared handle a later wait for its number is
            // more likely meant for a refused message of this caller's that had it.
            if !message.is_call || self.submitters != Submitters::Several {
                self.refusals.take_void(message.caller, sequence);
            }
            self.waits.add_own(sequence)
        }))
    }

    /// If it must wait for room, a nudge will follow.
    #[inline]
    fn append(&mut self, tie: &mut Tie, message: NewMessage<'_>) -> Attempt<u64> {
        let (NewMessage { caller, is_call: call, bytes }, sequence) = (message, self.next);
        self.refusals.submitting(caller, self.waits.any_own());
        if let Some(refusal) = self.refusals.stopping(caller) {
            return Some(Err(self.refusals.tell(caller, &refusal)));
        }
        if bytes.len() > self.max_message {
            return Some(Err(Error::TooLarge(self.max_message)));
        }
        if sequence > self.submitted {
            let attachment = tie.attachment.as_mut();
            let attachment = attachment.filter(|_| self.told.is_some() && self.is_handed_over())?;
            attachment.channels[0].write(FromWriter::Append { sequence, call }, bytes).ok()?;
            attachment.flush();
            self.submitted = sequence;
        }
        self.next += 1;
        self.refusals.submitted(caller);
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
        let is_replay =
            !self.refusals.is_answered_by(caller, sequence) || flawed(Flaw::ReplayAfterRefusal);
        self.next = if is_replay { sequence } else { self.submitted + 1 };
        self.refusals.clear(caller);
        self.refusals.count_as_told(caller);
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

    /// Returns whether that may let outcomes be discarded.
    pub(super) fn end_wait(&mut self, key: WaitKey) -> bool {
        self.waits.remove(key);
        self.outcomes.discarded() < self.forgotten
    }

    pub(super) fn poll_stored(&mut self, caller: Caller, key: WaitKey) -> Attempt<()> {
        let refusal = self.refusals.current().filter(|_| key.sequence > self.submitted);
        if let Some(refusal) = self.waits.refusal(key).or(refusal) {
            return Some(Err(self.tell_waiter(caller, key, &refusal)));
        }
        (key.sequence <= self.stored).then_some(Ok(())).or_else(|| self.absence(key.sequence))
    }

    /// Has this outcome fetched. Returns whether the daemon must be told.
    pub(super) fn want(&mut self, sequence: u64) -> bool {
        let is_new = self.wanted.max(self.outcomes.fetched()) < sequence;
        if is_new {
            self.wanted = sequence.saturating_add(READ_AHEAD).min(self.submitted);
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
        refusal.map(|it| Err(self.tell_waiter(caller, key, &it))).or_else(|| self.absence(sequence))
    }

    fn tell_waiter(&mut self, caller: Caller, key: WaitKey, refusal: &Refusal) -> Error {
        let error = self.refusals.tell(caller, refusal);
        if !key.is_own {
            self.refusals.take_void(caller, key.sequence);
        }
        let is_in_doubt =
            key.sequence <= refusal.last_in_doubt && refusal.problem != RefusalKind::Broken;
        if is_in_doubt { key.cut_short(error) } else { error }
    }

    /// The daemon has been given up on, during this wait if one is named. Returns the error to give.
    pub(super) fn give_up(&mut self, wait: Option<(Caller, WaitKey)>, cause: Error) -> Error {
        self.refusals.expect_replay();
        let Some((caller, key)) = wait else { return cause };
        // The error gives its caller the number, to come back with.
        if key.is_own && key.sequence > self.stored {
            self.refusals.hold(caller, key.sequence);
        }
        key.cut_short(cause)
    }

    fn absence<T>(&self, sequence: u64) -> Attempt<T> {
        let why = || format!("stream {:?} has no message {sequence}", self.name);
        (sequence > self.submitted).then(|| Err(Error::Sequence(why())))
    }

    /// One caller's `forget` must not take another's outcome. A wait in progress holds its own back.
    /// One that is yet to begin is served from a copy, so on a shared handle outcomes are fetched
    /// before they are discarded.
    fn discard_forgotten(&mut self) {
        let waited = self.waits.first().map_or(u64::MAX, |first| first.saturating_sub(1));
        if self.submitters == Submitters::Several {
            self.wanted = self.wanted.max(self.forgotten);
            self.outcomes.discard_keeping_unread(self.forgotten.min(waited));
        } else {
            self.outcomes.discard(self.forgotten.min(waited));
        }
    }

    fn refuse(&mut self, refusal: Refusal) {
        let refusal = Arc::new(refusal);
        self.submitted = refusal.last_kept;
        self.unstored.clear();
        self.waits.refuse(&refusal);
        self.refusals.refuse(&refusal);
    }

    fn hear(&mut self, record: ToWriter, payload: &[u8]) {
        match record {
            ToWriter::Opened { stream } => {
                if let Some(opened) = OpenReply::decode(payload) {
                    (self.address, self.stored) = (opened.address.into(), opened.stored);
                    self.forget(opened.forgotten);
                    self.outcomes.discard(opened.forgotten);
                }
                if !self.is_granted {
                    (self.submitted, self.next) = (self.stored, self.stored + 1);
                }
                (self.stream, self.is_granted, self.in_doubt) = (stream, true, None);
                self.unstored.retain(|it| it.sequence > self.stored);
            }
            ToWriter::Stored { through } => {
                self.stored = through;
                self.refusals.stored(through);
            }
            ToWriter::Outcome { last, verdict } => self.outcomes.push(last, verdict, payload),
            ToWriter::Refused { problem, last } => {
                let text = String::from_utf8_lossy(payload).into();
                let (last_kept, last_in_doubt) = (self.stored, self.in_doubt.unwrap_or(0));
                self.refuse(Refusal {
                    problem,
                    text,
                    last_kept,
                    last_in_doubt,
                    last_outcome: last,
                });
            }
        }
    }

    fn read(&mut self, rings: &mut RingPair) -> bool {
        let mut any = false;
        while let Ok(Some(frame)) = rings.peek() {
            self.hear(frame.record, rings.payload(&frame));
            rings.consume(&frame);
            rings.release();
            any = true;
        }
        any
    }

    fn greet(&self, rings: &mut RingPair) -> Result<Told, NoRoom> {
        let Self { stream, writer, stored, ref name, ref address, .. } = *self;
        let opening = OpenRequest { stored, fetched: self.outcomes.fetched(), name, address };
        match writer {
            0 => rings.write(FromWriter::Drop { stream }, name.as_bytes())?,
            _ => rings.write(FromWriter::Open { stream, writer }, &opening.encode())?,
        }
        Ok(Told::default())
    }

    fn write(&mut self, rings: &mut RingPair) -> Result<(), NoRoom> {
        self.told = Some(self.told.map_or_else(|| self.greet(rings), Ok)?);
        while let Some(&Unstored { sequence, call, ref bytes }) = self.unstored.front() {
            // This daemon may have a lower limit than the last.
            if bytes.len() > rings.geometry().max_message as usize {
                if self.in_doubt.is_some() {
                    break;
                }
                let text = format!("message {sequence} is now over the daemon's max_message");
                let (problem, last) = (RefusalKind::Invalid, sequence - 1);
                self.refuse(Refusal {
                    problem,
                    text,
                    last_kept: last,
                    last_in_doubt: 0,
                    last_outcome: last,
                });
                break;
            }
            rings.write(FromWriter::Append { sequence, call }, bytes)?;
            self.unstored.pop_front();
        }
        let (told, discarded) = (self.told.get_or_insert_default(), self.outcomes.discarded());
        if told.wanted < self.wanted {
            rings.write(FromWriter::Fetch { through: self.wanted }, &[])?;
            told.wanted = self.wanted;
        }
        if told.discarded < discarded {
            rings.write(FromWriter::Forget { through: discarded }, &[])?;
            told.discarded = discarded;
        }
        Ok(())
    }
}

impl Drivable for Outbox {
    fn is_flushed(&self, _: &mut Tie) -> bool {
        self.is_handed_over()
    }
}

impl Role for Outbox {
    #[inline]
    fn pump(&mut self, tie: &mut Tie) -> bool {
        let Some(attachment) = &mut tie.attachment else { return false };
        let (rings, was_handed_over) = (&mut attachment.channels[0], self.is_handed_over());
        let limit = rings.geometry().max_message as usize;
        self.max_message = limit.saturating_sub(amo_ring::durable::OVERHEAD);
        let changed = rings.take_notification() | self.read(rings);
        if self.outcomes.discarded() < self.forgotten {
            self.discard_forgotten();
        }
        // What finds no room is written after the nudge.
        let _ = self.write(rings);
        attachment.flush();
        changed || !was_handed_over && self.is_handed_over()
    }

    fn detach(&mut self, mut attachment: Attachment) {
        let rings = &mut attachment.channels[0];
        self.read(rings);
        let later = std::mem::take(&mut self.unstored);
        for (record, bytes) in rings.unreleased() {
            if let FromWriter::Append { sequence, call } = record {
                // A number that comes again follows a refusal, which made the earlier ones void.
                self.unstored.truncate(self.unstored.partition_point(|it| it.sequence < sequence));
                self.unstored.push_back(Unstored { sequence, call, bytes: bytes.into() });
            }
        }
        self.unstored.extend(later);
        self.unstored.retain(|it| (self.stored + 1..=self.submitted).contains(&it.sequence));
        (self.told, self.in_doubt) = (None, Some(self.submitted));
    }

    fn wants_records(&self) -> bool {
        true
    }

    fn tick(&self) -> Option<Duration> {
        None
    }
}
