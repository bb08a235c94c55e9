//! The congestion window: CUBIC, as in RFC 9438, counted in bytes.

mod hystart;

use crate::{Span, Time};
use hystart::HyStart;

const INITIAL_PACKETS: u64 = 10;
const MIN_PACKETS: u64 = 2;
/// C = 0.4 packets a second cubed: the cube of milliseconds that makes one packet.
const CUBED_MILLIS_PER_PACKET: i128 = 2_500_000_000;

/// The state before the latest reduction, for as long as that may prove a mistake. A congestion
/// signal that cannot be disproved discards it.
#[derive(Clone, Copy, Debug, Hash)]
struct Undo {
    cwnd: u64,
    ssthresh: u64,
    w_max: u64,
    cwnd_prior: u64,
    recovery_start: Option<Time>,
    /// How many of the losses that caused the reduction have not been found spurious.
    losses: u32,
}

impl Undo {
    /// Whether a loss of something sent at `sent_at` belongs to this reduction, not an earlier one.
    fn covers(&self, sent_at: Time) -> bool {
        self.recovery_start.is_none_or(|earlier| earlier < sent_at)
    }
}

/// One run of the cubic curve.
#[derive(Clone, Copy, Debug, Hash)]
struct Epoch {
    start: Time,
    /// K: how long the curve takes to reach `w_max`.
    k_millis: u64,
}

/// The congestion controller of one link. Only its `CongestionState` calls it.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Cubic {
    cwnd: u64,
    /// The slow start threshold.
    ssthresh: u64,
    /// The window at which the path last overflowed, and the plateau of the curve.
    w_max: u64,
    /// An estimate of what Reno's window would be.
    w_est: u64,
    /// `w_est` grows more slowly below this. It is `w_max`, except that a timeout keeps it.
    cwnd_prior: u64,
    epoch: Option<Epoch>,
    /// When `cwnd` was last reduced. What was sent before then neither reduces nor grows it.
    recovery_start: Option<Time>,
    /// The remainders of the two divisions by the window, so that a large one still grows.
    remainders: [u64; 2],
    hystart: HyStart,
    undo: Option<Undo>,
}

impl Cubic {
    pub(crate) fn new(mss: u64) -> Self {
        Self {
            cwnd: INITIAL_PACKETS * mss,
            ssthresh: u64::MAX,
            w_max: 0,
            w_est: 0,
            cwnd_prior: 0,
            epoch: None,
            recovery_start: None,
            remainders: [0; 2],
            hystart: HyStart::default(),
            undo: None,
        }
    }

    pub(crate) fn cwnd(&self) -> u64 {
        self.cwnd
    }

    pub(crate) fn in_slow_start(&self) -> bool {
        self.cwnd < self.ssthresh
    }

    fn is_in_recovery(&self, sent_at: Time) -> bool {
        self.recovery_start.is_some_and(|recovery_start| sent_at <= recovery_start)
    }

    /// The window was not what held the senders back, so the curve must not grow untested.
    pub(crate) fn on_app_limited(&mut self) {
        self.epoch = None;
    }

    pub(crate) fn on_ack(&mut self, now: Time, sent_at: Time, bytes: u64, mss: u64, rtt: Span) {
        if self.is_in_recovery(sent_at) {
            return;
        }
        if self.in_slow_start() {
            // Only the first slow start has no threshold to go by.
            let is_first = self.ssthresh == u64::MAX;
            match if is_first { self.hystart.growth(now, sent_at, bytes, rtt) } else { Some(bytes) }
            {
                Some(growth) => self.cwnd += growth,
                None => self.ssthresh = self.cwnd,
            }
            return;
        }
        let Epoch { start, k_millis } = *self.epoch.get_or_insert_with(|| {
            self.w_est = self.cwnd;
            self.w_max = self.w_max.max(self.cwnd);
            let deficit = i128::from(self.w_max - self.cwnd);
            let k_millis = cube_root(deficit * CUBED_MILLIS_PER_PACKET / i128::from(mss));
            Epoch { start: now, k_millis }
        });
        let millis =
            i128::from((now - start + rtt).0 / 1_000_000).min(1 << 24) - i128::from(k_millis);
        let curve =
            i128::from(self.w_max) + millis.pow(3) * i128::from(mss) / CUBED_MILLIS_PER_PACKET;
        let target = curve.clamp(self.cwnd.into(), (self.cwnd * 3 / 2).into()) as u64;
        // α = 3(1 − β)/(1 + β) = 9/17, until Reno has regained the plateau.
        let step = if self.w_est < self.cwnd_prior { mss * 9 / 17 } else { mss };
        self.w_est += self.divide_by_cwnd(0, step * bytes);
        self.cwnd += self.divide_by_cwnd(1, (target - self.cwnd).saturating_mul(bytes));
        self.cwnd = self.cwnd.max(self.w_est);
    }

