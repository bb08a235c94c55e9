//! Getting a stream's messages to its receiver, and their outcomes back.
//!
//! It goes in *rounds*. One starts with an `Open`, by which the two ends check that they share a
//! past. Any failure ends it, and the next sends again all that has no outcome.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::Trouble;
use super::head::Outflow;
use crate::durable::flaw::flawed;
use crate::durable::lot::Runs;
use crate::durable::store::{Disk, MESSAGES};
use crate::durable::wire::{Answer, OVERHEAD, Origin, Request, Standing, malformed};
use crate::durable::{Context, Fault, Ports, StreamId};
use crate::{Span, Time};

/// The pause after a failed round, which doubles up to the longest.
const FIRST_PAUSE: Span = Span::millis(1);
const LONGEST_PAUSE: Span = Span::millis(500);
/// How many calls of one stream may be on their way.
const MAX_CALLS: usize = 256;
/// How often a receiver is told that a stream is no more.
const FAREWELLS: u32 = 12;
const CHOKED: &str = "its replies have used up the quota or the disk; collect or forget them";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// No round starts before this time.
    Resting(Time),
    Opening,
    Carrying,
}

pub(super) struct Carrier {
    phase: Phase,
    round: u64,
    /// The last message sent, and the last outcome that the receiver has been told is stable.
    sent: u64,
    confirmed: u64,
    /// The receiver's `max_message`.
    limit: usize,
    calls: usize,
    /// The last message and the size of each call whose messages do not all have outcomes.
    flights: VecDeque<(u64, usize)>,
    in_flight: usize,
    failures: u32,
    /// Whether it may keep no more replies. They then stay at the receiver.
    pub(super) is_choked: bool,
    pub(super) trouble: Option<Trouble>,
}

fn passing(why: impl Into<String>) -> Option<Trouble> {
    Some(Trouble { is_broken: false, why: why.into() })
}

impl Carrier {
    pub(super) fn new(confirmed: u64) -> Self {
        Self {
            phase: Phase::Resting(Time(0)),
            round: 0,
            sent: 0,
            confirmed,
            limit: 0,
            calls: 0,
            flights: VecDeque::new(),
            in_flight: 0,
            failures: 0,
            is_choked: false,
            trouble: None,
        }
    }

    pub(super) fn in_flight_bytes(&self) -> usize {
        if self.phase == Phase::Carrying { self.in_flight } else { 0 }
    }

    fn rest(&mut self, now: Time, trouble: Option<Trouble>) {
        self.phase = Phase::Resting(now + FIRST_PAUSE.backed_off(self.failures, LONGEST_PAUSE));
        self.failures = self.failures.saturating_add(1);
        self.trouble = trouble;
    }

