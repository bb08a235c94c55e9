//! Leaving slow start when the queue begins to grow, not when it overflows: HyStart++ (RFC 9406).

use crate::{Span, Time};

/// A round's minimum RTT counts once it has this many samples.
const MIN_RTT_SAMPLES: u8 = 8;
/// A rise of the RTT starts conservative slow start (CSS), in which the window grows this much more
/// slowly, for this many rounds.
const CSS_GROWTH_DIVISOR: u64 = 4;
const CSS_ROUNDS: u8 = 5;
/// A rise is an eighth of the last round's minimum RTT, within these bounds.
const MIN_RTT_THRESHOLD: Span = Span::millis(4);
const MAX_RTT_THRESHOLD: Span = Span::millis(16);

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct HyStart {
    /// The round ends when something sent after this has arrived.
    round_start: Time,
    samples: u8,
    /// The minimum RTTs of this round and of the last.
    min_rtt: Option<Span>,
    last_min_rtt: Option<Span>,
    /// In CSS: the RTT that was taken for a rise, and the number of rounds since.
    css: Option<(Span, u8)>,
}

impl HyStart {
    /// How much the window grows for `bytes` that have arrived. `None` ends slow start.
    pub(super) fn growth(
        &mut self,
        now: Time,
        sent_at: Time,
        bytes: u64,
        rtt: Span,
    ) -> Option<u64> {
        if sent_at >= self.round_start {
            let css = self.css.map(|(baseline, rounds)| (baseline, rounds + 1));
            *self = Self {
                round_start: now,
                samples: 0,
                min_rtt: None,
                last_min_rtt: self.min_rtt,
                css,
            };
        }
        let min_rtt = self.min_rtt.map_or(rtt, |min_rtt| min_rtt.min(rtt));
        (self.min_rtt, self.samples) = (Some(min_rtt), MIN_RTT_SAMPLES.min(self.samples + 1));
        if self.samples == MIN_RTT_SAMPLES {
            let has_risen = |last_min_rtt: Span| {
                min_rtt
                    >= last_min_rtt + (last_min_rtt / 8).clamp(MIN_RTT_THRESHOLD, MAX_RTT_THRESHOLD)
            };
            self.css = match self.css {
                None => self.last_min_rtt.is_some_and(has_risen).then_some((min_rtt, 0)),
                // If the RTT falls again, the rise was noise.
                css => css.filter(|&(baseline, _)| min_rtt >= baseline),
            };
        }
        match self.css {
            None => Some(bytes),
            Some((_, ..CSS_ROUNDS)) => Some(bytes / CSS_GROWTH_DIVISOR),
            Some(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The growth for 100 bytes at the end of each round, given the rounds' lengths.
    fn growths(millis: &[u64]) -> alloc::vec::Vec<Option<u64>> {
        let (mut hystart, mut now) = (HyStart::default(), Time(0));
        let round = |&millis| {
            let (sent_at, rtt) = (now, Span::millis(millis));
            now = now + rtt;
            (0..MIN_RTT_SAMPLES).fold(None, |_, _| hystart.growth(now, sent_at, 100, rtt))
        };
        millis.iter().map(round).collect()
    }

    #[test]
    fn a_rise_slows_the_growth_and_ends_it_five_rounds_later_unless_it_was_noise() {
        let (full, slow) = (Some(100), Some(25));
        let rising = growths(&[20, 23, 27, 28, 29, 30, 31, 32]);
        assert_eq!(rising, [full, full, slow, slow, slow, slow, slow, None]);
        assert_eq!(growths(&[20, 30, 20, 20]), [full, slow, full, full]);
    }
}
