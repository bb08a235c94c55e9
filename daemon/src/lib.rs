//! The daemon that carries amo's messages, and the `amo` command.
//!
//! `docs/internals/architecture.md` describes its threads. Applications link `amo`, and this crate only to
//! have an [`Embedded`] node in place of a daemon.

#[doc(hidden)]
pub mod amod;
mod backend;
#[doc(hidden)]
pub mod cli;
mod clock;
mod control;
mod counters;
mod embedded;
#[doc(hidden)]
pub mod lab;
mod latency;
mod logging;
mod metrics;
mod node;
mod shard;
mod status;
mod streams;
mod text;

pub use amo_config::{Backend, Config, ConfigError, Loader, Xdp, XdpMode};
pub use embedded::{Embedded, StartError};