    /// Returns whether the head has changed.
    pub(super) fn answered<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        flow: &mut Outflow,
        answer: Result<&[u8], &str>,
    ) -> Result<bool, Fault> {
        let before = (flow.head.token, flow.head.settled);
        self.calls = self.calls.saturating_sub(1);
        let (is_ready, trouble) = match (self.phase, answer.map(Answer::decode)) {
            (Phase::Resting(_), _) => return Ok(false),
            (Phase::Opening, Ok(Ok(Answer::Opened { standing, is_ready }))) => {
                (is_ready, self.meet(cx, flow, standing)?)
            }
            (Phase::Carrying, _) if self.is_choked => (false, passing(CHOKED)),
            (Phase::Carrying, Ok(Ok(Answer::Outcomes { outcomes, is_ready }))) => {
                (is_ready, self.collect(cx, flow, outcomes)?)
            }
            (_, Ok(Ok(Answer::Again))) => (false, passing("the receiver has restarted")),
            (_, Ok(Ok(Answer::Refused { is_broken, why }))) => {
                (false, Some(Trouble { is_broken, why: format!("the receiver says: {why}") }))
            }
            (_, Ok(Ok(_))) => (false, passing(malformed())),
            (_, Ok(Err(why))) => (false, passing(why)),
            // Silence does not mend a stream.
            (_, Err(why)) => {
                (false, self.trouble.take().filter(|it| it.is_broken).or(passing(why)))
            }
        };
        match trouble {
            None if is_ready => (self.phase, self.trouble) = (Phase::Carrying, None),
            None => self.rest(cx.now, passing("nobody listens on that service")),
            trouble => self.rest(cx.now, trouble),
        }
        Ok(before != (flow.head.token, flow.head.settled))
    }

    /// Checks that the receiver's past is this stream's.
    fn meet<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        flow: &mut Outflow,
        standing: Standing,
    ) -> Result<Option<Trouble>, Fault> {
        let Standing { token, tip: (tip, term), confirmed, limit } = standing;
        let is_ours = flow.term_of(&cx.store, tip)? == Some(term) && confirmed <= flow.head.settled;
        if !is_ours && !flawed!(cx.limits, IgnoreTerm) {
            let why = format!(
                "the receiver has had {tip} messages of stream {:?} that are not the first {tip} \
                 stored here: a store has been rolled back or damaged",
                flow.head.name
            );
            return Ok(Some(Trouble { is_broken: true, why }));
        }
        if core::mem::replace(&mut flow.head.token, token) != token {
            cx.store.urge();
        }
        self.limit = limit.try_into().unwrap_or(usize::MAX);
        Ok(None)
    }

    fn collect<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        flow: &mut Outflow,
        outcomes: Runs<'_>,
    ) -> Result<Option<Trouble>, Fault> {
        let is_next =
            |&last: &u64| outcomes.first == flow.head.settled + 1 && last <= flow.stable.stored;
        let Some(last) = outcomes.check().filter(is_next) else { return Ok(passing(malformed())) };
        if last > flow.head.settled {
            flow.settle(cx, outcomes, last)?;
            // Outcomes from an earlier round spare their messages the journey.
            (self.sent, self.failures) = (self.sent.max(last), 0);
        } else if self.calls == 0 && flow.stable.settled < last && last < self.sent {
            // The receiver has not kept the call: it can go on only once more is confirmed.
            cx.store.urge();
        }
        while let Some(&(_, size)) = self.flights.front().filter(|flight| flight.0 <= last) {
            self.flights.pop_front();
            self.in_flight -= size;
        }
        Ok(None)
    }

    /// Makes the calls that are due. Returns when it must be called again, if nothing else happens.
    pub(super) fn emit<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        flow: &Outflow,
        request: &mut Vec<u8>,
        ports: &mut impl Ports,
    ) -> Result<Option<Time>, Fault> {
        match self.phase {
            Phase::Resting(until) => {
                if core::mem::take(&mut self.round) != 0 {
                    ports.hang_up(flow.id);
                }
                if flow.head.settled == flow.stable.stored {
                    self.trouble = None;
                } else if cx.now < until {
                    return Ok(Some(until));
                } else if self.is_choked {
                    self.rest(cx.now, passing(CHOKED));
                    return self.emit(cx, flow, request, ports);
                } else {
                    self.open(cx, flow, request, ports);
                }
            }
            Phase::Opening => {}
            Phase::Carrying => {
                while self.calls < MAX_CALLS && self.carry(cx, flow, request, ports)? {}
            }
        }
        Ok(None)
    }

    /// Starts no more rounds, and has the receiver answer the calls that it keeps.
    pub(super) fn pause(&mut self, flow: &Outflow, ports: &mut impl Ports) {
        if core::mem::replace(&mut self.phase, Phase::Resting(Time::NEVER)) == Phase::Carrying
            && self.calls > 0
        {
            let mut request = Vec::new();
            Request::Pause.encode(flow.id, &mut request);
            let _ = ports.call(flow.id, &flow.head.address, &request);
        }
    }

    fn open<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        flow: &Outflow,
        request: &mut Vec<u8>,
        ports: &mut impl Ports,
    ) {
        let (head, round) = (&flow.head, cx.fresh());
        let service = head.address.split_once('/').unwrap_or_default().1.into();
        let origin = Origin {
            host: cx.host,
            store: cx.store.id,
            drops: cx.store.drops,
            user: head.user,
            name: head.name.clone(),
            service,
        };
        let (token, settled, limit) = (head.token, head.settled, cx.limits.max_message as u64);
        Request::Open { round, token, settled, limit, origin }.encode(flow.id, request);
        if ports.call(flow.id, &head.address, request).is_ok() {
            (self.phase, self.round, self.sent, self.calls) = (Phase::Opening, round, settled, 1);
            (self.flights, self.in_flight) = Default::default();
        }
    }

    /// Makes one call: with messages if it can, or else to ask for outcomes or to confirm some.
    fn carry<D: Disk>(
        &mut self,
        cx: &Context<D>,
        flow: &Outflow,
        request: &mut Vec<u8>,
        ports: &mut impl Ports,
    ) -> Result<bool, Fault> {
        let Outflow { id, head, stable, .. } = flow;
        let confirmed =
            if flawed!(cx.limits, ConfirmBeforeSync) { head.settled } else { stable.settled };
        let has_business = head.settled < self.sent || self.confirmed < confirmed;
        let lot = match self.sent < stable.stored && self.in_flight < cx.limits.window {
            true => Some(cx.store.get(MESSAGES, *id, self.sent + 1)?),
            false if has_business && self.calls == 0 => None,
            false => return Ok(false),
        };
        let (mut last, term) = (self.sent, lot.as_ref().map_or(0, |lot| lot.term));
        let messages = Runs { first: last + 1, bytes: &[] };
        Request::Carry { round: self.round, confirmed, term, messages }.encode(*id, request);
        let (start, room) =
            (request.len(), self.limit.min(cx.limits.max_message).saturating_sub(OVERHEAD));
        for run in lot.iter().flat_map(|lot| lot.runs(messages.first)) {
            if last > self.sent && request.len() - start + run.size() > room {
                break;
            }
            run.put(request);
            last = run.last;
        }
        if ports.call(*id, &head.address, request).is_err() {
            return Ok(false);
        }
        if last > self.sent {
            self.flights.push_back((last, request.len() - start));
            self.in_flight += request.len() - start;
        }
        (self.sent, self.confirmed, self.calls) = (last, confirmed, self.calls + 1);
        Ok(true)
    }
}

/// A stream that has been dropped, and whose receiver may not know.
pub(super) struct Farewell {
    address: String,
    tries: u32,
    /// When to try next, unless a call is on its way.
    next: Option<Time>,
}

impl Farewell {
    pub(super) fn new(address: String) -> Self {
        Self { address, tries: 0, next: Some(Time(0)) }
    }

    pub(super) fn answered(&mut self, now: Time, is_heard: bool) {
        if self.next.is_none() {
            self.tries = if is_heard { FAREWELLS } else { self.tries + 1 };
            self.next = Some(now + FIRST_PAUSE.backed_off(self.tries, LONGEST_PAUSE));
        }
    }

    /// Returns when it must be called again, or `None` if it is over.
    pub(super) fn emit(&mut self, now: Time, id: StreamId, ports: &mut impl Ports) -> Option<Time> {
        if self.next.is_some_and(|next| next <= now) && self.tries < FAREWELLS {
            let mut request = Vec::new();
            Request::Close.encode(id, &mut request);
            ports.hang_up(id);
            self.next = ports.call(id, &self.address, &request).err().map(|_| now + FIRST_PAUSE);
        }
        (self.tries < FAREWELLS).then(|| self.next.unwrap_or(Time::NEVER))
    }
}
