//! A row of the results: what all the rounds measured for one system in one case.

use std::fmt;

use amo_bench_kit::{Absent, Latencies};
use anyhow::Result;

use crate::plan::{Metric, RowKey};
use crate::printable::printable;

/// What one trial measured.
pub(crate) struct Sample {
    pub(crate) latencies: Latencies,
    pub(crate) figures: Vec<(Metric, f64)>,
}

/// Why a row has no figures.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum NoResult {
    Absent(String),
    Failed(String),
}

impl NoResult {
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Absent(_) => "absent",
            Self::Failed(_) => "failed",
        }
    }

    pub(crate) fn reason(&self) -> &str {
        let (Self::Absent(reason) | Self::Failed(reason)) = self;
        reason
    }
}

impl fmt::Display for NoResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind(), self.reason())
    }
}

/// Owns the samples of one system in one case. The harness adds to it, and the reports read it.
pub(crate) struct Row {
    key: RowKey,
    no_result: Option<NoResult>,
    latencies: Latencies,
    figures: Vec<(Metric, f64)>,
}

impl Row {
    pub(crate) fn new(key: RowKey) -> Self {
        Self { key, no_result: None, latencies: Latencies::default(), figures: Vec::new() }
    }

    pub(crate) fn key(&self) -> RowKey {
        self.key
    }

    pub(crate) fn no_result(&self) -> Option<&NoResult> {
        self.no_result.as_ref()
    }

    /// The latencies of all rounds together.
    pub(crate) fn latencies(&self) -> &Latencies {
        &self.latencies
    }

    /// Adds a round. If it failed, the figures of the earlier rounds are discarded too.
    pub(crate) fn add(&mut self, result: Result<Sample>) {
        match result {
            Ok(sample) => {
                self.latencies.0 += sample.latencies.0;
                self.figures.extend(sample.figures);
            }
            Err(error) => {
                let kind = if error.is::<Absent>() { NoResult::Absent } else { NoResult::Failed };
                let no_result = Some(kind(printable(&format!("{error:#}"))));
                *self = Self { no_result, ..Self::new(self.key) };
            }
        }
    }

    /// The value of a metric in each round.
    pub(crate) fn rounds(&self, metric: Metric) -> Vec<f64> {
        self.figures.iter().filter(|it| it.0 == metric).map(|it| it.1).collect()
    }

    pub(crate) fn median(&self, metric: Metric) -> Option<f64> {
        let mut rounds = self.rounds(metric);
        rounds.sort_by(f64::total_cmp);
        Some(rounds.get(rounds.len() / 2)?.midpoint(rounds[(rounds.len() - 1) / 2]))
    }
}
