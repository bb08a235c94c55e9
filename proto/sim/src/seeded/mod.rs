//! The seeded simulator. A seed fixes the settings, the hosts and everything that happens to them.

mod plan;
mod run;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::world::{Failure, Tally, TraceEntry};
pub use plan::Plan;
use run::Run;
pub use run::action_names;

/// How runs are set up, beyond their seeds.
#[derive(Clone, Copy, Debug)]
pub struct RunOptions {
    /// Changes each plan before it runs.
    pub adjust: fn(&mut Plan),
    /// Whether the papers' invariants are checked, besides the promises.
    pub invariants: bool,
    /// Whether to keep a trace.
    pub trace: bool,
    /// The rule to take out of the protocol.
    #[cfg(debug_assertions)]
    pub flaw: Option<amo_proto::Flaw>,
    /// Breaks rule 4: every host starts with the same node id.
    pub share_node_id: bool,
}

impl RunOptions {
    /// Nothing broken, everything checked.
    pub const SOUND: Self = Self {
        adjust: |_| (),
        invariants: true,
        trace: false,
        #[cfg(debug_assertions)]
        flaw: None,
        share_node_id: false,
    };
}

/// The result of one seed.
#[derive(Debug)]
pub struct Report {
    /// The settings and conditions that the seed chose.
    pub plan: Plan,
    /// The first thing that went wrong.
    pub failure: Option<Failure>,
    /// What happened, in numbers.
    pub tally: Tally,
    /// The trace, if the options asked for one.
    pub trace: Vec<TraceEntry>,
}

/// Runs one seed.
pub fn run(seed: u64, options: RunOptions) -> Report {
    let mut run = Run::new(seed, options);
    let plan = run.plan().clone();
    let result = catch_unwind(AssertUnwindSafe(|| run.play())).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
        Err(Failure::Defect(format!("panic: {text}")))
    });
    let world = run.into_world();
    let mut tally = world.tally();
    for name in [plan.params.admission.name(), plan.params.guard.name()] {
        tally.add(name, 1);
    }
    tally.add("trust_packet_lifetime", plan.params.trust_packet_lifetime.into());
    tally.add("encrypted", plan.encrypted.into());
    let trace = world.recorder.trace.unwrap_or_default();
    Report { plan, failure: result.err(), tally, trace }
}

/// The results of a range of seeds.
#[derive(Debug, Default)]
pub struct Sweep {
    /// The totals of all runs.
    pub tally: Tally,
    /// The seeds that failed, in order.
    pub failures: Vec<(u64, Failure)>,
}

/// Runs every seed of a range.
pub fn sweep(seeds: Range<u64>, threads: usize, options: RunOptions) -> Sweep {
    let share = |first: usize| {
        let mut share = Sweep::default();
        for seed in seeds.clone().skip(first).step_by(threads) {
            let report = run(seed, options);
            share.tally.merge(&report.tally);
            share.failures.extend(report.failure.map(|failure| (seed, failure)));
        }
        share
    };
    let mut whole = Sweep::default();
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|first| scope.spawn(move || share(first))).collect();
        for worker in workers {
            let share = worker.join().expect("a run's panic is caught");
            whole.tally.merge(&share.tally);
            whole.failures.extend(share.failures);
        }
    });
    whole.failures.sort_by_key(|&(seed, _)| seed);
    whole
}
