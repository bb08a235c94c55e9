//! Getting a stream's messages to its receiver, and their outcomes back.
//!
//! Transmission goes in *rounds*. A round starts with an `Open`, by which the two ends check that
//! their histories agree. Any failure ends the round, and the next one resends every message that
//! has no outcome.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::log::OutgoingLog;
use super::{INITIAL_BACKOFF, MAX_BACKOFF, StallReason};
use crate::Time;
use crate::durable::batch::EncodedRuns;
use crate::durable::flaw::flawed;
use crate::durable::key::MESSAGES;
use crate::durable::store::Disk;
use crate::durable::wire::{
    MessageId, OVERHEAD, Origin, ReceiverStatus, Request, Response, malformed,
};
use crate::durable::{Context, Output, StoreError};

/// How many calls of one stream may be in flight.
const MAX_CALLS: usize = 256;
const FULL_OF_REPLIES: &str =
    "its replies have used up the quota or the disk; collect or forget them";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// There is no round, and none starts before this time.
    Idle(Time),
    /// An `Open` awaits its response.
    Opening,
    /// The round is open, and messages are sent.
    Sending,
}

/// A call whose messages do not all have outcomes.
struct Flight {
    /// The call's last message.
    last: u64,
    bytes: usize,
}

/// The sending side of one stream's rounds. The outbox owns it, gives it the responses to its
/// calls, and has it make new calls. None of it is stored.
pub(super) struct Transmitter {
    phase: Phase,
    /// The round's random id, or zero once its calls have been cancelled.
    round: u64,
    /// The last message sent.
    sent: u64,
    /// The last outcome that the receiver has been told is stable.
    confirmed: u64,
    peer_max_message: usize,
    /// How many calls await their responses.
    calls: usize,
    flights: VecDeque<Flight>,
    /// The sum of the bytes of `flights`.
    in_flight: usize,
    /// How many rounds have failed since the last new outcome.
    failures: u32,
    /// Whether the stream may store no more replies. They then stay at the receiver.
    is_full_of_replies: bool,
    stall: Option<StallReason>,
}

/// A reason for a stall that may end without an operator.
fn transient(why: impl Into<String>) -> Option<StallReason> {
    Some(StallReason { is_broken: false, why: why.into() })
}

impl Transmitter {
    pub(super) fn new(confirmed: u64) -> Self {
        Self {
            phase: Phase::Idle(Time(0)),
            round: 0,
            sent: 0,
            confirmed,
            peer_max_message: 0,
            calls: 0,
            flights: VecDeque::new(),
            in_flight: 0,
            failures: 0,
            is_full_of_replies: false,
            stall: None,
        }
    }

    pub(super) fn stall(&self) -> Option<&StallReason> {
        self.stall.as_ref()
    }

    pub(super) fn set_full_of_replies(&mut self, is_full: bool) {
        self.is_full_of_replies = is_full;
    }

    pub(super) fn in_flight_bytes(&self) -> usize {
        if self.phase == Phase::Sending { self.in_flight } else { 0 }
    }

    fn back_off(&mut self, now: Time, stall: Option<StallReason>) {
        self.phase = Phase::Idle(now + INITIAL_BACKOFF.backed_off(self.failures, MAX_BACKOFF));
        self.failures = self.failures.saturating_add(1);
        self.stall = stall;
    }

