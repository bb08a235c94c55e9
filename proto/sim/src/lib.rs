//! Evidence that `amo-proto` keeps its promise.
//!
//! The [`checker`] judges what applications saw. Everything else produces such histories from the
//! real protocol code: a `World` of simulated hosts, driven through virtual time by a `Sim` or
//! through every interleaving by the explorer. `docs/internals/verification.md` has the commands
//! and counts.

pub mod checker;

#[cfg(feature = "simulator")]
pub mod compare;
#[cfg(feature = "simulator")]
pub mod diagram;
#[cfg(feature = "simulator")]
pub mod durable;
#[cfg(feature = "simulator")]
pub mod explore;
#[cfg(all(feature = "simulator", debug_assertions))]
pub mod flaws;
#[cfg(feature = "simulator")]
pub mod invariants;
#[cfg(feature = "simulator")]
pub mod network;
#[cfg(feature = "simulator")]
mod payload;
#[cfg(feature = "simulator")]
pub mod seeded;
#[cfg(feature = "simulator")]
pub mod sim;
#[cfg(feature = "simulator")]
pub mod world;
