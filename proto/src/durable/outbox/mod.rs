//! The sending end of streams: the writers' requests, the quotas, and the scheduling of calls.

mod close;
mod log;
mod quota;
mod transmitter;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::batch::{BATCH_OVERHEAD, Batch, Run};
use super::key::{Key, MESSAGES, OUTCOMES, OUTGOING};
use super::store::{Disk, Store};
use super::{Context, Output, Refusal, StoreError, StreamId};
use crate::{Span, Stamp, Time};
use close::PendingClose;
use log::{OutgoingLog, OutgoingState};
use quota::QuotaUsage;
use transmitter::Transmitter;

/// The delay after a failed round or `Close`. It doubles with each failure, up to the maximum.
const INITIAL_BACKOFF: Span = Span::millis(1);
const MAX_BACKOFF: Span = Span::millis(500);

/// Why a stream's messages are not getting through. The outbox keeps retrying all the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StallReason {
    /// Whether only an operator can help. Such a stream takes no new messages.
    pub is_broken: bool,
    /// The cause.
    pub why: String,
}

/// A writer's request to open a stream, or to create it.
#[derive(Clone, Copy, Debug)]
pub struct OpenRequest<'a> {
    /// The stream's owner.
    pub user: u32,
    /// The stream's name.
    pub name: &'a str,
    /// Where the stream leads. If this is empty, the stream must exist.
    pub address: &'a str,
    /// The writer's own id.
    pub writer: u64,
    /// Set if this writer had the stream open under an earlier daemon.
    pub reopen: Option<Reopen>,
}

/// What an earlier daemon told a writer, which the store must still agree with.
#[derive(Clone, Copy, Debug)]
pub struct Reopen {
    /// The stream's id.
    pub stream: StreamId,
    /// The last message that was reported as stored.
    pub stored: u64,
}

/// What a stream's writer may be told, after a commit.
#[derive(Clone, Copy, Debug)]
pub struct Progress<'a> {
    /// The stream's owner.
    pub user: u32,
    /// The stream's name.
    pub name: &'a str,
    /// Where the stream leads.
    pub address: &'a str,
    /// The last message that is on disk.
    pub stored: u64,
    /// The last message that has an outcome.
    pub settled: u64,
    /// The last outcome that need not be kept.
    pub forgotten: u64,
    /// Why the stream is stalled, if it is.
    pub stall: Option<&'a StallReason>,
}

/// An outgoing stream, as the status shows it.
#[derive(Clone, Copy, Debug)]
pub struct OutgoingReport<'a> {
    /// The stream's id.
    pub id: StreamId,
    /// How far the stream has got.
    pub progress: Progress<'a>,
    /// The bytes that the stream counts in the quotas.
    pub bytes: u64,
    /// When the first message that has no outcome was stored.
    pub oldest: Option<Stamp>,
}

struct OutgoingStream {
    log: OutgoingLog,
    transmitter: Transmitter,
}

/// Owns the streams that start at this node. The host gives it the writers' requests and the
/// receivers' responses, and [`Streams`](super::Streams) has it save its changes and make calls.
#[derive(Default)]
pub struct Outbox {
    streams: BTreeMap<StreamId, OutgoingStream>,
    /// The streams by owner and name.
    names: BTreeMap<(u32, String), StreamId>,
    closing: BTreeMap<StreamId, PendingClose>,
    usage: QuotaUsage,
    /// Identifies this run of the daemon in the messages that it stores.
    term: u64,
    /// The streams with changes to commit.
    dirty: BTreeSet<StreamId>,
    /// The streams that may have output.
    active: BTreeSet<StreamId>,
    /// The streams that may have forgotten outcomes to discard.
    discardable: BTreeSet<StreamId>,
    timers: BTreeSet<(Time, StreamId)>,
    /// How many more bytes the disk can take. The disk is asked once between commits.
    room: Option<u64>,
    /// The buffer in which requests are encoded.
    request: Vec<u8>,
}

impl Outbox {
    pub(super) fn new(term: u64) -> Self {
        Self { term, ..Self::default() }
    }

    pub(super) fn load(&mut self, id: StreamId, state: &[u8]) -> Result<(), StoreError> {
        self.insert(
            id,
            OutgoingState::decode(state).ok_or_else(|| Key::state(OUTGOING, id).damaged())?,
        );
        self.discardable.insert(id);
        Ok(())
    }

    fn insert(&mut self, id: StreamId, state: OutgoingState) {
        self.usage.add(&state);
        self.names.insert((state.user, state.name.clone()), id);
        self.active.insert(id);
        let transmitter = Transmitter::new(state.settled);
        self.streams.insert(id, OutgoingStream { log: OutgoingLog::new(id, state), transmitter });
    }

    /// The stream that a user has under this name.
    pub fn find(&self, user: u32, name: &str) -> Option<StreamId> {
        self.names.get(&(user, name.into())).copied()
    }

