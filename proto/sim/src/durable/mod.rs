//! Durable streams under crashes: the real `amo_proto::durable`, journal included, on simulated
//! disks, with model writers and listeners.
//!
//! The calls between the two daemons are modelled by what the checker proves of them: each arrives
//! at most once, perhaps after it has been reported as failed.

mod disk;
mod host;
mod judge;
mod listener;
mod network;
mod world;
mod writer;

use std::collections::BTreeMap;
use std::ops::Range;

#[cfg(debug_assertions)]
pub use amo_proto::durable::Flaw;
use amo_proto::durable::Limits;
pub use disk::Blow;
use world::World;

/// How often each thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

/// A run that broke a promise.
#[derive(Debug)]
pub struct Failure {
    /// Its seed.
    pub seed: u64,
    /// The step at which a host was struck, and how.
    pub cut: Option<(u64, Blow)>,
    /// What went wrong.
    pub why: String,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let cut = self.cut.map(|(step, blow)| format!(", {blow:?} at step {step}"));
        write!(f, "seed {}{}: {}", self.seed, cut.unwrap_or_default(), self.why)
    }
}

/// Returns how many steps it had before the faults stopped.
fn run(
    seed: u64,
    cut: Option<(u64, Blow)>,
    limits: &Limits,
    tally: &mut Tally,
) -> Result<u64, Failure> {
    *tally.entry("runs").or_default() += 1;
    World::new(seed, cut, limits).run(tally).map_err(|why| Failure { seed, cut, why })
}

/// Runs each seed with its random faults. Every `stride`th is then run again for each of its steps
/// and each [`Blow`]. A step is one write to a disk, one output of a daemon, or the start of a turn.
pub fn sweep(seeds: Range<u64>, stride: u64, limits: &Limits) -> Result<Tally, Failure> {
    let mut tally = Tally::new();
    for seed in seeds {
        let steps = run(seed, None, limits, &mut tally)?;
        for step in (0..steps).filter(|_| seed.is_multiple_of(stride)) {
            for blow in [Blow::PowerCut, Blow::Kill, Blow::DiskError] {
                run(seed, Some((step, blow)), limits, &mut tally)?;
            }
        }
    }
    Ok(tally)
}

/// The first run that shows the damage of a flaw.
#[cfg(debug_assertions)]
pub fn hunt(flaw: Flaw) -> Option<Failure> {
    sweep(1..20_000, u64::MAX, &Limits { flaw: Some(flaw), ..Limits::default() }).err()
}
