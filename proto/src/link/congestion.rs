//! How much a link may send, and when: its congestion window and its pace.

use super::cubic::Cubic;
use super::parting::GoAwayReceived;
use super::rtt::Rtt;
use crate::{Params, Span, Time};

/// A link may run ahead of its pace by this long, which keeps batches whole on a fast path.
const BURST: Span = Span::millis(1);
/// The most quarters of a round trip that are allowed for reordering.
const MAX_SLACK: u8 = 4;
/// The allowance lapses after this many reductions in which no loss was disproved.
const SLACK_LIFE: u8 = 16;
/// With no allowance, a segment is lost once one sent this many places after it has arrived.
const REORDERING: u64 = 3;

/// What all of a link's connections share.
#[derive(Clone, Debug, Hash)]
pub(crate) struct CongestionState {
    pub(crate) rtt: Rtt,
    cubic: Cubic,
    /// The size of a full datagram.
    packet: u64,
    in_flight: u64,
    /// When the bytes sent so far would have left at an even pace.
    paced_until: Time,
    last_ack: Time,
    /// When the latest segment that is known to have arrived was sent, on any connection.
    delivered: Time,
    /// The allowance for reordering, and how many more reductions it lasts.
    slack: (u8, u8),
    /// When the window was last at least half used.
    last_busy: Time,
    /// The peer's latest planned stop.
    pub(crate) go_away: Option<GoAwayReceived>,
    /// The bytes that its connections hold for the peer, sent or not.
    pub(crate) queued: u64,
    pub(crate) segments_sent: u64,
    pub(crate) segments_lost: u64,
}

impl CongestionState {
    pub(crate) fn new(params: &Params) -> Self {
        let packet = params.datagram_size.min(1200) as u64;
        Self {
            rtt: Rtt::new(params.initial_rtt),
            cubic: Cubic::new(packet),
            packet,
            in_flight: 0,
            paced_until: Time(0),
            last_ack: Time(0),
            delivered: Time(0),
            slack: (0, 0),
            last_busy: Time(0),
            go_away: None,
            queued: 0,
            segments_sent: 0,
            segments_lost: 0,
        }
    }

    pub(crate) fn rtt(&self) -> &Rtt {
        &self.rtt
    }

    pub(crate) fn sample_rtt(&mut self, sample: Span) {
        self.rtt.sample(sample);
    }

    pub(crate) fn go_away(&self) -> Option<GoAwayReceived> {
        self.go_away
    }

    pub(crate) fn window(&self) -> u64 {
        self.cubic.window()
    }

    pub(crate) fn in_flight(&self) -> u64 {
        self.in_flight
    }

    pub(crate) fn is_full(&self) -> bool {
        self.in_flight >= self.cubic.window()
    }

    /// When the next segment may leave; [`Time::NEVER`] if that takes an acknowledgement.
    pub(crate) fn opens_at(&self) -> Time {
        if self.is_full() { Time::NEVER } else { Time(self.paced_until.0.saturating_sub(BURST.0)) }
    }

    pub(crate) fn sent(&mut self, now: Time, bytes: u64) {
        self.segments_sent += 1;
        self.in_flight += bytes;
        if self.in_flight * 2 >= self.window() {
            self.last_busy = now;
        }
        // A flight smaller than the first window is too small to need spreading.
        if self.in_flight > 10 * self.packet || !self.cubic.in_slow_start() {
            let gain = if self.cubic.in_slow_start() { 8 } else { 5 };
            let gap = self.rtt.srtt() * (bytes * 4) / (self.window() * gain);
            self.paced_until = self.paced_until.max(now) + gap;
        }
    }

    /// `bytes` have arrived, the latest of them sent at `sent_at`.
    pub(crate) fn acked(&mut self, now: Time, sent_at: Time, bytes: u64) {
        self.in_flight -= bytes;
        (self.last_ack, self.delivered) = (now, self.delivered.max(sent_at));
        if now - self.last_busy <= self.rtt.pto() * 2 {
            self.cubic.grow(now, sent_at, bytes, self.packet, self.rtt.latest());
        } else {
            self.cubic.pause();
        }
    }

    pub(crate) fn lost(&mut self, now: Time, sent_at: Time, bytes: u64) {
        self.segments_lost += 1;
        self.in_flight -= bytes;
        if self.cubic.on_loss(now, sent_at, self.packet) {
            let (slack, life) = self.slack;
            self.slack = life.checked_sub(1).map_or((0, 0), |life| (slack, life));
        }
    }

    /// A segment given to [`CongestionState::lost`] with this `sent_at` had only been late.
    pub(crate) fn found(&mut self, sent_at: Time) {
        self.slack = (MAX_SLACK.min(self.slack.0 + 1), SLACK_LIFE);
        self.cubic.on_false_loss(sent_at);
    }

    /// When a segment sent at `sent_at` counts as lost, if it has been overtaken by `places`.
    pub(crate) fn lost_at(&self, sent_at: Time, places: u64) -> Time {
        match (places, self.slack.0) {
            (0, _) => Time::NEVER,
            (REORDERING.., 0) => sent_at,
            (_, slack) => sent_at + self.rtt.loss_delay(slack),
        }
    }

    /// Whether anything sent after `sent_at` has arrived, on any connection.
    pub(crate) fn has_overtaken(&self, sent_at: Time) -> bool {
        self.delivered > sent_at
    }

    /// The peer has echoed a congestion mark, which counts as a loss does and is never undone.
    pub(crate) fn congested(&mut self, now: Time) {
        let sent_at = Time(now.0.saturating_sub(self.rtt.srtt().0));
        self.cubic.on_mark(now, sent_at, self.packet);
    }

    /// The link's datagrams have this size from now on.
    pub(crate) fn set_packet(&mut self, size: usize) {
        self.packet = size as u64;
    }

    /// A connection has heard nothing of what it sent at `sent_at`, through several timeouts.
    pub(crate) fn timed_out(&mut self, sent_at: Time) {
        if self.last_ack <= sent_at {
            self.cubic.on_timeout(sent_at, self.packet);
        }
    }

    /// `bytes` no longer count, through no fault of the path.
    pub(crate) fn forget(&mut self, bytes: u64) {
        self.in_flight -= bytes;
    }
}