    /// Opens a stream for a writer, or creates it. The host must ensure that no other writer has it
    /// open.
    pub fn open<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        request: OpenRequest<'_>,
    ) -> Result<StreamId, Refusal> {
        let OpenRequest { user, name, address, writer, reopen } = request;
        let id = match (self.find(user, name), reopen) {
            (found, Some(Reopen { stream, .. })) if found != Some(stream) => {
                return Err(Refusal::Broken(format!(
                    "stream {name:?} has been dropped, or its store wiped, since it was opened"
                )));
            }
            (Some(id), _) => id,
            (None, _) => self.create(cx, request)?,
        };
        let log = &mut self.streams.get_mut(&id).expect("names lead to streams").log;
        log.state().admit(address, writer, reopen.map(|reopen| reopen.stored))?;
        if log.set_writer(writer) {
            self.dirty.insert(id);
            cx.store.require_commit();
        }
        Ok(id)
    }

    fn create<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        request: OpenRequest<'_>,
    ) -> Result<StreamId, Refusal> {
        let OpenRequest { user, name, address, .. } = request;
        let full = |whose: &str, limit: usize, key: &str| {
            Err(Refusal::Full(format!(
                "{whose} has its limit of {limit} streams; drop one, or raise {key}"
            )))
        };
        if address.is_empty() {
            return Err(Refusal::Invalid(format!("user {user} has no stream {name:?}")));
        } else if self.streams.len() >= cx.limits.max_streams {
            return full("the daemon", cx.limits.max_streams, "max_streams");
        } else if self.usage.of_user(user).streams >= cx.limits.streams_per_user {
            return full(&format!("user {user}"), cx.limits.streams_per_user, "streams_per_user");
        }
        self.reserve_room(cx, name, 0)?;
        let id = cx.random_id();
        self.insert(
            id,
            OutgoingState {
                user,
                name: name.into(),
                address: address.into(),
                ..OutgoingState::default()
            },
        );
        Ok(id)
    }

    fn reserve_room<D: Disk>(
        &mut self,
        cx: &Context<D>,
        name: &str,
        bytes: u64,
    ) -> Result<(), Refusal> {
        let room = self.room.get_or_insert_with(|| cx.store.room(self.usage.total().bytes));
        if *room <= bytes {
            self.room = None;
            return Err(Refusal::Full(format!(
                "the disk of the state directory has no room for more of stream {name:?}; free some"
            )));
        }
        *room -= bytes;
        Ok(())
    }

    /// The number of a stream's next message.
    pub fn next_sequence(&self, id: StreamId) -> u64 {
        self.streams.get(&id).map_or(0, |stream| stream.log.state().stored + 1)
    }

    /// Stores a message at the next commit. It is ignored unless `sequence` is the stream's next.
    #[inline]
    pub fn append<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        sequence: u64,
        call: bool,
        message: &[u8],
    ) -> Result<(), Refusal> {
        let state = self.streams.get(&id).map(|stream| stream.log.state());
        let Some(&OutgoingState { user, ref name, .. }) =
            state.filter(|it| it.stored + 1 == sequence)
        else {
            return Ok(());
        };
        let run = Run::message(sequence, call, message);
        let (cost, limits) = (run.max_encoded_len() as u64 + BATCH_OVERHEAD, &cx.limits);
        for (used, limit, key) in [
            (self.usage.total().bytes, limits.max_stored, "max_stored"),
            (self.usage.of_user(user).bytes, limits.stored_per_user, "stored_per_user"),
        ] {
            if used + cost > limit {
                return Err(Refusal::Full(format!(
                    "message {sequence} of stream {name:?} would pass {key}, which is {limit} bytes; \
                     wait for deliveries, forget outcomes, or raise it"
                )));
            }
        }
        match &mut self.room {
            Some(room) if *room > cost => *room -= cost,
            _ => self.reserve_room(cx, &name.clone(), cost)?,
        }
        let log = &mut self.streams.get_mut(&id).expect("it was found above").log;
        if !log.has_unsaved_messages() {
            self.dirty.insert(id);
        }
        self.usage.track(log, |log| log.append(cx, run, self.term));
        Ok(())
    }

    /// Lets the outcomes up to `through` be discarded, even those that have not arrived yet.
    pub fn forget(&mut self, id: StreamId, through: u64) {
        if self.streams.get_mut(&id).is_some_and(|stream| stream.log.forget(through)) {
            self.dirty.insert(id);
            self.discardable.insert(id);
        }
    }

    /// Removes a stream with all that it holds, and tries for a short while to tell its receiver.
    pub fn remove<D: Disk>(&mut self, cx: &mut Context<D>, id: StreamId) {
        let Some(stream) = self.streams.remove(&id) else { return };
        let state = stream.log.into_state();
        self.usage.remove(&state);
        self.names.remove(&(state.user, state.name));
        cx.store.count_drop();
        cx.store.purge(&[OUTGOING, MESSAGES, OUTCOMES], id);
        if self.closing.len() < cx.limits.max_streams {
            self.closing.insert(id, PendingClose::new(state.address));
        }
        self.active.insert(id);
    }

    /// A stream's progress, unless it has been removed.
    pub fn progress(&self, id: StreamId) -> Option<Progress<'_>> {
        let OutgoingStream { log, transmitter } = self.streams.get(&id)?;
        let OutgoingState { user, ref name, ref address, settled, forgotten, .. } = *log.state();
        let (stored, stall) = (log.stable().stored, transmitter.stall());
        Some(Progress { user, name, address, stored, settled, forgotten, stall })
    }

    /// The batch with the outcome of a message that is settled and not forgotten.
    pub fn outcomes<D: Disk>(
        &self,
        cx: &Context<D>,
        id: StreamId,
        sequence: u64,
    ) -> Result<Batch, StoreError> {
        cx.store.get(OUTCOMES, id, sequence)
    }

    /// Describes every outgoing stream.
    pub fn report(&self) -> impl Iterator<Item = OutgoingReport<'_>> {
        self.streams.iter().filter_map(|(&id, stream)| {
            let state = stream.log.state();
            let oldest = (state.settled < state.stored).then_some(state.oldest);
            Some(OutgoingReport { id, progress: self.progress(id)?, bytes: state.bytes(), oldest })
        })
    }

    /// The bytes that all streams count in the quotas.
    pub fn bytes(&self) -> u64 {
        self.usage.total().bytes
    }

    pub(super) fn in_flight_bytes(&self) -> u64 {
        self.streams.values().map(|stream| stream.transmitter.in_flight_bytes() as u64).sum()
    }

    /// Retries a stream whose last call gave `Full`.
    pub fn wake(&mut self, id: StreamId) {
        self.active.insert(id);
    }

    /// Ends every round, before a shutdown.
    pub fn pause(&mut self, output: &mut impl Output) {
        self.streams
            .values_mut()
            .for_each(|OutgoingStream { log, transmitter }| transmitter.pause(log, output));
    }

    /// Takes the response to a stream's oldest call, or the reason why the call failed.
    pub fn on_response<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        id: StreamId,
        response: Result<&[u8], &str>,
    ) -> Result<(), StoreError> {
        self.active.insert(id);
        if let Some(close) = self.closing.get_mut(&id) {
            close.on_response(cx.now, response.is_ok());
        } else if let Some(OutgoingStream { log, transmitter }) = self.streams.get_mut(&id) {
            transmitter.set_full_of_replies(self.usage.is_full_of_replies(cx, log.state()));
            if self.usage.track(log, |log| transmitter.on_response(cx, log, response))? {
                self.dirty.insert(id);
            }
        }
        Ok(())
    }

    pub(super) fn discard_forgotten<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
    ) -> Result<(), StoreError> {
        for id in core::mem::take(&mut self.discardable) {
            let Some(OutgoingStream { log, .. }) = self.streams.get_mut(&id) else { continue };
            let discarded = self.usage.track(log, |log| log.discard(&mut cx.store));
            if discarded != Ok(false) {
                self.dirty.insert(id);
                self.discardable.insert(id);
                self.active.insert(id);
            }
            discarded?;
        }
        Ok(())
    }

    pub(super) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub(super) fn save<D: Disk>(&mut self, store: &mut Store<D>) {
        for id in &self.dirty {
            self.streams.get_mut(id).into_iter().for_each(|stream| stream.log.save(store));
        }
    }

    pub(super) fn on_committed(&mut self) {
        self.room = None;
        while let Some(id) = self.dirty.pop_first() {
            self.streams.get_mut(&id).into_iter().for_each(|stream| stream.log.on_committed());
            self.active.insert(id);
        }
    }

    pub(super) fn emit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        output: &mut impl Output,
    ) -> Result<(), StoreError> {
        while let Some(&(_, id)) = self.timers.first().filter(|it| it.0 <= cx.now) {
            self.timers.pop_first();
            self.active.insert(id);
        }
        while let Some(id) = self.active.pop_first() {
            let retry = if let Some(OutgoingStream { log, transmitter }) = self.streams.get_mut(&id)
            {
                transmitter.set_full_of_replies(self.usage.is_full_of_replies(cx, log.state()));
                transmitter.emit(cx, log, &mut self.request, output)?
            } else {
                let retry = self.closing.get_mut(&id).and_then(|it| it.emit(cx.now, id, output));
                if retry.is_none() {
                    self.closing.remove(&id);
                    output.cancel_calls(id);
                }
                retry
            };
            self.timers.extend(retry.filter(|&at| at != Time::NEVER).map(|at| (at, id)));
            output.notify_writer(id);
        }
        self.request.clear();
        self.request.shrink_to(2 * cx.limits.batch_bytes);
        Ok(())
    }

    pub(super) fn deadline(&self, now: Time) -> Option<Time> {
        let is_busy = !self.active.is_empty() || !self.discardable.is_empty();
        is_busy.then_some(now).or(self.timers.first().map(|it| it.0))
    }
}
