//! Which systems are measured in which cases, and for how long.

mod metric;
mod targets;

use std::time::Duration;

use amo_bench_kit::{Job, Pattern};
use anyhow::{Result, ensure};

use crate::case::{Case, parse_size};
use crate::systems;
pub(crate) use metric::Metric;
pub(crate) use targets::{Baseline, Bound, TARGETS, Target};

/// A quick run begins no round that would end later than this.
const QUICK_BUDGET: Duration = Duration::from_secs(38);

/// Names a row of the results: one system in one case.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RowKey {
    pub(crate) case: Case,
    pub(crate) system: &'static str,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Sweep {
    /// Calls and streams, from 64 B to 1 MiB
    Sizes,
    /// Calls and streams, from 1 to 10,000 senders
    Senders,
    /// Calls and streams, from 0 to 5% loss
    Loss,
    /// An open loop, from 10,000 to 1,000,000 calls a second
    Load,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PatternOption {
    /// Each sender waits for a reply before its next call
    Call,
    /// A new sender or connection for each call
    Connect,
    /// One way, as fast as it is confirmed
    Stream,
}

/// Cases of the user's own: every combination of the values given.
#[derive(Default, clap::Args)]
#[command(next_help_heading = "Cases of your own (each takes a list, in place of the targets)")]
struct Grid {
    /// How messages are sent [default: call]
    #[arg(long, value_delimiter = ',')]
    pattern: Vec<PatternOption>,
    /// An open loop of this many calls a second, each timed from when it was due
    #[arg(long, value_delimiter = ',')]
    rate: Vec<u64>,
    /// The size of a message, up to 1MiB [default: 64]
    #[arg(long, value_delimiter = ',', value_parser = parse_size)]
    size: Vec<usize>,
    /// How many senders [default: 1]
    #[arg(long, value_delimiter = ',')]
    senders: Vec<usize>,
    /// The percentage of packets to drop each way, up to 20 [default: 0]
    #[arg(long, value_delimiter = ',')]
    loss: Vec<f64>,
}

fn or_default<T: Copy>(given: &[T], default: T) -> Vec<T> {
    if given.is_empty() { vec![default] } else { given.into() }
}

impl Grid {
    fn cases(&self) -> Vec<Case> {
        let listed = self.pattern.iter().map(|option| match option {
            PatternOption::Call => Pattern::Call,
            PatternOption::Connect => Pattern::Connect,
            PatternOption::Stream => Pattern::Stream,
        });
        let patterns: Vec<_> =
            listed.chain(self.rate.iter().copied().map(Pattern::Paced)).collect();
        let mut cases = Vec::new();
        if patterns.len() + self.size.len() + self.senders.len() + self.loss.len() == 0 {
            return cases;
        }
        for pattern in or_default(&patterns, Pattern::Call) {
            for size in or_default(&self.size, 64) {
                for senders in or_default(&self.senders, 1) {
                    let case = Case::new(pattern, size).senders(senders);
                    cases.extend(
                        or_default(&self.loss, 0.0).into_iter().map(|loss| case.loss(loss)),
                    );
                }
            }
        }
        cases
    }
}

impl Sweep {
    fn grid(self) -> Grid {
        let both =
            Grid { pattern: vec![PatternOption::Call, PatternOption::Stream], ..Grid::default() };
        match self {
            Self::Sizes => Grid { size: vec![64, 1 << 10, 8 << 10, 64 << 10, 1 << 20], ..both },
            Self::Senders => Grid { senders: vec![1, 10, 100, 1000, 10_000], ..both },
            Self::Loss => Grid { loss: vec![0.0, 0.1, 1.0, 5.0], ..both },
            Self::Load => {
                Grid { rate: vec![10_000, 30_000, 100_000, 300_000, 1_000_000], ..Grid::default() }
            }
        }
    }
}

/// With no choice made, every system is measured in the case of every target.
#[derive(clap::Args)]
#[command(next_help_heading = "What to measure")]
pub(crate) struct Selection {
    /// Only what the targets need, briefly: it ends within 45 s
    #[arg(long)]
    quick: bool,
    /// Only what the targets need whose names begin so, such as call/tcp or stream,bulk
    #[arg(long, value_delimiter = ',', value_name = "TARGETS")]
    only: Vec<String>,
    /// Only these systems, such as amo,tcp
    #[arg(long, value_delimiter = ',')]
    systems: Vec<String>,
    /// A range of cases, in place of the targets
    #[arg(long, value_delimiter = ',')]
    sweep: Vec<Sweep>,
    /// How often everything is measured; a figure is the median [default: 5, or 3 if quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// How long each trial is measured [default: 1s, or 200ms if quick]
    #[arg(long, value_parser = amo_config::parse_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    grid: Grid,
}

/// The rows and targets of a run, and its timing. [`Selection::plan`] makes it from the command
/// line, and the harness carries it out.
pub(crate) struct Plan {
    row_keys: Vec<RowKey>,
    targets: Vec<&'static Target>,
    rounds: u32,
    duration: Duration,
    budget: Option<Duration>,
}

impl Plan {
    /// The rows to measure. The rows of one case are adjacent.
    pub(crate) fn row_keys(&self) -> &[RowKey] {
        &self.row_keys
    }

