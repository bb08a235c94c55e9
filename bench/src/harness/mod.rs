//! `compare`, `serve` and `run`: starting the ends of each trial, round after round.

mod launch;
mod local;
mod remote;
mod trial;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo_bench_kit::Job;
use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::plan::{Plan, Selection};
use crate::report::{Output, Results};
use crate::row::{NoResult, Row};
use launch::EndHandle;
pub(crate) use local::Compare;
pub(crate) use remote::{Run, Serve};

/// Two hosts and the network between them, on which each trial is started.
trait Testbed {
    /// Describes the testbed in one sentence, for the results.
    fn describe(&self) -> String;

    /// Starts the client and the server of a trial, with `loss` percent of packets dropped.
    fn start(&mut self, job: &Job, loss: f64) -> Result<[EndHandle; 2]>;
}

pub(crate) fn exit(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("amo-bench: {error:#}");
    ExitCode::FAILURE
}

/// Turns SIGINT and SIGTERM into a flag, so that the files of a trial are still removed.
fn catch_signals() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 1, flag.clone())?;
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// Measures the selected rows and writes the results. A failed trial is an error, but a missed
/// target is not.
fn measure(testbed: &mut dyn Testbed, selection: &Selection, output: &Output) -> Result<()> {
    let plan = selection.plan()?;
    output.prepare()?;
    let (rows, rounds) = run_rounds(testbed, &plan)?;
    let failures =
        rows.iter().filter(|row| matches!(row.no_result(), Some(NoResult::Failed(_)))).count();
    output.write(&Results::new(testbed.describe(), &plan, rounds, rows))?;
    ensure!(failures == 0, "{failures} of the rows failed");
    Ok(())
}

/// Each round measures every row once. Every other round runs in reverse order, so that a drift in
/// the speed of the machine favours no row. Returns the rows and the number of rounds.
fn run_rounds(testbed: &mut dyn Testbed, plan: &Plan) -> Result<(Vec<Row>, u32)> {
    let (is_stopped, start) = (catch_signals()?, Instant::now());
    let mut rows: Vec<_> = plan.row_keys().iter().copied().map(Row::new).collect();
    let progress = ProgressBar::new(rows.len() as u64 * u64::from(plan.rounds()))
        .with_style(ProgressStyle::with_template("{bar:30} {eta:>4} {wide_msg}")?);
    let mut rounds = 0;
    while rounds < plan.rounds() {
        let mut round_time = Duration::ZERO;
        let mut ordered: Vec<_> = rows.iter_mut().collect();
        if rounds % 2 == 1 {
            ordered.reverse();
        }
        for row in ordered {
            let (runs_once, began) = (row.key().case.load.measures_memory(), Instant::now());
            if row.no_result().is_none() && !(runs_once && rounds > 0) {
                progress.set_message(format!("{}: {}", row.key().case, row.key().system));
                match trial::run(testbed, &plan.job(row.key()), row.key().case.loss) {
                    Err(error) if error.is::<remote::Unreachable>() => return Err(error),
                    result => row.add(result),
                }
                round_time += if runs_once { Duration::ZERO } else { began.elapsed() };
            }
            ensure!(!is_stopped.load(Relaxed), "interrupted");
            progress.inc(1);
        }
        rounds += 1;
        if plan.exceeds_budget(start.elapsed() + round_time) {
            break;
        }
    }
    progress.finish_and_clear();
    Ok((rows, rounds))
}
