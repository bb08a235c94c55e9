//! The sending half of a window: cutting segments, and taking acknowledgements.

use alloc::collections::VecDeque;
use core::ops::Range;

use super::guard::ReuseGuard;
use super::recovery::Recovery;
use crate::context::Cx;
use crate::link::CongestionState;
use crate::wire::Ack;
use crate::{Params, Time};

/// What a sender assumes until it hears of its credit.
const FIRST_CREDIT: usize = 16 << 10;
/// What a segment costs the path beyond its bytes, roughly.
const SEGMENT_COST: u64 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Fate {
    InFlight,
    Lost,
    Acked,
}

/// A segment at or after the first unacknowledged one.
#[derive(Clone, Debug, Hash)]
pub(super) struct Sent {
    pub(super) offset: u64,
    pub(super) len: u32,
    pub(super) fate: Fate,
    resent: bool,
    /// If the link was told of congestion when this was last taken for lost, when that copy was sent.
    pub(super) blamed: Option<Time>,
    /// When it was last sent, and that transmission's place among all of them.
    pub(super) at: Time,
    pub(super) order: u64,
}

impl Sent {
    pub(super) fn cost(&self) -> u64 {
        u64::from(self.len) + SEGMENT_COST
    }
}

/// The segments from the paper's `a` up to its `s`.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Flight {
    pub(super) first: u64,
    pub(super) segments: VecDeque<Sent>,
}

impl Flight {
    pub(super) fn end(&self) -> u64 {
        self.first + self.segments.len() as u64
    }

    pub(super) fn get(&self, index: u64) -> Option<&Sent> {
        self.segments.get(index.checked_sub(self.first)? as usize)
    }

    pub(super) fn get_mut(&mut self, index: u64) -> Option<&mut Sent> {
        self.segments.get_mut(index.checked_sub(self.first)? as usize)
    }
}

/// The segment to send next.
#[derive(Clone, Copy)]
pub(super) enum Next {
    Again { index: u64, len: usize },
    New { available: usize },
}

#[derive(Clone, Debug, Hash)]
pub(super) struct SendWindow {
    pub(super) flight: Flight,
    pub(super) recovery: Recovery,
    guard: ReuseGuard,
    /// The first byte that is in no segment yet.
    pub(super) cut: u64,
    /// A new segment must start before this offset.
    pub(super) credit: u64,
}

/// What one acknowledgement covered that none had before.
#[derive(Default)]
struct Newly {
    bytes_in_flight: u64,
    /// An acknowledgement of a copy sent after this would be too quick, so it is of an earlier one.
    too_recent: Time,
    latest: Option<Sent>,
}

impl SendWindow {
    pub(super) fn new(params: &Params) -> Self {
        Self {
            flight: Flight::default(),
            recovery: Recovery::default(),
            guard: ReuseGuard::new(params),
            cut: 0,
            credit: params.receive_buffer.min(FIRST_CREDIT) as u64,
        }
    }

    /// Every byte before this offset has arrived.
    pub(super) fn acked(&self) -> u64 {
        self.flight.segments.front().map_or(self.cut, |sent| sent.offset)
    }

    pub(super) fn is_full(&self, params: &Params) -> bool {
        self.flight.segments.len() >= params.window as usize || self.cut >= self.credit
    }

    /// When a new segment may be cut from a stream that ends at `end`.
    pub(super) fn opens_at(&self, params: &Params, end: u64) -> Time {
        if self.cut >= end || self.is_full(params) {
            return Time::NEVER;
        }
        self.guard.opens_at(params, self.flight.end())
    }

    pub(super) fn next(&self, cx: &Cx<'_>, end: u64) -> Option<Next> {
        if let Some((index, sent)) = self.recovery.next_lost(&self.flight) {
            return Some(Next::Again { index, len: sent.len as usize });
        }
        (self.opens_at(cx.params, end) <= cx.now).then(|| Next::New {
            available: ((end - self.cut) as usize).min(cx.params.max_segment),
        })
    }

