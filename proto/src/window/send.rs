//! The sending half of a window: cutting segments, and taking acknowledgements.

use core::ops::Range;

use super::flight::{Flight, SegmentState, SentSegment};
use super::guard::ReuseGuard;
use super::recovery::LossRecovery;
use crate::context::Cx;
use crate::link::CongestionState;
use crate::trace::{TraceId, trace};
use crate::wire::Ack;
use crate::{Params, Time};

/// The credit that a sender assumes until the first acknowledgement, in bytes.
const INITIAL_CREDIT: usize = 16 << 10;

/// The segment to send next.
#[derive(Clone, Copy)]
pub(super) enum NextSegment {
    Retransmit { index: u64, len: usize },
    New { available: usize },
}

/// Owns the records of the segments sent, their loss recovery, and the peer's flow-control credit.
/// Only its [`Duplex`](super::Duplex) calls it.
#[derive(Clone, Debug, Hash)]
pub(super) struct SendWindow {
    id: TraceId,
    flight: Flight,
    recovery: LossRecovery,
    guard: ReuseGuard,
    /// The stream offset of the first byte that is in no segment yet.
    next_offset: u64,
    /// A new segment must start before this offset.
    credit: u64,
}

/// What one acknowledgement covered that none had before.
#[derive(Default)]
struct NewlyAcked {
    bytes_in_flight: u64,
    /// A copy sent after this cannot have been answered yet, so the answer is to an earlier copy.
    too_recent: Time,
    /// The segment that was sent last.
    latest: Option<SentSegment>,
}

impl SendWindow {
    pub(super) fn new(params: &Params, id: TraceId) -> Self {
        Self {
            id,
            flight: Flight::default(),
            recovery: LossRecovery::new(id),
            guard: ReuseGuard::new(params),
            next_offset: 0,
            credit: params.receive_buffer.min(INITIAL_CREDIT) as u64,
        }
    }

    #[cfg(feature = "inspect")]
    pub(super) fn flight(&self) -> &Flight {
        &self.flight
    }

    /// Every byte before this offset has been sent at least once.
    pub(super) fn transmitted(&self) -> u64 {
        self.next_offset
    }

    /// Every byte before this offset has arrived.
    pub(super) fn acked(&self) -> u64 {
        self.flight.front().map_or(self.next_offset, |sent| sent.offset)
    }

    /// Whether the window size or the peer's credit forbids a new segment.
    pub(super) fn is_full(&self, params: &Params) -> bool {
        self.flight.len() >= params.window as usize || self.next_offset >= self.credit
    }

    /// Whether only more credit can move a stream that ends at `end`.
    pub(super) fn awaits_credit(&self, end: u64) -> bool {
        self.flight.front().is_none() && (self.credit..end).contains(&self.next_offset)
    }

    /// Whether a probe timeout has fired, so that the next segment goes whatever `cwnd` says.
    pub(super) fn is_probe_due(&self) -> bool {
        self.recovery.is_probe_due()
    }

    pub(super) fn black_holed_since(&self) -> Option<Time> {
        self.recovery.black_holed_since()
    }

    /// When to call [`SendWindow::detect_losses`] next.
    pub(super) fn loss_deadline(&self, params: &Params, congestion: &CongestionState) -> Time {
        self.recovery.deadline(params, congestion, &self.flight)
    }

    pub(super) fn detect_losses(&mut self, cx: &Cx<'_>, congestion: &mut CongestionState) {
        let old_cwnd = congestion.cwnd();
        self.recovery.detect_losses(cx, congestion, &mut self.flight);
        self.trace_cwnd(old_cwnd, congestion);
    }

    /// When a new segment may be cut from a stream that ends at `end`.
    pub(super) fn next_send_time(&self, params: &Params, end: u64) -> Time {
        if self.next_offset >= end || self.is_full(params) {
            return Time::NEVER;
        }
        self.guard.next_send_time(params, self.flight.end_index())
    }

    /// What to send now from a stream that ends at `end`. Retransmissions go first.
    pub(super) fn next_segment(&self, cx: &Cx<'_>, end: u64) -> Option<NextSegment> {
        if let Some((index, sent)) = self.recovery.next_lost(&self.flight) {
            return Some(NextSegment::Retransmit { index, len: sent.len as usize });
        }
        (self.next_send_time(cx.params, end) <= cx.now).then(|| NextSegment::New {
            available: ((end - self.next_offset) as usize).min(cx.params.max_segment),
        })
    }

