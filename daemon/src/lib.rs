//! The daemon that carries amo's messages, and the `amo` command.
//!
//! `docs/architecture.md` describes its threads. Applications link `amo`, not this crate.

#[doc(hidden)]
pub mod amod;
mod backend;
#[doc(hidden)]
pub mod cli;
mod clock;
mod control;
mod counters;
#[doc(hidden)]
pub mod lab;
mod node;
mod shard;
mod status;
