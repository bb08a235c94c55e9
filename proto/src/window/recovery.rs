//! Loss detection, by reordering and by time, and tail loss probes: RACK-TLP (RFC 8985).

use alloc::collections::VecDeque;

use super::flight::{Flight, SegmentState, SentSegment};
use crate::context::Cx;
use crate::link::CongestionState;
use crate::trace::{TraceId, trace};
use crate::{Guard, Params, Time};

/// After this many probe timeouts in a row, the next declares everything in flight lost.
const MAX_TAIL_PROBES: u32 = 3;

/// A segment counts as black-holed once the peer has answered this many copies without getting it.
const MAX_MISSED_COPIES: u8 = 8;

/// Watches the first unacknowledged segment while it is being retransmitted.
///
/// A path may carry probes and their answers, but never this segment, because of its size. The peer
/// is not silent, so the usual timeout would never end such a connection.
#[derive(Clone, Debug, Hash)]
struct BlackHoleDetector {
    index: u64,
    since: Time,
    /// Whether the peer has said, since the last copy, that it lacks the segment and has room for
    /// it.
    is_missed: bool,
    missed_copies: u8,
}

#[derive(Clone, Copy, Debug, Hash)]
struct Transmission {
    index: u64,
    order: u64,
}

/// Decides which segments of one send window are lost, and owns its probe timeout (PTO).
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct LossRecovery {
    id: TraceId,
    /// Oldest first. The first is still in flight; later ones may be out of date.
    transmissions: VecDeque<Transmission>,
    /// The indexes of the segments to retransmit. The first still needs it; later ones may not.
    lost: VecDeque<u64>,
    /// The order of the latest transmission, and of the latest that is known to have arrived.
    largest_sent: u64,
    largest_acked: u64,
    /// The probe timeout counts from here.
    pto_start: Time,
    pto_count: u32,
    is_probe_due: bool,
    black_hole: Option<BlackHoleDetector>,
}

impl LossRecovery {
    pub(super) fn new(id: TraceId) -> Self {
        Self { id, ..Self::default() }
    }

    pub(super) fn shrink(&mut self) {
        self.transmissions.shrink_to_fit();
        self.lost.shrink_to_fit();
    }

    /// Whether the next segment goes whatever the congestion window says.
    pub(super) fn is_probe_due(&self) -> bool {
        self.is_probe_due
    }

    /// Returns the order of this transmission.
    pub(super) fn on_sent(&mut self, now: Time, index: u64) -> u64 {
        self.largest_sent += 1;
        self.transmissions.push_back(Transmission { index, order: self.largest_sent });
        (self.pto_start, self.is_probe_due) = (now, false);
        self.largest_sent
    }

    /// `order` is that of the latest transmission acknowledged, unless that is ambiguous.
    pub(super) fn on_newly_acked(&mut self, now: Time, order: Option<u64>) {
        self.largest_acked = self.largest_acked.max(order.unwrap_or(0));
        (self.pto_start, self.pto_count) = (now, 0);
    }

    /// The first unacknowledged segment is retransmitted.
    pub(super) fn on_first_retransmitted(&mut self, now: Time, index: u64) {
        match &mut self.black_hole {
            Some(detector) if detector.is_missed => {
                detector.missed_copies = MAX_MISSED_COPIES.min(detector.missed_copies + 1);
                detector.is_missed = false;
            }
            Some(detector) if detector.missed_copies > 0 => {}
            detector => {
                *detector = Some(BlackHoleDetector {
                    index,
                    since: now,
                    is_missed: false,
                    missed_copies: 0,
                })
            }
        }
    }

    /// An acknowledgement has come, new or not, which gives credit up to the offset `credit`.
    pub(super) fn on_any_ack(&mut self, flight: &Flight, credit: u64) {
        if let (Some(detector), Some(first)) = (&mut self.black_hole, flight.front()) {
            detector.is_missed |= credit > first.offset;
        }
    }

    /// Since when the path has kept a segment from a peer that answers, and has room for it.
    pub(super) fn black_holed_since(&self) -> Option<Time> {
        let detector = self.black_hole.as_ref()?;
        (detector.missed_copies == MAX_MISSED_COPIES).then_some(detector.since)
    }

