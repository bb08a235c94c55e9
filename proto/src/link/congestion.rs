//! How much a link may send, and when: its congestion window, pacing and loss thresholds.

use super::cubic::Cubic;
use super::go_away::GoAwayReceived;
use super::rtt::RttEstimator;
use crate::{Params, Span, Time};

/// A link may run ahead of its pacing by this long, which keeps batches whole on a fast path.
const PACING_BURST: Span = Span::millis(1);
/// The widest reordering window, in quarters of a round trip.
const MAX_REORDER_STEPS: u8 = 4;
/// The reordering window closes after this many reductions of `cwnd` with no spurious loss.
const REORDER_PERSISTENCE: u8 = 16;
/// With no reordering window, a segment is lost once one sent this many places later has arrived.
const PACKET_THRESHOLD: u64 = 3;

/// The extra time allowed for reordering, which spurious losses widen: RACK's `reo_wnd`.
#[derive(Clone, Copy, Debug, Default, Hash)]
struct ReorderWindow {
    /// The width, in quarters of a round trip.
    steps: u8,
    /// How many more reductions of `cwnd` it lasts.
    persistence: u8,
}

/// A link's figures for its operator. No decision depends on them.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub(super) struct SendStats {
    /// The bytes that the link's connections hold for the peer, sent or not.
    pub(super) queued_bytes: u64,
    pub(super) segments_sent: u64,
    pub(super) segments_lost: u64,
}

/// What all connections of a link share: the round-trip estimate, the congestion controller and the
/// pacer. The link lends it to each send window, which reports what it sends, and what is
/// acknowledged or lost.
#[derive(Clone, Debug, Hash)]
pub(crate) struct CongestionState {
    rtt: RttEstimator,
    cubic: Cubic,
    /// The size of a full datagram.
    mss: u64,
    in_flight: u64,
    /// When the bytes sent so far would have left at an even pace.
    paced_until: Time,
    last_ack: Time,
    /// When the latest segment that is known to have arrived was sent, on any connection.
    latest_acked_sent_at: Time,
    reorder_window: ReorderWindow,
    /// When `cwnd` was last at least half used.
    last_cwnd_limited: Time,
    /// The peer's latest shutdown, which sets how often the connections retry their requests.
    go_away: Option<GoAwayReceived>,
    stats: SendStats,
}

impl CongestionState {
    pub(crate) fn new(params: &Params) -> Self {
        let mss = params.datagram_size.min(1200) as u64;
        Self {
            rtt: RttEstimator::new(params.initial_rtt),
            cubic: Cubic::new(mss),
            mss,
            in_flight: 0,
            paced_until: Time(0),
            last_ack: Time(0),
            latest_acked_sent_at: Time(0),
            reorder_window: ReorderWindow::default(),
            last_cwnd_limited: Time(0),
            go_away: None,
            stats: SendStats::default(),
        }
    }

    pub(crate) fn rtt(&self) -> &RttEstimator {
        &self.rtt
    }

    pub(super) fn rtt_mut(&mut self) -> &mut RttEstimator {
        &mut self.rtt
    }

    pub(crate) fn sample_rtt(&mut self, sample: Span) {
        self.rtt.sample(sample);
    }

    pub(crate) fn go_away(&self) -> Option<GoAwayReceived> {
        self.go_away
    }

    pub(super) fn set_go_away(&mut self, go_away: GoAwayReceived) {
        self.go_away = Some(go_away);
    }

    pub(super) fn set_datagram_size(&mut self, size: usize) {
        self.mss = size as u64;
    }

    pub(super) fn stats(&self) -> SendStats {
        self.stats
    }

    /// A connection that held `old` bytes for the peer now holds `new`.
    pub(crate) fn update_queued(&mut self, old: u64, new: u64) {
        self.stats.queued_bytes = self.stats.queued_bytes - old + new;
    }

    /// The congestion window, in bytes.
    pub(crate) fn cwnd(&self) -> u64 {
        self.cubic.cwnd()
    }

    pub(crate) fn in_flight(&self) -> u64 {
        self.in_flight
    }

