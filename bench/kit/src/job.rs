//! What a trial does. A job may come from the network, so everything in it has a bound.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::STAMP_LEN;

/// The most bytes of calls that are in flight at once.
pub(crate) const MAX_IN_FLIGHT: usize = 256 << 20;

/// How messages are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    /// Closed loop: each sender makes its next call when it has the reply to its last.
    Call,
    /// Open loop: this many calls a second, each timed from when it was due.
    Paced(u64),
    /// A new sender or connection for each call.
    Connect,
    /// One way, as fast as they are confirmed.
    Stream,
    /// Each sender makes one call, and stays open.
    Hold,
    /// This many senders in all are opened, make one call each, and are closed.
    Visit(u64),
}

/// The traffic of a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// How messages are sent.
    pub pattern: Pattern,
    /// The bytes in a message, and in the reply to a call.
    pub size: usize,
    /// How many senders take turns.
    pub senders: usize,
}

/// One trial of one system.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    /// The system's name.
    pub system: String,
    /// The traffic.
    pub load: Load,
    /// How long the trial is measured. A warm-up of a quarter of this time comes first.
    pub duration: Duration,
}

fn check_range<T: PartialOrd + fmt::Debug>(
    what: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    let (min, max) = (range.start(), range.end());
    ensure!(range.contains(&value), "{what} is {value:?}; give from {min:?} to {max:?}");
    Ok(())
}

impl Load {
    /// Whether the trial measures memory instead of speed. Such a trial runs once, to completion.
    pub fn measures_memory(&self) -> bool {
        matches!(self.pattern, Pattern::Hold | Pattern::Visit(_))
    }

    /// The bytes in each answer.
    pub fn answer_size(&self) -> usize {
        if self.pattern == Pattern::Stream { STAMP_LEN } else { self.size }
    }
}

impl Job {
    /// Checks that every value is within its bounds.
    pub fn check(&self) -> Result<()> {
        let Load { pattern, size, senders } = self.load;
        check_range("the size", size, STAMP_LEN..=1 << 20)?;
        check_range("the number of senders", senders, 1..=100_000)?;
        check_range(
            "the duration",
            self.duration,
            Duration::from_millis(1)..=Duration::from_secs(60),
        )?;
        match pattern {
            Pattern::Stream => Ok(()),
            Pattern::Paced(rate) => check_range("the rate", rate, 1..=100_000_000),
            Pattern::Connect => check_range("the number of connecting senders", senders, 1..=1),
            Pattern::Visit(total) if total > 1 << 20 => {
                check_range("the total", total, 1..=1 << 20)
            }
            Pattern::Call | Pattern::Hold | Pattern::Visit(_) => {
                check_range("size times senders", size * senders, 1..=MAX_IN_FLIGHT)
            }
        }
    }

    /// How long one step of the trial may take before it has failed.
    pub fn step_timeout(&self) -> Duration {
        self.duration * 2 + Duration::from_secs(if self.load.measures_memory() { 60 } else { 15 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_out_of_bounds_is_refused_by_name() {
        let check = |pattern, size, senders, seconds| {
            let (load, duration) = (Load { pattern, size, senders }, Duration::from_secs(seconds));
            Job { system: "tcp".into(), load, duration }.check().map_err(|it| it.to_string())
        };
        assert_eq!(check(Pattern::Stream, 1 << 20, 10_000, 60), Ok(()));
        for (refused, cause) in [
            (check(Pattern::Call, 7, 1, 1), "the size is 7"),
            (check(Pattern::Call, usize::MAX, 2, 1), "the size"),
            (check(Pattern::Stream, 64, 0, 1), "senders is 0"),
            (check(Pattern::Call, 64, 1, 61), "the duration is 61s"),
            (check(Pattern::Paced(0), 64, 1, 1), "the rate is 0"),
            (check(Pattern::Connect, 64, 2, 1), "connecting senders"),
            (check(Pattern::Visit(u64::MAX), 64, 1, 1), "the total"),
            (check(Pattern::Call, 1 << 20, 257, 1), "size times senders"),
        ] {
            assert!(refused.as_ref().is_err_and(|why| why.contains(cause)), "{refused:?}");
        }
    }
}