    /// The next segment to retransmit, and its index.
    pub(super) fn next_lost<'a>(&self, flight: &'a Flight) -> Option<(u64, &'a SentSegment)> {
        let &index = self.lost.front()?;
        Some((index, flight.get(index)?))
    }

    /// Drops the out-of-date entries from the front of both queues.
    pub(super) fn prune(&mut self, flight: &Flight) {
        while let Some(&Transmission { index, order }) = self.transmissions.front()
            && !flight
                .get(index)
                .is_some_and(|sent| sent.state == SegmentState::InFlight && sent.order == order)
        {
            self.transmissions.pop_front();
        }
        while let Some(&index) = self.lost.front()
            && !flight.get(index).is_some_and(|sent| sent.state == SegmentState::Lost)
        {
            self.lost.pop_front();
        }
        self.is_probe_due &= !self.lost.is_empty();
        self.black_hole.take_if(|detector| detector.index < flight.first_index());
    }

    fn oldest<'a>(&self, flight: &'a Flight) -> Option<&'a SentSegment> {
        flight.get(self.transmissions.front()?.index)
    }

    /// When the oldest transmission counts as lost, if nothing more is heard.
    fn loss_time(&self, params: &Params, congestion: &CongestionState, flight: &Flight) -> Time {
        match self.oldest(flight) {
            Some(sent) if params.guard == Guard::Block => sent.sent_at + params.block_timeout(),
            Some(sent) => {
                congestion.loss_time(sent.sent_at, self.largest_acked.saturating_sub(sent.order))
            }
            None => Time::NEVER,
        }
    }

    fn pto_time(&self, params: &Params, congestion: &CongestionState) -> Time {
        if self.transmissions.is_empty() || params.guard == Guard::Block {
            return Time::NEVER;
        }
        let pto = congestion.rtt().pto() + params.reply_time;
        self.pto_start + pto.backed_off(self.pto_count, params.retry_cap())
    }

    pub(super) fn deadline(
        &self,
        params: &Params,
        congestion: &CongestionState,
        flight: &Flight,
    ) -> Time {
        self.loss_time(params, congestion, flight).min(self.pto_time(params, congestion))
    }

    /// Declares lost the segments whose time is up, and acts on the probe timeout if it has fired.
    pub(super) fn detect_losses(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        flight: &mut Flight,
    ) {
        while self.loss_time(cx.params, congestion, flight) <= cx.now {
            self.declare_oldest_lost(cx.now, congestion, flight);
        }
        if self.pto_time(cx.params, congestion) > cx.now {
            return;
        }
        (self.pto_start, self.pto_count) = (cx.now, self.pto_count + 1);
        trace!("probe timeout", conn = self.id, pto_count = self.pto_count);
        // A connection with little in flight learns of congestion only from the others on its link.
        // If each of them probed past `cwnd`, a link with many connections would never slow down.
        let known_lost = self.lost.len();
        while self.oldest(flight).is_some_and(|sent| congestion.has_acked_after(sent.sent_at)) {
            self.declare_oldest_lost(cx.now, congestion, flight);
        }
        if self.lost.len() > known_lost {
            return;
        }
        if self.pto_count > MAX_TAIL_PROBES {
            let sent_at = self.oldest(flight).map_or(cx.now, |sent| sent.sent_at);
            while !self.transmissions.is_empty() {
                self.declare_oldest_lost(cx.now, congestion, flight);
            }
            congestion.on_retransmission_timeout(sent_at);
        } else {
            self.queue_tail_probe(congestion, flight);
        }
        self.is_probe_due = true;
    }

    fn declare_oldest_lost(
        &mut self,
        now: Time,
        congestion: &mut CongestionState,
        flight: &mut Flight,
    ) {
        if let Some(Transmission { index, .. }) = self.transmissions.pop_front()
            && let Some(sent) = flight.get_mut(index)
        {
            trace!("segment lost", conn = self.id, index = index);
            (sent.state, sent.reported_loss) = (SegmentState::Lost, Some(sent.sent_at));
            congestion.on_lost(now, sent.sent_at, sent.cost());
            self.lost.push_back(index);
        }
        self.prune(flight);
    }

    /// Has the last segment retransmitted. Its acknowledgement will show what else is missing.
    fn queue_tail_probe(&mut self, congestion: &mut CongestionState, flight: &mut Flight) {
        if let Some((index, sent)) = flight.last_in_flight() {
            (sent.state, sent.reported_loss) = (SegmentState::Lost, None);
            congestion.discard_in_flight(sent.cost());
            self.lost.push_front(index);
        }
        self.prune(flight);
    }
}
