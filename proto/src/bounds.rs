//! The inequalities that settings must satisfy.

use alloc::format;
use alloc::string::String;
use core::fmt::Display;
use core::ops::RangeInclusive;

use crate::link::SEAL_LIMIT;
use crate::{Admission, Guard, Params, Span};

/// A bound that the settings break.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}; {fix}")]
pub struct Violation {
    /// The fields of [`Params`] involved, the likeliest culprit first.
    pub settings: &'static [&'static str],
    /// The inequality, with its numbers.
    pub problem: String,
    /// What to change.
    pub fix: String,
}

/// The longest `wait`. A responder honours an initiator's own `wait` up to this.
pub(crate) const MAX_WAIT: Span = Span::secs(3600);

impl Violation {
    /// Tests that one setting lies in a range.
    pub fn unless_within<T: PartialOrd + Display>(
        settings: &'static [&'static str],
        value: T,
        range: RangeInclusive<T>,
    ) -> Result<(), Violation> {
        if range.contains(&value) {
            return Ok(());
        }
        Err(Violation {
            settings,
            problem: format!("{value} is out of range"),
            fix: format!("choose a value from {} to {}", range.start(), range.end()),
        })
    }
}

macro_rules! ranges {
    ($params:ident: $($field:ident in $range:expr,)*) => {
        $(Violation::unless_within(&[stringify!($field)], $params.$field, $range)?;)*
    };
}

impl Params {
    /// Tests every bound on which the correctness of outcomes depends.
    pub fn check(&self) -> Result<(), Violation> {
        self.check_ranges()?;
        self.check_cache()?;
        self.check_incarnations()?;
        self.check_window()
    }

    fn check_ranges(&self) -> Result<(), Violation> {
        const DAY: Span = Span::secs(24 * 3600);
        ranges! { self:
            incarnation_interval in Span(1)..=Span::secs(60),
            window in 1..=1 << 15,
            segment_interval in Span(1)..=Span::secs(60),
            packet_lifetime in Span::micros(1)..=DAY,
            wait in Span::millis(10)..=MAX_WAIT,
            cache_age in Span::millis(10)..=DAY * 365,
            reply_time in Span::micros(1)..=self.retry_cap(),
            initial_rtt in Span::micros(1)..=Span::secs(60),
            drift_ppm in 0..=100_000,
            startup_grace in Span::ZERO..=Span::secs(600),
            clock_skew in Span::ZERO..=DAY,
            clock_delay in Span::micros(1)..=DAY,
            clock_lead in Span::millis(10)..=DAY,
            datagram_size in 512..=65_000,
            rekey_after in 16..=SEAL_LIMIT / 2,
            handshake_rate in 1..=1_000_000,
            max_segment in 1..=usize::MAX,
            max_message in 1..=1 << 30,
            send_buffer in 1..=1 << 30,
            receive_buffer in 1..=1 << 30,
            reply_buffer in self.receive_buffer..=1 << 31,
            max_unsettled in 1..=1 << 24,
            max_senders in 1..=1 << 24,
            max_connections in 1..=1 << 24,
            max_links in 2..=1 << 24,
            cache_entries in 1..=1 << 28,
            spare_ids in 0..=1 << 16,
        }
        Ok(())
    }

    fn check_cache(&self) -> Result<(), Violation> {
        if self.trust_packet_lifetime && self.admission != Admission::Cached {
            return Err(Violation {
                settings: &["trust_packet_lifetime", "admission"],
                problem: format!("\"{}\" admission has no `old` mark", self.admission.name()),
                fix: "turn trust_packet_lifetime off, or use \"cached\" admission".into(),
            });
        }
        let least = self.idle_time(self.wait);
        if self.cache_age < least {
            return Err(Violation {
                settings: &["cache_age", "wait"],
                problem: format!("C_S ≥ W_C + margin does not hold: {} < {least}", self.cache_age),
                fix: format!("raise cache_age to {least}, or lower wait"),
            });
        }
        Ok(())
    }