    fn divide_by_cwnd(&mut self, which: usize, amount: u64) -> u64 {
        let total = self.remainders[which].saturating_add(amount);
        self.remainders[which] = total % self.cwnd;
        total / self.cwnd
    }

    /// Something sent at `sent_at` is taken for lost. Returns whether that shrank the window: by
    /// β = 0.7, once for each round trip.
    pub(crate) fn on_loss(&mut self, now: Time, sent_at: Time, mss: u64) -> bool {
        if self.is_in_recovery(sent_at) {
            if let Some(undo) = self.undo.as_mut().filter(|undo| undo.covers(sent_at)) {
                undo.losses = undo.losses.saturating_add(1);
            }
            return false;
        }
        let Self { cwnd, ssthresh, w_max, cwnd_prior, recovery_start, .. } = *self;
        self.undo = Some(Undo { cwnd, ssthresh, w_max, cwnd_prior, recovery_start, losses: 1 });
        // Fast convergence: a flow whose share is shrinking makes room early.
        self.w_max = if self.cwnd < self.w_max { self.cwnd * 17 / 20 } else { self.cwnd };
        self.cwnd_prior = self.w_max;
        self.cwnd = (self.cwnd * 7 / 10).max(MIN_PACKETS * mss);
        self.ssthresh = self.cwnd;
        self.epoch = None;
        self.recovery_start = Some(now);
        true
    }

    /// Something sent at `sent_at` got a congestion mark. It counts as a loss that is certain.
    pub(crate) fn on_mark(&mut self, now: Time, sent_at: Time, mss: u64) {
        self.on_loss(now, sent_at, mss);
        self.undo = None;
    }

    /// The loss given to [`Cubic::on_loss`] with this `sent_at` was spurious. If that is true of
    /// every loss behind the latest reduction, the reduction is undone.
    pub(crate) fn on_spurious_loss(&mut self, sent_at: Time) {
        let Some(undo) = self.undo.as_mut().filter(|undo| undo.covers(sent_at)) else { return };
        undo.losses -= 1;
        if let Some(undo) = self.undo.take_if(|undo| undo.losses == 0) {
            self.cwnd = self.cwnd.max(undo.cwnd);
            (self.ssthresh, self.w_max) = (undo.ssthresh, undo.w_max);
            (self.cwnd_prior, self.recovery_start) = (undo.cwnd_prior, undo.recovery_start);
            self.epoch = None;
        }
    }

    /// Nothing has been acknowledged since `sent_at`, through several timeouts. What was in flight
    /// has been given to [`Cubic::on_loss`], and only disproving that can undo this.
    pub(crate) fn on_timeout(&mut self, sent_at: Time, mss: u64) {
        self.undo.take_if(|undo| !undo.covers(sent_at));
        self.cwnd = MIN_PACKETS * mss;
        // RFC 9438, section 4.8: the next curve has K = 0, and W_max is the window that it starts
        // at.
        (self.w_max, self.epoch) = (0, None);
    }
}

