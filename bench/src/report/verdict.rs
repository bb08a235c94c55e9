//! Whether a target is met.

use crate::plan::{Baseline, Bound, RowKey, Target};
use crate::row::{NoResult, Row};

/// The two figures whose ratio a target bounds.
#[derive(Clone, Copy)]
pub(super) struct Figures {
    pub(super) amo: f64,
    pub(super) baseline: f64,
}

/// The first system that has no figure for a target, and why.
pub(super) struct MissingFigure {
    pub(super) system: &'static str,
    pub(super) cause: NoResult,
}

/// A target with its measured figures. The tables and the JSON print it.
pub(super) struct Verdict {
    target: &'static Target,
    figures: Result<Figures, MissingFigure>,
}

impl Verdict {
    pub(super) fn new(target: &'static Target, rows: &[Row]) -> Self {
        let figure = |key: RowKey| {
            let row = rows.iter().find(|row| row.key() == key);
            row.and_then(|row| row.median(target.metric)).ok_or_else(|| {
                let no_result = row.and_then(|row| row.no_result().cloned());
                let cause = no_result.unwrap_or(NoResult::Absent("not measured".into()));
                MissingFigure { system: key.system, cause }
            })
        };
        let (best, initial): (fn(f64, f64) -> f64, _) = match (target.bound, target.baseline) {
            (_, Baseline::Fixed(figure)) => (f64::max, figure),
            (Bound::AtLeast(_), _) => (f64::max, 0.0),
            (Bound::AtMost(_), _) => (f64::min, f64::INFINITY),
        };
        let mut baseline_rows = target.baseline_rows().into_iter();
        let baseline =
            baseline_rows.try_fold(initial, |so_far, key| Ok(best(so_far, figure(key)?)));
        let figures =
            figure(target.subject).and_then(|amo| Ok(Figures { amo, baseline: baseline? }));
        Self { target, figures }
    }

    pub(super) fn target(&self) -> &'static Target {
        self.target
    }

    pub(super) fn figures(&self) -> Result<Figures, &MissingFigure> {
        self.figures.as_ref().copied()
    }

    pub(super) fn ratio(&self) -> Option<f64> {
        self.figures().ok().map(|figures| figures.amo / figures.baseline)
    }

    pub(super) fn is_met(&self) -> bool {
        self.ratio().is_some_and(|ratio| match self.target.bound {
            Bound::AtMost(max) => ratio <= max,
            Bound::AtLeast(min) => ratio >= min,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::TARGETS;
    use crate::row::Sample;

    /// Judges a target whose rows had these figures in their rounds.
    fn judge(name: &str, rows: &[&[f64]]) -> (Option<f64>, bool) {
        let target = TARGETS.iter().find(|target| target.name == name).unwrap();
        let row = |(key, rounds): (RowKey, &&[f64])| {
            let figures = rounds.iter().map(|&figure| (target.metric, figure)).collect();
            let mut row = Row::new(key);
            row.add(Ok(Sample { latencies: Default::default(), figures }));
            row
        };
        let verdict =
            Verdict::new(target, &target.row_keys().zip(rows).map(row).collect::<Vec<_>>());
        (verdict.ratio(), verdict.is_met())
    }

    #[test]
    fn a_ratio_is_of_medians_and_to_the_best_peer() {
        assert_eq!(judge("call/tcp", &[&[900.0, 30.0, 1.0], &[50.0, 70.0]]), (Some(0.5), true));
        assert_eq!(judge("call/tcp", &[&[33.0], &[60.0]]), (Some(0.55), false));
        assert_eq!(judge("stream/best-peer", &[&[10.0], &[2.0], &[4.0]]), (Some(2.5), false));
        assert_eq!(judge("stream/best-peer", &[&[12.0], &[4.0], &[2.0]]), (Some(3.0), true));
        assert_eq!(judge("memory/entry", &[&[160.0]]), (Some(1.25), false));
    }

    #[test]
    fn a_target_with_an_absent_peer_is_never_met() {
        assert_eq!(judge("stream/best-peer", &[&[100.0], &[1.0], &[]]), (None, false));
        assert_eq!(judge("call/tcp", &[&[], &[60.0]]), (None, false));
    }
}