    /// Records that `next` is sent, in at most `room` bytes. Returns its index and its part of the
    /// stream.
    pub(super) fn send(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        next: NextSegment,
        room: usize,
    ) -> (u64, Range<u64>) {
        let index = match next {
            NextSegment::Retransmit { index, len } => {
                trace!("segment resent", conn = self.id, index = index, len = len);
                cx.counters.segments_resent += 1;
                if index == self.flight.first_index() {
                    self.recovery.on_first_retransmitted(cx.now, index);
                }
                index
            }
            NextSegment::New { available } => {
                cx.counters.segments_sent += 1;
                let (offset, len) = (self.next_offset, available.min(room) as u32);
                self.next_offset += u64::from(len);
                self.guard.on_new_segment(cx.params, cx.now);
                let index = self.flight.push(SentSegment {
                    offset,
                    len,
                    state: SegmentState::InFlight,
                    is_retransmitted: false,
                    reported_loss: None,
                    sent_at: cx.now,
                    order: 0,
                });
                trace!("segment sent", conn = self.id, index = index, len = len);
                index
            }
        };
        let sent = self.flight.get_mut(index).expect("the segment is not yet acknowledged");
        sent.is_retransmitted = matches!(next, NextSegment::Retransmit { .. });
        (sent.state, sent.sent_at) = (SegmentState::InFlight, cx.now);
        sent.order = self.recovery.on_sent(cx.now, index);
        congestion.on_sent(cx.now, sent.cost());
        let bytes = sent.bytes();
        self.recovery.prune(&self.flight);
        (index, bytes)
    }

    /// Returns whether the acknowledgement covered a new segment or raised the credit.
    pub(super) fn on_ack(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        ack: &Ack<'_>,
    ) -> bool {
        let has_more_credit = ack.credit > self.credit;
        self.credit = self.credit.max(ack.credit);
        self.recovery.on_any_ack(&self.flight, ack.credit);

        let (modulus, first) = (cx.params.sequence_modulus, self.flight.first_index());
        let outstanding = self.flight.len() as u64;
        let cumulative = ack.next.map_or(0, |next| modulus.past(first, next));
        if cumulative > outstanding {
            // This acknowledgement is older than one seen before, so its blocks could be misread.
            return has_more_credit;
        }
        let old_cwnd = congestion.cwnd();
        let too_recent = Time(cx.now.0.saturating_sub(congestion.rtt().min_rtt().0));
        let mut newly = NewlyAcked { too_recent, ..NewlyAcked::default() };
        self.mark_acked(0..cumulative, congestion, &mut newly);
        for block in ack.blocks() {
            let start = modulus.past(first, block.first);
            let end = start + u64::from(block.count);
            self.mark_acked(start.min(outstanding)..end.min(outstanding), congestion, &mut newly);
        }
        let Some(latest) = newly.latest else { return has_more_credit };

        let elapsed = cx.now - latest.sent_at;
        if !latest.is_retransmitted {
            congestion.sample_rtt(if ack.delay < elapsed { elapsed - ack.delay } else { elapsed });
        }
        // An answer to an earlier copy says nothing of what was sent since.
        let is_ambiguous = latest.is_retransmitted && latest.sent_at > too_recent;
        self.recovery.on_newly_acked(cx.now, (!is_ambiguous).then_some(latest.order));
        congestion.on_acked(cx.now, latest.sent_at, newly.bytes_in_flight);
        if let Some(last_sent) = self.flight.slide() {
            self.guard.on_acked(cx.params, cx.now, self.flight.first_index(), last_sent);
        }
        self.recovery.prune(&self.flight);
        trace!(
            "segments acknowledged",
            conn = self.id,
            first_unacked = self.flight.first_index(),
            credit = self.credit,
            srtt_ns = congestion.rtt().srtt().0,
        );
        self.trace_cwnd(old_cwnd, congestion);
        true
    }

    /// `positions` count from the first segment of the flight.
    fn mark_acked(
        &mut self,
        positions: Range<u64>,
        congestion: &mut CongestionState,
        newly: &mut NewlyAcked,
    ) {
        for sent in self.flight.range_mut(positions) {
            let was_only_late = match core::mem::replace(&mut sent.state, SegmentState::Acked) {
                SegmentState::Acked => continue,
                SegmentState::InFlight => {
                    newly.bytes_in_flight += sent.cost();
                    sent.sent_at > newly.too_recent
                }
                SegmentState::Lost => true,
            };
            if let Some(sent_at) = sent.reported_loss.filter(|_| was_only_late) {
                congestion.on_spurious_loss(sent_at);
            }
            if newly.latest.as_ref().is_none_or(|latest| latest.order < sent.order) {
                newly.latest = Some(sent.clone());
            }
        }
    }

    #[inline(always)]
    fn trace_cwnd(&self, old_cwnd: u64, congestion: &CongestionState) {
        let (cwnd, in_flight) = (congestion.cwnd(), congestion.in_flight());
        if cwnd != old_cwnd {
            trace!("cwnd changed", conn = self.id, cwnd = cwnd, in_flight = in_flight);
        }
    }

    /// Frees the part of `cwnd` that is held by segments which will now never be acknowledged.
    pub(super) fn abandon(&self, congestion: &mut CongestionState) {
        let in_flight = self.flight.iter().filter(|sent| sent.state == SegmentState::InFlight);
        congestion.discard_in_flight(in_flight.map(SentSegment::cost).sum());
    }

    pub(super) fn shrink(&mut self) {
        self.flight.shrink();
        self.recovery.shrink();
    }
}