fn cube_root(n: i128) -> u64 {
    (0..32)
        .rev()
        .map(|bit| 1 << bit)
        .fold(0, |root, bit| if i128::from(root | bit).pow(3) <= n { root | bit } else { root })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reduction_is_undone_only_once_every_loss_behind_it_is_disproved() {
        let mut cubic = Cubic::new(1000);
        assert_eq!([(); 2].map(|()| cubic.on_loss(Time(2), Time(1), 1000)), [true, false]);
        cubic.on_spurious_loss(Time(1));
        assert_eq!((cubic.cwnd(), cubic.in_slow_start()), (7000, false));
        cubic.on_spurious_loss(Time(1));
        assert_eq!((cubic.cwnd(), cubic.in_slow_start()), (10_000, true));
    }

    /// A window of 10,000 that a loss of something sent at time 1 reduced to 7,000 at time 10.
    fn after_a_loss() -> Cubic {
        let mut cubic = Cubic::new(1000);
        cubic.on_loss(Time(10), Time(1), 1000);
        cubic
    }

    #[test]
    fn an_old_false_loss_does_not_undo_a_later_mark() {
        let mut cubic = after_a_loss();
        cubic.on_mark(Time(30), Time(20), 1000);
        cubic.on_spurious_loss(Time(1));
        assert_eq!(cubic.cwnd(), 4900);
    }

    #[test]
    fn a_mark_in_the_same_round_trip_makes_a_reduction_final() {
        let mut cubic = after_a_loss();
        cubic.on_mark(Time(11), Time(2), 1000);
        cubic.on_spurious_loss(Time(1));
        assert_eq!(cubic.cwnd(), 7000);
    }

    #[test]
    fn an_old_false_loss_does_not_undo_a_later_loss() {
        let mut cubic = after_a_loss();
        cubic.on_loss(Time(30), Time(20), 1000);
        cubic.on_spurious_loss(Time(1));
        assert_eq!(cubic.cwnd(), 4900);
        cubic.on_spurious_loss(Time(20));
        assert_eq!(cubic.cwnd(), 7000);
    }

    #[test]
    fn the_losses_of_an_earlier_reduction_stay_answered_through_an_undo() {
        let mut cubic = after_a_loss();
        cubic.on_loss(Time(30), Time(20), 1000);
        assert!(!cubic.on_loss(Time(31), Time(2), 1000));
        cubic.on_spurious_loss(Time(20));
        assert!(!cubic.on_loss(Time(32), Time(3), 1000));
        assert_eq!(cubic.cwnd(), 7000);
    }

    #[test]
    fn a_timeout_is_undone_only_by_disproving_its_own_losses() {
        // What timed out was sent after the first reduction, and then before it.
        for (sent_at, window_if_false) in [(Time(21), 7000), (Time(2), 2000)] {
            let mut cubic = after_a_loss();
            cubic.on_loss(Time(30), Time(20), 1000);
            cubic.on_loss(Time(90), sent_at, 1000);
            cubic.on_timeout(sent_at, 1000);
            [Time(1), Time(20)].into_iter().for_each(|old| cubic.on_spurious_loss(old));
            assert_eq!(cubic.cwnd(), 2000);
            cubic.on_spurious_loss(sent_at);
            assert_eq!(cubic.cwnd(), window_if_false);
        }
    }

    #[test]
    fn after_a_timeout_the_curve_starts_flat_where_slow_start_ends() {
        let (mss, rtt) = (1000, Span::millis(100));
        let mut cubic = Cubic::new(mss);
        let mut now = Time(0);
        cubic.on_ack(now, now, 990 * mss, mss, rtt);
        cubic.on_loss(now, now, mss);
        cubic.on_timeout(now, mss);
        now = now + rtt;
        cubic.on_ack(now, now, 698 * mss, mss, rtt);
        assert_eq!((cubic.cwnd(), cubic.in_slow_start()), (700 * mss, false));

        // In 2 s the curve gains 0.4 × 2³ packets, and Reno 20 × 9/17, which is more. A curve that
        // led back to the old plateau would be at 857 packets.
        for _ in 0..20 {
            now = now + rtt;
            cubic.on_ack(now, now, cubic.cwnd(), mss, rtt);
        }
        assert_eq!(cubic.cwnd() / mss, 710);
    }

    #[test]
    fn a_loss_costs_three_tenths_once_and_the_curve_regains_them_after_k() {
        let (mss, rtt) = (1000, Span::millis(100));
        let mut cubic = Cubic::new(mss);
        let mut now = Time(0);
        cubic.on_ack(now, now, 990 * mss, mss, rtt);
        cubic.on_loss(now, now, mss);
        cubic.on_loss(now + rtt, now, mss);
        assert_eq!(cubic.cwnd(), 700 * mss);

        // K = ∛(300 / 0.4) = 9.1 s. The curve is within 1% of the plateau 2.9 s before that.
        let mut rounds = 0;
        while cubic.cwnd() < 990 * mss {
            now = now + rtt;
            rounds += 1;
            cubic.on_ack(now, now, cubic.cwnd(), mss, rtt);
        }
        assert!((60..=64).contains(&rounds), "{rounds} rounds");
    }
}
