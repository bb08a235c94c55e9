//! The reuse guards: when a new segment may take a sequence number that was used before.

use alloc::collections::VecDeque;

use crate::sabotage::flawed;
use crate::{Guard, Params, Time};

/// The state of the [`Guard`] in use. The send window asks it before each new segment.
#[derive(Clone, Debug, Hash)]
pub(super) enum ReuseGuard {
    /// `paced_until` is when the segments so far would all have been sent, one every δ. Up to
    /// `burst` segments may go ahead of that pace.
    Rate {
        paced_until: Time,
        burst: u64,
    },
    /// When old segments were last sent, and when they were acknowledged.
    SentAndAcked {
        sent: ReuseTimers,
        acked: ReuseTimers,
    },
    Acked {
        acked: ReuseTimers,
    },
    /// New segments never wait. This guard delays retransmissions and limits the delay of
    /// acknowledgements instead, so that no copy of a segment outlives its acknowledgement.
    Block,
}

impl ReuseGuard {
    pub(super) fn new(params: &Params) -> Self {
        match params.guard {
            Guard::Rate => {
                // Each number beyond SW + RW + L/δ lets one segment go ahead of its time.
                let window = u64::from(params.window);
                let needed = (2 * window).saturating_add(params.numbers_per_lifetime());
                let burst = params.sequence_modulus.get().saturating_sub(needed).min(window);
                Self::Rate { paced_until: Time(0), burst }
            }
            Guard::SentAndAcked => {
                Self::SentAndAcked { sent: ReuseTimers::default(), acked: ReuseTimers::default() }
            }
            Guard::Acked => Self::Acked { acked: ReuseTimers::default() },
            Guard::Block => Self::Block,
        }
    }

    /// When segment `n`, which lies within the send window, may first be sent.
    pub(super) fn next_send_time(&self, params: &Params, n: u64) -> Time {
        if flawed!(params, NoReuseGuard) {
            return Time(0);
        }
        let lap_before = |ahead: u64| (n + ahead).checked_sub(params.sequence_modulus.get());
        let window = params.window.into();
        match self {
            Self::Rate { paced_until, burst } => {
                Time(paced_until.0.saturating_sub((params.segment_interval * *burst).0))
            }
            Self::SentAndAcked { sent, acked } => {
                sent.clear_at(lap_before(window)).max(acked.clear_at(lap_before(1)))
            }
            Self::Acked { acked } => acked.clear_at(lap_before(window)),
            Self::Block => Time(0),
        }
    }

    pub(super) fn on_new_segment(&mut self, params: &Params, now: Time) {
        if let Self::Rate { paced_until, .. } = self {
            *paced_until = now.max(*paced_until) + params.segment_interval;
        }
    }

    /// Every segment before `end` is now acknowledged; none was sent after `last_sent`.
    pub(super) fn on_acked(&mut self, params: &Params, now: Time, end: u64, last_sent: Time) {
        match self {
            Self::SentAndAcked { sent, acked } => {
                sent.record(params, now, end, last_sent);
                acked.record(params, now, end, now);
            }
            Self::Acked { acked } => acked.record(params, now, end, now),
            Self::Rate { .. } | Self::Block => {}
        }
    }
}

/// The paper's timer for each number, merged into a few steps. Merging only lengthens a wait.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct ReuseTimers {
    /// The segments before this index have no wait left.
    cleared: u64,
    steps: VecDeque<TimerStep>,
}

/// One timer for all the segments from the previous step's `end` up to this one's.
#[derive(Clone, Debug, Hash)]
struct TimerStep {
    end: u64,
    started_at: Time,
    clear_at: Time,
}

impl ReuseTimers {
    const STEPS_PER_LIFETIME: u64 = 16;

    fn record(&mut self, params: &Params, now: Time, end: u64, event: Time) {
        while let Some(step) = self.steps.front().filter(|step| step.clear_at <= now) {
            self.cleared = step.end;
            self.steps.pop_front();
        }
        // A packet may arrive at the very end of its lifetime, so the wait is strictly longer.
        let clear_at = event + params.padded(params.packet_lifetime) + crate::Span(1);
        let clear_at = clear_at.max(self.steps.back().map_or(Time(0), |step| step.clear_at));
        match self.steps.back_mut() {
            Some(last)
                if now - last.started_at < params.packet_lifetime / Self::STEPS_PER_LIFETIME =>
            {
                (last.end, last.clear_at) = (end, clear_at);
            }
            _ => self.steps.push_back(TimerStep { end, started_at: now, clear_at }),
        }
    }

    fn clear_at(&self, index: Option<u64>) -> Time {
        let Some(index) = index.filter(|&index| index >= self.cleared) else { return Time(0) };
        self.steps.iter().find(|step| index < step.end).map_or(Time::NEVER, |step| step.clear_at)
    }
}