    /// Sends `next` in at most `room` bytes. Returns its index and its part of the stream.
    pub(super) fn send(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        next: Next,
        room: usize,
    ) -> (u64, Range<u64>) {
        let index = match next {
            Next::Again { index, .. } => {
                cx.counters.segments_resent += 1;
                if index == self.flight.first {
                    self.recovery.resent_first(cx.now, index);
                }
                index
            }
            Next::New { available } => {
                cx.counters.segments_sent += 1;
                let (offset, len) = (self.cut, available.min(room) as u32);
                let (fate, at) = (Fate::InFlight, cx.now);
                let sent = Sent { offset, len, fate, resent: false, blamed: None, at, order: 0 };
                self.flight.segments.push_back(sent);
                self.cut += u64::from(len);
                self.guard.sent_new(cx.params, cx.now);
                self.flight.end() - 1
            }
        };
        let sent = &mut self.flight.segments[(index - self.flight.first) as usize];
        sent.resent = matches!(next, Next::Again { .. });
        (sent.fate, sent.at) = (Fate::InFlight, cx.now);
        sent.order = self.recovery.transmitted(cx.now, index);
        congestion.sent(cx.now, sent.cost());
        let bytes = sent.offset..sent.offset + u64::from(sent.len);
        self.recovery.prune(&self.flight);
        (index, bytes)
    }

    /// Returns whether it brought news.
    pub(super) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        ack: &Ack<'_>,
    ) -> bool {
        let more_credit = ack.credit > self.credit;
        self.credit = self.credit.max(ack.credit);
        self.recovery.answered(&self.flight, ack.credit);

        let (modulus, first) = (cx.params.sequence_modulus, self.flight.first);
        let outstanding = self.flight.segments.len() as u64;
        let arrived = ack.next.map_or(0, |next| modulus.past(first, next));
        if arrived > outstanding {
            // It is older than one seen before, so its blocks could be misread.
            return more_credit;
        }
        let too_recent = Time(cx.now.0.saturating_sub(congestion.rtt.least().0));
        let mut newly = Newly { too_recent, ..Newly::default() };
        self.mark(0..arrived, congestion, &mut newly);
        for block in ack.blocks() {
            let start = modulus.past(first, block.first);
            self.mark(
                start.min(outstanding)..outstanding.min(start + u64::from(block.count)),
                congestion,
                &mut newly,
            );
        }
        let Some(latest) = newly.latest else { return more_credit };

        let elapsed = cx.now - latest.at;
        if !latest.resent {
            congestion.rtt.sample(if ack.delay < elapsed { elapsed - ack.delay } else { elapsed });
        }
        // An answer to an earlier copy says nothing of what was sent since.
        let ambiguous = latest.resent && latest.at > too_recent;
        self.recovery.acked(cx.now, (!ambiguous).then_some(latest.order));
        congestion.acked(cx.now, latest.at, newly.bytes_in_flight);
        self.slide(cx);
        true
    }

    fn mark(&mut self, places: Range<u64>, congestion: &mut CongestionState, newly: &mut Newly) {
        for sent in self.flight.segments.range_mut(places.start as usize..places.end as usize) {
            let was_only_late = match core::mem::replace(&mut sent.fate, Fate::Acked) {
                Fate::Acked => continue,
                Fate::InFlight => {
                    newly.bytes_in_flight += sent.cost();
                    sent.at > newly.too_recent
                }
                Fate::Lost => true,
            };
            if let Some(sent_at) = sent.blamed.filter(|_| was_only_late) {
                congestion.found(sent_at);
            }
            if newly.latest.as_ref().is_none_or(|latest| latest.order < sent.order) {
                newly.latest = Some(sent.clone());
            }
        }
    }

    fn slide(&mut self, cx: &Cx<'_>) {
        let mut last_sent = None;
        while let Some(sent) = self.flight.segments.front().filter(|s| s.fate == Fate::Acked) {
            last_sent = last_sent.max(Some(sent.at));
            self.flight.segments.pop_front();
            self.flight.first += 1;
        }
        if let Some(last_sent) = last_sent {
            self.guard.acked(cx.params, cx.now, self.flight.first, last_sent);
        }
        self.recovery.prune(&self.flight);
    }

    /// Gives the link back its share of what will now never be acknowledged.
    pub(super) fn abandon(&self, congestion: &mut CongestionState) {
        let in_flight = self.flight.segments.iter().filter(|sent| sent.fate == Fate::InFlight);
        congestion.forget(in_flight.map(Sent::cost).sum());
    }
}