    pub(crate) fn targets(&self) -> &[&'static Target] {
        &self.targets
    }

    pub(crate) fn rounds(&self) -> u32 {
        self.rounds
    }

    /// How long each trial is measured.
    pub(crate) fn duration(&self) -> Duration {
        self.duration
    }

    /// Whether a run that takes this long would pass its time limit, if it has one.
    pub(crate) fn exceeds_budget(&self, time: Duration) -> bool {
        self.budget.is_some_and(|budget| time > budget)
    }

    pub(crate) fn job(&self, key: RowKey) -> Job {
        Job { system: key.system.into(), load: key.case.load, duration: self.duration }
    }
}

impl Selection {
    pub(crate) fn plan(&self) -> Result<Plan> {
        self.systems.iter().try_for_each(|name| systems::find(name).map(drop))?;
        let sweeps = self.sweep.iter().flat_map(|sweep| sweep.grid().cases());
        let custom_cases: Vec<_> = self.grid.cases().into_iter().chain(sweeps).collect();
        let mut targets = self.targets(custom_cases.is_empty())?;
        let needed: Vec<_> = targets.iter().flat_map(|target| target.row_keys()).collect();
        let is_narrow = self.quick || !self.only.is_empty();

        let mut row_keys = Vec::new();
        for case in needed.iter().map(|key| key.case).chain(custom_cases.iter().copied()) {
            ensure!((0.0..=20.0).contains(&case.loss), "give a loss from 0 to 20 percent");
            for system in systems::ALL.iter().filter(|system| (system.supports)(&case)) {
                let key = RowKey { case, system: system.name };
                let is_chosen = match &self.systems[..] {
                    [] => !is_narrow || custom_cases.contains(&case) || needed.contains(&key),
                    names => names.iter().any(|name| name == system.name),
                };
                row_keys.extend((is_chosen && !row_keys.contains(&key)).then_some(key));
            }
        }
        ensure!(!row_keys.is_empty(), "none of those systems can run any of those cases");
        targets.retain(|target| target.row_keys().all(|key| row_keys.contains(&key)));

        let (rounds, millis) = if self.quick { (3, 200) } else { (5, 1000) };
        let has_budget = self.quick && self.rounds.is_none() && self.duration.is_none();
        let plan = Plan {
            row_keys,
            targets,
            rounds: self.rounds.unwrap_or(rounds),
            duration: self.duration.unwrap_or(Duration::from_millis(millis)),
            budget: has_budget.then_some(QUICK_BUDGET),
        };
        plan.row_keys.iter().try_for_each(|&key| plan.job(key).check())?;
        Ok(plan)
    }

    fn targets(&self, all_by_default: bool) -> Result<Vec<&'static Target>> {
        let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
        for prefix in &self.only {
            let is_known = names.iter().any(|name| name.starts_with(prefix));
            ensure!(is_known, "no target begins with {prefix:?}; they are {}", names.join(", "));
        }
        let is_chosen = |target: &&Target| match &self.only[..] {
            [] => all_by_default,
            prefixes => prefixes.iter().any(|prefix| target.name.starts_with(prefix)),
        };
        Ok(TARGETS.iter().filter(is_chosen).collect())
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct CommandLine {
        #[command(flatten)]
        selection: Selection,
    }

    fn plan(line: &str) -> Result<Plan> {
        CommandLine::try_parse_from(["compare"].into_iter().chain(line.split_whitespace()))?
            .selection
            .plan()
    }

    fn rows(line: &str) -> Vec<String> {
        plan(line)
            .unwrap()
            .row_keys
            .iter()
            .map(|it| format!("{}: {}", it.case, it.system))
            .collect()
    }

    #[test]
    fn every_target_can_be_measured() {
        for line in ["", "--quick"] {
            assert_eq!(plan(line).unwrap().targets.len(), TARGETS.len());
        }
        assert!(plan("--sweep sizes,senders,loss,load").unwrap().targets.is_empty());
    }

    #[test]
    fn a_choice_measures_no_more_than_it_names() {
        assert_eq!(rows("--only call/tcp"), ["64 B call: amo", "64 B call: tcp"]);
        assert_eq!(
            rows("--systems tcp,udp --size 1KiB,1MiB --loss 0,0.5"),
            [
                "1 KiB call: udp",
                "1 KiB call: tcp",
                "1 KiB call, 0.5% loss: tcp",
                "1 MiB call: tcp",
                "1 MiB call, 0.5% loss: tcp"
            ]
        );
        assert!(plan("--only call/tcp --systems amo").unwrap().targets.is_empty());
    }

    #[test]
    fn a_bad_choice_is_refused_with_the_good_ones() {
        for (line, fix) in [
            ("--only calls", "call/tcp"),
            ("--systems sctp", "amo-spin"),
            ("--size 2MiB", "to 1048576"),
            ("--size 1k", "4KiB"),
            ("--loss NaN", "0 to 20"),
            ("--systems udp --pattern stream", "none of those"),
        ] {
            let error = plan(line).err().unwrap().to_string();
            assert!(error.contains(fix), "{line}: {error}");
        }
    }
}
