//! Whether a target is met.

use crate::harness::{Gap, Row};
use crate::plan::{Against, Bound, Cell, Target};

pub(super) struct Verdict {
    pub(super) target: &'static Target,
    /// amo's figure and the one that it is divided by, or the first system that has none.
    pub(super) figures: Result<(f64, f64), (&'static str, Gap)>,
}

impl Verdict {
    pub(super) fn new(target: &'static Target, rows: &[Row]) -> Self {
        let figure = |cell: Cell| {
            let row = rows.iter().find(|row| row.cell == cell);
            row.and_then(|row| row.median(target.metric)).ok_or_else(|| {
                let gap = row.and_then(|row| row.gap.clone());
                (cell.system, gap.unwrap_or(Gap::Absent("not measured".into())))
            })
        };
        let (best, none): (fn(f64, f64) -> f64, _) = match (target.bound, target.against) {
            (_, Against::Figure(figure)) => (f64::max, figure),
            (Bound::AtLeast(_), _) => (f64::max, 0.0),
            (Bound::AtMost(_), _) => (f64::min, f64::INFINITY),
        };
        let mut references = target.references().into_iter();
        let reference = references.try_fold(none, |so_far, cell| Ok(best(so_far, figure(cell)?)));
        Self { target, figures: figure(target.subject).and_then(|ours| Ok((ours, reference?))) }
    }

    pub(super) fn ratio(&self) -> Option<f64> {
        self.figures.as_ref().ok().map(|(ours, reference)| ours / reference)
    }

    pub(super) fn is_met(&self) -> bool {
        self.ratio().is_some_and(|ratio| match self.target.bound {
            Bound::AtMost(most) => ratio <= most,
            Bound::AtLeast(least) => ratio >= least,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::TARGETS;

    /// Each of the target's cells has these figures in its rounds.
    fn judge(name: &str, cells: &[&[f64]]) -> (Option<f64>, bool) {
        let target = TARGETS.iter().find(|target| target.name == name).unwrap();
        let row = |(cell, rounds): (Cell, &&[f64])| Row {
            figures: rounds.iter().map(|&figure| (target.metric, figure)).collect(),
            ..Row::new(cell)
        };
        let verdict = Verdict::new(target, &target.cells().zip(cells).map(row).collect::<Vec<_>>());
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
