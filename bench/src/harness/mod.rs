//! `compare`, `serve` and `run`: starting the ends of each trial, round after round.

mod launch;
mod local;
mod remote;
mod row;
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

use crate::plan::{Choice, Plan};
use crate::report::{Output, Results};
use launch::Link;
pub(crate) use local::Compare;
pub(crate) use remote::{Run, Serve};
pub(crate) use row::{Gap, Metric, Row};

/// Two hosts, and the network between them.
trait Bed {
    /// A sentence for the results.
    fn describe(&self) -> String;

    /// Starts the client and the server of a trial, with `loss` percent of packets dropped.
    fn start(&mut self, job: &Job, loss: f64) -> Result<[Link; 2]>;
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

/// A missed target is a result. A trial that failed is an error.
fn measure(bed: &mut dyn Bed, choice: &Choice, output: &Output) -> Result<()> {
    let plan = choice.plan()?;
    output.prepare()?;
    let (rows, rounds) = run_rounds(bed, &plan)?;
    let failures = rows.iter().filter(|row| matches!(row.gap, Some(Gap::Failed(_)))).count();
    output.write(&Results::new(bed.describe(), &plan, rounds, rows))?;
    ensure!(failures == 0, "{failures} of the rows failed");
    Ok(())
}

/// Each round measures every row once, and every other round goes backwards, so that a machine
/// whose speed drifts favours none. Returns the rows, and the number of rounds.
fn run_rounds(bed: &mut dyn Bed, plan: &Plan) -> Result<(Vec<Row>, u32)> {
    let (is_stopped, start) = (catch_signals()?, Instant::now());
    let mut rows: Vec<_> = plan.cells.iter().copied().map(Row::new).collect();
    let progress = ProgressBar::new(rows.len() as u64 * u64::from(plan.rounds))
        .with_style(ProgressStyle::with_template("{bar:30} {eta:>4} {wide_msg}")?);
    let mut rounds = 0;
    while rounds < plan.rounds {
        let mut repeated = Duration::ZERO;
        let mut turns: Vec<_> = rows.iter_mut().collect();
        if rounds % 2 == 1 {
            turns.reverse();
        }
        for row in turns {
            let (is_once, began) = (row.cell.case.load.is_for_memory(), Instant::now());
            if row.gap.is_none() && !(is_once && rounds > 0) {
                progress.set_message(format!("{}: {}", row.cell.case, row.cell.system));
                match trial::run(bed, &plan.job(row.cell), row.cell.case.loss) {
                    Err(error) if error.is::<remote::Unreachable>() => return Err(error),
                    result => row.add(result),
                }
                repeated += if is_once { Duration::ZERO } else { began.elapsed() };
            }
            ensure!(!is_stopped.load(Relaxed), "interrupted");
            progress.inc(1);
        }
        rounds += 1;
        if plan.budget.is_some_and(|budget| start.elapsed() + repeated > budget) {
            break;
        }
    }
    progress.finish_and_clear();
    Ok((rows, rounds))
}
