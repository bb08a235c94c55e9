//! The congestion window: CUBIC, as in RFC 9438, counted in bytes.

mod hystart;

use crate::{Span, Time};
use hystart::HyStart;

const INITIAL_PACKETS: u64 = 10;
const LEAST_PACKETS: u64 = 2;
/// C = 0.4 packets a second cubed: the cube of milliseconds that makes one packet.
const CUBED_MILLIS_PER_PACKET: i128 = 2_500_000_000;

/// The state before the latest reduction, for as long as that may prove a mistake. A congestion
/// signal that cannot be disproved discards it.
#[derive(Clone, Copy, Debug, Hash)]
struct Undo {
    window: u64,
    threshold: u64,
    plateau: u64,
    reno_goal: u64,
    reduced_at: Option<Time>,
    /// How many of the losses behind it have not been disproved.
    losses: u32,
}

impl Undo {
    /// Whether a loss of something sent at `sent_at` is behind this reduction, and not an earlier one.
    fn covers(&self, sent_at: Time) -> bool {
        self.reduced_at.is_none_or(|earlier| earlier < sent_at)
    }
}

#[derive(Clone, Debug, Hash)]
pub(crate) struct Cubic {
    window: u64,
    /// Slow start ends here.
    threshold: u64,
    /// W_max: the window at which the path last overflowed.
    plateau: u64,
    /// What Reno's window would be.
    reno: u64,
    /// Reno grows more slowly below this. It is the plateau, except that a timeout keeps it.
    reno_goal: u64,
    /// When this curve began, and K: how many milliseconds it takes to reach the plateau.
    epoch: Option<(Time, u64)>,
    /// The fate of anything sent before this has been answered already.
    reduced_at: Option<Time>,
    /// The remainders of the two divisions by the window, so that a large one still grows.
    carry: [u64; 2],
    hystart: HyStart,
    undo: Option<Undo>,
}

impl Cubic {
    pub(crate) fn new(packet: u64) -> Self {
        Self {
            window: INITIAL_PACKETS * packet,
            threshold: u64::MAX,
            plateau: 0,
            reno: 0,
            reno_goal: 0,
            epoch: None,
            reduced_at: None,
            carry: [0; 2],
            hystart: HyStart::default(),
            undo: None,
        }
    }

    pub(crate) fn window(&self) -> u64 {
        self.window
    }

    pub(crate) fn in_slow_start(&self) -> bool {
        self.window < self.threshold
    }

    fn answered(&self, sent_at: Time) -> bool {
        self.reduced_at.is_some_and(|reduced_at| sent_at <= reduced_at)
    }

    /// The window was not what held the senders back, so the curve must not run on unproven.
    pub(crate) fn pause(&mut self) {
        self.epoch = None;
    }

    pub(crate) fn grow(&mut self, now: Time, sent_at: Time, bytes: u64, packet: u64, rtt: Span) {
        if self.answered(sent_at) {
            return;
        }
        if self.in_slow_start() {
            // Only the first slow start has no threshold to go by.
            let is_first = self.threshold == u64::MAX;
            match if is_first { self.hystart.growth(now, sent_at, bytes, rtt) } else { Some(bytes) }
            {
                Some(growth) => self.window += growth,
                None => self.threshold = self.window,
            }
            return;
        }
        let (start, k) = *self.epoch.get_or_insert_with(|| {
            self.reno = self.window;
            self.plateau = self.plateau.max(self.window);
            let short = i128::from(self.plateau - self.window);
            (now, cube_root(short * CUBED_MILLIS_PER_PACKET / i128::from(packet)))
        });
        let millis = i128::from((now - start + rtt).0 / 1_000_000).min(1 << 24) - i128::from(k);
        let curve =
            i128::from(self.plateau) + millis.pow(3) * i128::from(packet) / CUBED_MILLIS_PER_PACKET;
        let target = curve.clamp(self.window.into(), (self.window * 3 / 2).into()) as u64;
        // α = 3(1 − β)/(1 + β) = 9/17, until Reno has regained the plateau.
        let step = if self.reno < self.reno_goal { packet * 9 / 17 } else { packet };
        self.reno += self.share(0, step * bytes);
        self.window += self.share(1, (target - self.window).saturating_mul(bytes));
        self.window = self.window.max(self.reno);
    }

    fn share(&mut self, which: usize, amount: u64) -> u64 {
        let total = self.carry[which].saturating_add(amount);
        self.carry[which] = total % self.window;
        total / self.window
    }

    /// Something sent at `sent_at` is taken for lost. Returns whether that shrank the window: by
    /// β = 0.7, once for each round trip.
    pub(crate) fn on_loss(&mut self, now: Time, sent_at: Time, packet: u64) -> bool {
        if self.answered(sent_at) {
            if let Some(undo) = self.undo.as_mut().filter(|undo| undo.covers(sent_at)) {
                undo.losses = undo.losses.saturating_add(1);
            }
            return false;
        }
        let Self { window, threshold, plateau, reno_goal, reduced_at, .. } = *self;
        self.undo = Some(Undo { window, threshold, plateau, reno_goal, reduced_at, losses: 1 });
        // Fast convergence: a flow whose share is shrinking makes room early.
        self.plateau = if self.window < self.plateau { self.window * 17 / 20 } else { self.window };
        self.reno_goal = self.plateau;
        self.window = (self.window * 7 / 10).max(LEAST_PACKETS * packet);
        self.threshold = self.window;
        self.epoch = None;
        self.reduced_at = Some(now);
        true
    }

