//! What all the rounds found for one system in one case.

use std::fmt;

use amo_bench_kit::{Absent, Latencies};
use anyhow::Result;

use super::trial::Sample;
use crate::plan::Cell;
use crate::report::printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Metric {
    /// Latencies, in microseconds.
    P50,
    P99,
    P999,
    /// Messages a second.
    Rate,
    /// Microseconds of processor time a message, on both hosts together.
    Cpu,
    /// System calls a message, by both daemons together.
    SystemCalls,
    /// Bytes of a daemon's resident memory: in all, for each connection and for each cache entry.
    Resident,
    PerConnection,
    PerEntry,
}

/// Why a row has no figures.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Gap {
    Absent(String),
    Failed(String),
}

impl Gap {
    /// Its kind, and its reason.
    pub(crate) fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::Absent(why) => ("absent", why),
            Self::Failed(why) => ("failed", why),
        }
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.parts().0, self.parts().1)
    }
}

pub(crate) struct Row {
    pub(crate) cell: Cell,
    pub(crate) gap: Option<Gap>,
    /// Of all rounds together.
    pub(crate) latencies: Latencies,
    pub(crate) figures: Vec<(Metric, f64)>,
}

impl Row {
    pub(crate) fn new(cell: Cell) -> Self {
        Self { cell, gap: None, latencies: Latencies::default(), figures: Vec::new() }
    }

    /// One round that fails takes the figures of the others with it.
    pub(super) fn add(&mut self, result: Result<Sample>) {
        match result {
            Ok(sample) => {
                self.latencies.0 += sample.latencies.0;
                self.figures.extend(sample.figures);
            }
            Err(error) => {
                let kind = if error.is::<Absent>() { Gap::Absent } else { Gap::Failed };
                let gap = Some(kind(printable(&format!("{error:#}"))));
                *self = Self { gap, ..Self::new(self.cell) };
            }
        }
    }

    /// A figure in each round.
    pub(crate) fn rounds(&self, metric: Metric) -> Vec<f64> {
        self.figures.iter().filter(|it| it.0 == metric).map(|it| it.1).collect()
    }

    pub(crate) fn median(&self, metric: Metric) -> Option<f64> {
        let mut rounds = self.rounds(metric);
        rounds.sort_by(f64::total_cmp);
        Some(rounds.get(rounds.len() / 2)?.midpoint(rounds[(rounds.len() - 1) / 2]))
    }
}
