//! Durable streams under crashes: the real `amo_proto::durable`, journal included, on simulated
//! disks, with model writers and listeners.
//!
//! The calls between the two daemons are modelled by what is verified of ordinary calls: each
//! arrives at most once, perhaps after it has been reported as failed.

mod checker;
mod disk;
mod faults;
mod host;
mod listener;
mod network;
mod world;
mod writer;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

#[cfg(debug_assertions)]
pub use amo_proto::durable::Flaw;
use amo_proto::durable::Limits;
pub use faults::{Fault, ScheduledFault};
use world::World;

type Shared<T> = Rc<RefCell<T>>;

/// How often each thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

/// A run that broke a promise.
#[derive(Debug)]
pub struct Failure {
    /// The run's seed.
    pub seed: u64,
    /// The fault that was scheduled, on top of the seed's random ones.
    pub scheduled: Option<ScheduledFault>,
    /// What went wrong.
    pub why: String,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let scheduled = self
            .scheduled
            .map(|ScheduledFault { step, fault }| format!(", {fault:?} at step {step}"));
        write!(f, "seed {}{}: {}", self.seed, scheduled.unwrap_or_default(), self.why)
    }
}

/// Makes one run. Returns how many steps it had before the faults stopped.
fn run(
    seed: u64,
    scheduled: Option<ScheduledFault>,
    limits: &Limits,
    tally: &mut Tally,
) -> Result<u64, Failure> {
    *tally.entry("runs").or_default() += 1;
    World::new(seed, scheduled, limits).run(tally).map_err(|why| Failure { seed, scheduled, why })
}

/// Runs each seed with its random faults. Every `stride`th is then run again for each of its steps
/// and each [`Fault`]. A step is one write to a disk, one output of a daemon, or the start of a
/// turn.
pub fn sweep(seeds: Range<u64>, stride: u64, limits: &Limits) -> Result<Tally, Failure> {
    let mut tally = Tally::new();
    for seed in seeds {
        let steps = run(seed, None, limits, &mut tally)?;
        for step in (0..steps).filter(|_| seed.is_multiple_of(stride)) {
            for fault in Fault::ALL {
                run(seed, Some(ScheduledFault { step, fault }), limits, &mut tally)?;
            }
        }
    }
    Ok(tally)
}

/// The first run that fails with `flaw` planted.
#[cfg(debug_assertions)]
pub fn hunt(flaw: Flaw) -> Option<Failure> {
    sweep(1..20_000, u64::MAX, &Limits { flaw: Some(flaw), ..Limits::default() }).err()
}
