//! The daemon that carries amo's messages, and the `amo` command.
//!
//! Applications link `amo`, and this crate only to have an [`Embedded`] node in place of a daemon.
//!
//! # Features
//!
//! All are on by default. An embedded node needs none of them.
//!
//! | Feature | Adds |
//! |---|---|
//! | `programs` | `amod` and `amo`, with the durable store and the command line |
//! | `metrics` | The server for the `metrics` setting |
//! | `xdp` | The AF_XDP backend |

#[cfg(feature = "programs")]
#[doc(hidden)]
pub mod amod;
#[cfg(feature = "programs")]
mod control;
mod embedded;
mod log_counters;
#[cfg(feature = "programs")]
mod logging;
#[cfg(feature = "metrics")]
mod metrics;

pub use amo_config::{Backend, Config, ConfigError, Loader, Xdp, XdpMode};
pub use embedded::{Embedded, StartError};
