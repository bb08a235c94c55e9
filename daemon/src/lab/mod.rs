//! Real daemons and a faulty network on loopback, for the demo, the tests and the benchmarks.

mod daemon;
mod process;
mod relay;

pub use crate::node::{allowed_cpus, pin};
pub use daemon::Daemon;
pub use process::Process;
pub use relay::{Faults, Relay, Way};
