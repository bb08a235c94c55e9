//! A path's round-trip time, estimated as in RFC 6298.

use crate::Span;

/// Less than this is lost in the noise of scheduling.
const GRANULARITY: Span = Span::micros(100);

#[derive(Clone, Debug, Hash)]
pub(crate) struct Rtt {
    smoothed: Span,
    variation: Span,
    latest: Span,
    /// `None` until the first sample.
    least: Option<Span>,
}

impl Rtt {
    pub(crate) fn new(initial: Span) -> Self {
        Self { smoothed: initial, variation: initial / 2, latest: initial, least: None }
    }

    pub(crate) fn sample(&mut self, rtt: Span) {
        let rtt = rtt.max(Span::micros(1));
        let Some(least) = self.least else {
            *self = Self { least: Some(rtt), ..Self::new(rtt) };
            return;
        };
        self.variation = (self.variation * 3 + Span(self.smoothed.0.abs_diff(rtt.0))) / 4;
        self.smoothed = (self.smoothed * 7 + rtt) / 8;
        self.latest = rtt;
        self.least = Some(least.min(rtt));
    }

    pub(crate) fn srtt(&self) -> Span {
        self.smoothed
    }

    pub(crate) fn latest(&self) -> Span {
        self.latest
    }

    pub(crate) fn least(&self) -> Span {
        self.least.unwrap_or(Span::ZERO)
    }

    /// How long an answer that is not held back may take.
    pub(crate) fn pto(&self) -> Span {
        self.smoothed + (self.variation * 4).max(GRANULARITY)
    }

    /// How long after its sending an overtaken segment counts as lost, with `slack` quarters of a
    /// round trip added for reordering.
    pub(crate) fn loss_delay(&self, slack: u8) -> Span {
        let quarter = (self.smoothed / 4).max(GRANULARITY);
        (self.smoothed.max(self.latest) * 9 / 8).max(GRANULARITY) + quarter * u64::from(slack)
    }
}
