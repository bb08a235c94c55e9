//! Leaving slow start when the queue begins to grow, not when it overflows: HyStart++ (RFC 9406).

use crate::{Span, Time};

/// A round's least round trip counts once it has this many samples.
const SAMPLES: u8 = 8;
/// After a rise, the window grows this much more slowly for this many rounds.
const CAUTION: u64 = 4;
const CAUTIOUS_ROUNDS: u8 = 5;
/// A rise is an eighth of the last round's least round trip, within these bounds.
const LEAST_RISE: Span = Span::millis(4);
const MOST_RISE: Span = Span::millis(16);

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct HyStart {
    /// The round ends when something sent after this has arrived.
    began: Time,
    samples: u8,
    /// The least round trips of this round and of the last.
    least: Option<Span>,
    last: Option<Span>,
    /// The round trip that was taken for a rise, and the rounds since.
    risen: Option<(Span, u8)>,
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
        if sent_at >= self.began {
            let risen = self.risen.map(|(baseline, rounds)| (baseline, rounds + 1));
            *self = Self { began: now, samples: 0, least: None, last: self.least, risen };
        }
        let least = self.least.map_or(rtt, |least| least.min(rtt));
        (self.least, self.samples) = (Some(least), SAMPLES.min(self.samples + 1));
        if self.samples == SAMPLES {
            let has_risen = |last: Span| least >= last + (last / 8).clamp(LEAST_RISE, MOST_RISE);
            self.risen = match self.risen {
                None => self.last.is_some_and(has_risen).then_some((least, 0)),
                // If it falls again, it was noise.
                risen => risen.filter(|&(baseline, _)| least >= baseline),
            };
        }
        match self.risen {
            None => Some(bytes),
            Some((_, ..CAUTIOUS_ROUNDS)) => Some(bytes / CAUTION),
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
            (0..SAMPLES).fold(None, |_, _| hystart.growth(now, sent_at, 100, rtt))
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