    pub(crate) fn is_cwnd_full(&self) -> bool {
        self.in_flight >= self.cwnd()
    }

    /// When the next segment may leave; [`Time::NEVER`] if that takes an acknowledgement.
    pub(crate) fn next_send_time(&self) -> Time {
        if self.is_cwnd_full() {
            return Time::NEVER;
        }
        Time(self.paced_until.0.saturating_sub(PACING_BURST.0))
    }

    pub(crate) fn on_sent(&mut self, now: Time, bytes: u64) {
        self.stats.segments_sent += 1;
        self.in_flight += bytes;
        if self.in_flight * 2 >= self.cwnd() {
            self.last_cwnd_limited = now;
        }
        // A flight smaller than the initial window is too small to need pacing.
        if self.in_flight > 10 * self.mss || !self.cubic.in_slow_start() {
            let gain_in_quarters = if self.cubic.in_slow_start() { 8 } else { 5 };
            let gap = self.rtt.srtt() * (bytes * 4) / (self.cwnd() * gain_in_quarters);
            self.paced_until = self.paced_until.max(now) + gap;
        }
    }

    /// `bytes` have been acknowledged, the latest of them sent at `sent_at`.
    pub(crate) fn on_acked(&mut self, now: Time, sent_at: Time, bytes: u64) {
        self.in_flight -= bytes;
        self.last_ack = now;
        self.latest_acked_sent_at = self.latest_acked_sent_at.max(sent_at);
        if now - self.last_cwnd_limited <= self.rtt.pto() * 2 {
            self.cubic.on_ack(now, sent_at, bytes, self.mss, self.rtt.latest());
        } else {
            self.cubic.on_app_limited();
        }
    }

    pub(crate) fn on_lost(&mut self, now: Time, sent_at: Time, bytes: u64) {
        self.stats.segments_lost += 1;
        self.in_flight -= bytes;
        if self.cubic.on_loss(now, sent_at, self.mss) {
            match self.reorder_window.persistence {
                0 => self.reorder_window.steps = 0,
                _ => self.reorder_window.persistence -= 1,
            }
        }
    }

    /// A segment given to [`Self::on_lost`] with this `sent_at` had only been late.
    pub(crate) fn on_spurious_loss(&mut self, sent_at: Time) {
        let steps = MAX_REORDER_STEPS.min(self.reorder_window.steps + 1);
        self.reorder_window = ReorderWindow { steps, persistence: REORDER_PERSISTENCE };
        self.cubic.on_spurious_loss(sent_at);
    }

    /// When a segment sent at `sent_at` counts as lost, given that one sent `overtaken_by` places
    /// after it has been acknowledged.
    pub(crate) fn loss_time(&self, sent_at: Time, overtaken_by: u64) -> Time {
        match (overtaken_by, self.reorder_window.steps) {
            (0, _) => Time::NEVER,
            (PACKET_THRESHOLD.., 0) => sent_at,
            (_, steps) => sent_at + self.rtt.loss_delay(steps),
        }
    }

    /// Whether anything sent after `sent_at` has been acknowledged, on any connection.
    pub(crate) fn has_acked_after(&self, sent_at: Time) -> bool {
        self.latest_acked_sent_at > sent_at
    }

    /// The peer has echoed a congestion mark, which counts as a loss does and is never undone.
    pub(super) fn on_ecn_echo(&mut self, now: Time) {
        let sent_at = Time(now.0.saturating_sub(self.rtt.srtt().0));
        self.cubic.on_mark(now, sent_at, self.mss);
    }

    /// A connection has had no answer to what it sent at `sent_at`, through several probe timeouts.
    /// `cwnd` collapses unless another connection has had an answer since.
    pub(crate) fn on_retransmission_timeout(&mut self, sent_at: Time) {
        if self.last_ack <= sent_at {
            self.cubic.on_timeout(sent_at, self.mss);
        }
    }

    /// Takes `bytes` out of flight, without counting them as acknowledged or as lost.
    pub(crate) fn discard_in_flight(&mut self, bytes: u64) {
        self.in_flight -= bytes;
    }
}
