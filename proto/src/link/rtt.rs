//! A path's round-trip time, estimated as in RFC 6298.

use crate::Span;

/// A time shorter than this is lost in the noise of scheduling.
const GRANULARITY: Span = Span::micros(100);

#[derive(Clone, Debug, Hash)]
pub(crate) struct RttEstimator {
    srtt: Span,
    rttvar: Span,
    latest: Span,
    /// `None` until the first sample.
    min_rtt: Option<Span>,
}

impl RttEstimator {
    pub(crate) fn new(initial: Span) -> Self {
        Self { srtt: initial, rttvar: initial / 2, latest: initial, min_rtt: None }
    }

    pub(crate) fn sample(&mut self, rtt: Span) {
        let rtt = rtt.max(Span::micros(1));
        let Some(min_rtt) = self.min_rtt else {
            *self = Self { min_rtt: Some(rtt), ..Self::new(rtt) };
            return;
        };
        self.rttvar = (self.rttvar * 3 + Span(self.srtt.0.abs_diff(rtt.0))) / 4;
        self.srtt = (self.srtt * 7 + rtt) / 8;
        self.latest = rtt;
        self.min_rtt = Some(min_rtt.min(rtt));
    }

    pub(crate) fn has_sample(&self) -> bool {
        self.min_rtt.is_some()
    }

    /// The smoothed round-trip time.
    pub(crate) fn srtt(&self) -> Span {
        self.srtt
    }

    pub(crate) fn latest(&self) -> Span {
        self.latest
    }

    /// The shortest sample, or zero if there has been none.
    pub(crate) fn min_rtt(&self) -> Span {
        self.min_rtt.unwrap_or(Span::ZERO)
    }

    /// The probe timeout: how long an answer may take, if the peer does not delay it.
    pub(crate) fn pto(&self) -> Span {
        self.srtt + (self.rttvar * 4).max(GRANULARITY)
    }

    /// How long after its sending an overtaken segment counts as lost, with `reorder_steps`
    /// quarters of a round trip added for reordering.
    pub(crate) fn loss_delay(&self, reorder_steps: u8) -> Span {
        let quarter = (self.srtt / 4).max(GRANULARITY);
        (self.srtt.max(self.latest) * 9 / 8).max(GRANULARITY) + quarter * u64::from(reorder_steps)
    }
}