    /// Something sent at `sent_at` got a congestion mark. It counts as a loss that is certain.
    pub(crate) fn on_mark(&mut self, now: Time, sent_at: Time, packet: u64) {
        self.on_loss(now, sent_at, packet);
        self.undo = None;
    }

    /// The loss given to [`Cubic::on_loss`] with this `sent_at` was none. If that is true of every
    /// loss behind the latest reduction, the window comes back.
    pub(crate) fn on_false_loss(&mut self, sent_at: Time) {
        let Some(undo) = self.undo.as_mut().filter(|undo| undo.covers(sent_at)) else { return };
        undo.losses -= 1;
        if let Some(undo) = self.undo.take_if(|undo| undo.losses == 0) {
            self.window = self.window.max(undo.window);
            (self.threshold, self.plateau) = (undo.threshold, undo.plateau);
            (self.reno_goal, self.reduced_at) = (undo.reno_goal, undo.reduced_at);
            self.epoch = None;
        }
    }

    /// Nothing has been acknowledged since `sent_at`, through several timeouts. What was in flight
    /// has been given to [`Cubic::on_loss`], and only disproving that can undo this.
    pub(crate) fn on_timeout(&mut self, sent_at: Time, packet: u64) {
        self.undo.take_if(|undo| !undo.covers(sent_at));
        self.window = LEAST_PACKETS * packet;
        // RFC 9438, section 4.8: the next curve has K = 0, and W_max is the window that it starts at.
        (self.plateau, self.epoch) = (0, None);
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
        cubic.on_false_loss(Time(1));
        assert_eq!((cubic.window(), cubic.in_slow_start()), (7000, false));
        cubic.on_false_loss(Time(1));
        assert_eq!((cubic.window(), cubic.in_slow_start()), (10_000, true));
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
        cubic.on_false_loss(Time(1));
        assert_eq!(cubic.window(), 4900);
    }

    #[test]
    fn a_mark_in_the_same_round_trip_makes_a_reduction_final() {
        let mut cubic = after_a_loss();
        cubic.on_mark(Time(11), Time(2), 1000);
        cubic.on_false_loss(Time(1));
        assert_eq!(cubic.window(), 7000);
    }

    #[test]
    fn an_old_false_loss_does_not_undo_a_later_loss() {
        let mut cubic = after_a_loss();
        cubic.on_loss(Time(30), Time(20), 1000);
        cubic.on_false_loss(Time(1));
        assert_eq!(cubic.window(), 4900);
        cubic.on_false_loss(Time(20));
        assert_eq!(cubic.window(), 7000);
    }

    #[test]
    fn the_losses_of_an_earlier_reduction_stay_answered_through_an_undo() {
        let mut cubic = after_a_loss();
        cubic.on_loss(Time(30), Time(20), 1000);
        assert!(!cubic.on_loss(Time(31), Time(2), 1000));
        cubic.on_false_loss(Time(20));
        assert!(!cubic.on_loss(Time(32), Time(3), 1000));
        assert_eq!(cubic.window(), 7000);
    }

    #[test]
    fn a_timeout_is_undone_only_by_disproving_its_own_losses() {
        // What timed out was sent after the first reduction, and then before it.
        for (sent_at, window_if_false) in [(Time(21), 7000), (Time(2), 2000)] {
            let mut cubic = after_a_loss();
            cubic.on_loss(Time(30), Time(20), 1000);
            cubic.on_loss(Time(90), sent_at, 1000);
            cubic.on_timeout(sent_at, 1000);
            [Time(1), Time(20)].into_iter().for_each(|old| cubic.on_false_loss(old));
            assert_eq!(cubic.window(), 2000);
            cubic.on_false_loss(sent_at);
            assert_eq!(cubic.window(), window_if_false);
        }
    }

    #[test]
    fn after_a_timeout_the_curve_starts_flat_where_slow_start_ends() {
        let (packet, rtt) = (1000, Span::millis(100));
        let mut cubic = Cubic::new(packet);
        let mut now = Time(0);
        cubic.grow(now, now, 990 * packet, packet, rtt);
        cubic.on_loss(now, now, packet);
        cubic.on_timeout(now, packet);
        now = now + rtt;
        cubic.grow(now, now, 698 * packet, packet, rtt);
        assert_eq!((cubic.window(), cubic.in_slow_start()), (700 * packet, false));

        // In 2 s the curve gains 0.4 × 2³ packets, and Reno 20 × 9/17, which is more. A curve that
        // led back to the old plateau would be at 857 packets.
        for _ in 0..20 {
            now = now + rtt;
            cubic.grow(now, now, cubic.window(), packet, rtt);
        }
        assert_eq!(cubic.window() / packet, 710);
    }

    #[test]
    fn a_loss_costs_three_tenths_once_and_the_curve_regains_them_after_k() {
        let (packet, rtt) = (1000, Span::millis(100));
        let mut cubic = Cubic::new(packet);
        let mut now = Time(0);
        cubic.grow(now, now, 990 * packet, packet, rtt);
        cubic.on_loss(now, now, packet);
        cubic.on_loss(now + rtt, now, packet);
        assert_eq!(cubic.window(), 700 * packet);

        // K = ∛(300 / 0.4) = 9.1 s. The curve is within 1% of the plateau 2.9 s before that.
        let mut rounds = 0;
        while cubic.window() < 990 * packet {
            now = now + rtt;
            rounds += 1;
            cubic.grow(now, now, cubic.window(), packet, rtt);
        }
        assert!((60..=64).contains(&rounds), "{rounds} rounds");
    }
}
