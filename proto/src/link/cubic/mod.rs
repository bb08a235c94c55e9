//! The congestion window: CUBIC, as in RFC 9438, counted in bytes.

mod hystart;

use crate::{Span, Time};
use hystart::HyStart;

const INITIAL_PACKETS: u64 = 10;
const LEAST_PACKETS: u64 = 2;
/// C = 0.4 packets a second cubed: the cube of milliseconds that makes one packet.
const CUBED_MILLIS_PER_PACKET: i128 = 2_500_000_000;

/// How things stood before a reduction, for as long as it may prove a mistake.
#[derive(Clone, Copy, Debug, Hash)]
struct Undo {
    window: u64,
    threshold: u64,
    plateau: u64,
    /// How many of the losses behind it have not been disproved.
    losses: u32,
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
        let step = if self.reno < self.plateau { packet * 9 / 17 } else { packet };
        self.reno += self.share(0, step * bytes);
        self.window += self.share(1, (target - self.window).saturating_mul(bytes));
        self.window = self.window.max(self.reno);
    }

    fn share(&mut self, which: usize, amount: u64) -> u64 {
        let total = self.carry[which].saturating_add(amount);
        self.carry[which] = total % self.window;
        total / self.window
    }

    /// Something sent at `sent_at` met congestion. Returns whether that shrank the window: by
    /// β = 0.7, once for each round trip.
    pub(crate) fn reduce(&mut self, now: Time, sent_at: Time, packet: u64) -> bool {
        if self.answered(sent_at) {
            self.undo.iter_mut().for_each(|undo| undo.losses = undo.losses.saturating_add(1));
            return false;
        }
        let Self { window, threshold, plateau, .. } = *self;
        self.undo = Some(Undo { window, threshold, plateau, losses: 1 });
        // Fast convergence: a flow whose share is shrinking makes room early.
        self.plateau = if self.window < self.plateau { self.window * 17 / 20 } else { self.window };
        self.window = (self.window * 7 / 10).max(LEAST_PACKETS * packet);
        self.threshold = self.window;
        self.epoch = None;
        self.reduced_at = Some(now);
        true
    }

    /// One of the losses given to [`Cubic::reduce`] was none. If none was, the window comes back.
    pub(crate) fn disprove(&mut self) {
        self.undo.iter_mut().for_each(|undo| undo.losses -= 1);
        if let Some(undo) = self.undo.take_if(|undo| undo.losses == 0) {
            self.window = self.window.max(undo.window);
            (self.threshold, self.plateau) = (undo.threshold, undo.plateau);
            (self.epoch, self.reduced_at) = (None, None);
        }
    }

    /// The path has carried nothing for several timeouts.
    pub(crate) fn collapse(&mut self, packet: u64) {
        self.window = LEAST_PACKETS * packet;
        self.epoch = None;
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
        assert_eq!([(); 2].map(|()| cubic.reduce(Time(2), Time(1), 1000)), [true, false]);
        cubic.disprove();
        assert_eq!((cubic.window(), cubic.in_slow_start()), (7000, false));
        cubic.disprove();
        assert_eq!((cubic.window(), cubic.in_slow_start()), (10_000, true));
    }

    #[test]
    fn a_loss_costs_three_tenths_once_and_the_curve_regains_them_after_k() {
        let (packet, rtt) = (1000, Span::millis(100));
        let mut cubic = Cubic::new(packet);
        let mut now = Time(0);
        cubic.grow(now, now, 990 * packet, packet, rtt);
        cubic.reduce(now, now, packet);
        cubic.reduce(now + rtt, now, packet);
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