    /// Shankar's condition T2′: an incarnation number is not reused while it could be misread.
    fn check_incarnations(&self) -> Result<(), Violation> {
        let (n, alpha) = (self.incarnation_modulus.get(), self.incarnation_interval);
        let (l, wc) = (self.packet_lifetime, self.wait);
        let (ws, cs) = (self.responder_wait(wc), self.max_compared_age());
        let needed = self.padded(l * 2 + wc * 2 + ws + cs.max(l * 2 + ws));
        if alpha * n > needed {
            return Ok(());
        }
        Err(Violation {
            settings: &[
                "incarnation_modulus",
                "incarnation_interval",
                "cache_age",
                "packet_lifetime",
                "wait",
            ],
            problem: format!(
                "T2′, N × α > 2L + 2W_C + W_S + max(C_S, 2L + W_S), does not hold: \
                 {n} × {alpha} ≤ 2 × {l} + 2 × {wc} + {ws} + max({cs}, 2 × {l} + {ws}), \
                 which is {needed} with drift"
            ),
            fix: format!(
                "raise incarnation_modulus to {}, or incarnation_interval to {}, or lower cache_age",
                needed.0 / alpha.0 + 1,
                needed / n + Span(1)
            ),
        })
    }

    fn check_window(&self) -> Result<(), Violation> {
        let (n, w) = (self.sequence_modulus.get(), u64::from(self.window));
        if n < 2 * w {
            return Err(Violation {
                settings: &["sequence_modulus", "window"],
                problem: format!("N ≥ SW + RW does not hold: {n} < {w} + {w}"),
                fix: format!("raise sequence_modulus to {}, or lower window to {}", 2 * w, n / 2),
            });
        }
        let (l, mrt, delta) = (self.packet_lifetime, self.reply_time, self.segment_interval);
        let needed = (2 * w).saturating_add(self.numbers_per_lifetime());
        match self.guard {
            Guard::Rate if n < needed => Err(Violation {
                settings: &["sequence_modulus", "segment_interval", "packet_lifetime", "window"],
                problem: format!(
                    "N ≥ SW + RW + L/δ does not hold: {n} < {w} + {w} + {l}/{delta}, \
                     which is {needed} with drift"
                ),
                fix: "raise sequence_modulus or segment_interval, or lower packet_lifetime".into(),
            }),
            Guard::Block if self.block_timeout() * 2 > self.wait => Err(Violation {
                settings: &["packet_lifetime", "guard", "wait", "reply_time"],
                problem: format!(
                    "the block guard resends after tp > mds + mdr + mrt = {l} + {l} + {mrt}, \
                     and 2 × tp ≤ W_C = {} does not hold",
                    self.wait
                ),
                fix: "lower packet_lifetime to this network's true bound, or raise wait".into(),
            }),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Modulus;

    #[test]
    fn the_defaults_hold() {
        assert_eq!(Params::default().check(), Ok(()));
        assert!(Params::default().reach() < 1 << 31, "half the numbers must count as old");
    }

    #[test]
    fn the_rate_bound_is_exact() {
        let with = |n| Params {
            sequence_modulus: Modulus::new(n).unwrap(),
            window: 2,
            packet_lifetime: Span::millis(30),
            segment_interval: Span::millis(10),
            drift_ppm: 0,
            ..Params::default()
        };
        assert_eq!(with(7).check(), Ok(()));
        assert!(with(6).check().unwrap_err().problem.contains("6 < 2 + 2 + 30ms/10ms"));
    }

    #[test]
    fn the_fix_for_t2_is_the_least_modulus_that_holds() {
        let with = |n| Params {
            incarnation_modulus: Modulus::new(n).unwrap(),
            incarnation_interval: Span::secs(1),
            drift_ppm: 0,
            ..Params::default()
        };
        // 240 + 20 + 31 + 7200 seconds.
        assert!(with(7491).check().unwrap_err().fix.contains("incarnation_modulus to 7492"));
        assert_eq!(with(7492).check(), Ok(()));
    }
}