    /// Takes the result of the oldest call. Returns whether the stream's state has changed.
    pub(super) fn on_response<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        log: &mut OutgoingLog,
        response: Result<&[u8], &str>,
    ) -> Result<bool, StoreError> {
        let before = (log.state().token, log.state().settled);
        self.calls = self.calls.saturating_sub(1);
        let (is_ready, stall) = match (self.phase, response.map(Response::decode)) {
            (Phase::Idle(_), _) => return Ok(false),
            (Phase::Opening, Ok(Ok(Response::Opened { status, is_ready }))) => {
                (is_ready, self.on_opened(cx, log, status)?)
            }
            (Phase::Sending, _) if self.is_full_of_replies => (false, transient(FULL_OF_REPLIES)),
            (Phase::Sending, Ok(Ok(Response::Outcomes { outcomes, is_ready }))) => {
                (is_ready, self.on_outcomes(cx, log, outcomes)?)
            }
            (_, Ok(Ok(Response::RoundOver))) => (false, transient("the receiver has restarted")),
            (_, Ok(Ok(Response::Refused { is_broken, why }))) => {
                (false, Some(StallReason { is_broken, why: format!("the receiver says: {why}") }))
            }
            (_, Ok(Ok(_))) => (false, transient(malformed())),
            (_, Ok(Err(why))) => (false, transient(why)),
            // A call that fails says nothing of a broken stream, so that reason is kept.
            (_, Err(why)) => {
                (false, self.stall.take().filter(|it| it.is_broken).or(transient(why)))
            }
        };
        match stall {
            None if is_ready => (self.phase, self.stall) = (Phase::Sending, None),
            None => self.back_off(cx.now, transient("nobody listens on that service")),
            stall => self.back_off(cx.now, stall),
        }
        Ok(before != (log.state().token, log.state().settled))
    }

    /// Checks that the receiver's history agrees with this stream's, and adopts its token.
    fn on_opened<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        log: &mut OutgoingLog,
        status: ReceiverStatus,
    ) -> Result<Option<StallReason>, StoreError> {
        let ReceiverStatus {
            token,
            max_handed: MessageId { sequence: handed, term },
            confirmed,
            max_message,
        } = status;
        let is_ours =
            log.term_of(&cx.store, handed)? == Some(term) && confirmed <= log.state().settled;
        if !is_ours && !flawed!(cx.limits, IgnoreTerm) {
            let why = format!(
                "the receiver has had {handed} messages of stream {:?} that are not the first {handed} \
                 stored here: a store has been rolled back or damaged",
                log.state().name
            );
            return Ok(Some(StallReason { is_broken: true, why }));
        }
        if log.set_token(token) {
            cx.store.require_commit();
        }
        self.peer_max_message = max_message.try_into().unwrap_or(usize::MAX);
        Ok(None)
    }

    fn on_outcomes<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        log: &mut OutgoingLog,
        outcomes: EncodedRuns<'_>,
    ) -> Result<Option<StallReason>, StoreError> {
        let is_next =
            |&last: &u64| outcomes.first == log.state().settled + 1 && last <= log.stable().stored;
        let Some(last) = outcomes.validate().filter(is_next) else {
            return Ok(transient(malformed()));
        };
        if last > log.state().settled {
            log.settle(cx, outcomes, last)?;
            // Messages whose outcomes come from an earlier round need not be sent again.
            (self.sent, self.failures) = (self.sent.max(last), 0);
        } else if self.calls == 0 && log.stable().settled < last && last < self.sent {
            // The receiver responded at once instead of holding the call: it can go on only once
            // more outcomes are confirmed, and that needs a commit.
            cx.store.require_commit();
        }
        while let Some(&Flight { bytes, .. }) =
            self.flights.front().filter(|flight| flight.last <= last)
        {
            self.flights.pop_front();
            self.in_flight -= bytes;
        }
        Ok(None)
    }

    /// Makes the calls that are due. Returns when to call this again, if nothing else happens.
    pub(super) fn emit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        log: &OutgoingLog,
        request: &mut Vec<u8>,
        output: &mut impl Output,
    ) -> Result<Option<Time>, StoreError> {
        match self.phase {
            Phase::Idle(until) => {
                if core::mem::take(&mut self.round) != 0 {
                    output.cancel_calls(log.id());
                    // A stream with no token stays, since any other store would accept messages
                    // that this one holds back as possible repeats.
                    if log.state().token != 0 && self.stall().is_some_and(|it| it.is_broken) {
                        output.report_wrong_store(&log.state().address);
                    }
                }
                if log.state().settled == log.stable().stored {
                    self.stall = None;
                } else if cx.now < until {
                    return Ok(Some(until));
                } else if self.is_full_of_replies {
                    self.back_off(cx.now, transient(FULL_OF_REPLIES));
                    return self.emit(cx, log, request, output);
                } else {
                    self.send_open(cx, log, request, output);
                }
            }
            Phase::Opening => {}
            Phase::Sending => {
                while self.calls < MAX_CALLS && self.send_carry(cx, log, request, output)? {}
            }
        }
        Ok(None)
    }

    /// Starts no more rounds, and asks the receiver to respond to the calls that it holds.
    pub(super) fn pause(&mut self, log: &OutgoingLog, output: &mut impl Output) {
        if core::mem::replace(&mut self.phase, Phase::Idle(Time::NEVER)) == Phase::Sending
            && self.calls > 0
        {
            let mut request = Vec::new();
            Request::Pause.encode(log.id(), &mut request);
            let _ = output.call(log.id(), &log.state().address, &request);
        }
    }

    fn send_open<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        log: &OutgoingLog,
        request: &mut Vec<u8>,
        output: &mut impl Output,
    ) {
        let (state, round) = (log.state(), cx.random_id());
        let service = state.address.split_once('/').unwrap_or_default().1.into();
        let origin = Origin {
            host: cx.host,
            store: cx.store.id(),
            drops: cx.store.drops(),
            user: state.user,
            name: state.name.clone(),
            service,
        };
        let (token, settled, max_message) =
            (state.token, state.settled, cx.limits.max_message as u64);
        Request::Open { round, token, settled, max_message, origin }.encode(log.id(), request);
        if output.call(log.id(), &state.address, request).is_ok() {
            (self.phase, self.round, self.sent, self.calls) = (Phase::Opening, round, settled, 1);
            (self.flights, self.in_flight) = Default::default();
        }
    }

    /// Makes one call: with messages if the window allows, or else to ask for outcomes or to
    /// confirm some. Returns whether it made one.
    fn send_carry<D: Disk>(
        &mut self,
        cx: &Context<D>,
        log: &OutgoingLog,
        request: &mut Vec<u8>,
        output: &mut impl Output,
    ) -> Result<bool, StoreError> {
        let (id, state, stable) = (log.id(), log.state(), log.stable());
        let confirmed =
            if flawed!(cx.limits, ConfirmBeforeSync) { state.settled } else { stable.settled };
        let needs_call = state.settled < self.sent || self.confirmed < confirmed;
        let batch = match self.sent < stable.stored && self.in_flight < cx.limits.window {
            true => Some(cx.store.get(MESSAGES, id, self.sent + 1)?),
            false if needs_call && self.calls == 0 => None,
            false => return Ok(false),
        };
        let (mut last, term) = (self.sent, batch.as_ref().map_or(0, |batch| batch.term()));
        let messages = EncodedRuns { first: last + 1, bytes: &[] };
        Request::Carry { round: self.round, confirmed, term, messages }.encode(id, request);
        let (start, room) = (
            request.len(),
            self.peer_max_message.min(cx.limits.max_message).saturating_sub(OVERHEAD),
        );
        for run in batch.iter().flat_map(|batch| batch.runs(messages.first)) {
            if last > self.sent && request.len() - start + run.max_encoded_len() > room {
                break;
            }
            run.encode(request);
            last = run.last;
        }
        if output.call(id, &state.address, request).is_err() {
            return Ok(false);
        }
        if last > self.sent {
            self.flights.push_back(Flight { last, bytes: request.len() - start });
            self.in_flight += request.len() - start;
        }
        (self.sent, self.confirmed, self.calls) = (last, confirmed, self.calls + 1);
        Ok(true)
    }
}
