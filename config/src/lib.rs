//! The settings of `amod`: their types, their defaults, and the bounds that they must keep.
//!
//! A [`Loader`] takes a file and then overrides. Every error names the key, where it was set, and
//! the fix.

#[doc(hidden)]
pub mod key_file;
pub mod keys;
mod loader;
mod rules;
mod settings;
pub mod text;
mod values;
mod xdp;

pub use loader::{ConfigError, Loader};
pub use rules::{Rule, Who};
pub use settings::{Backend, Config, DEFAULT_PORT, LogFormat, LogLevel};
pub use values::parse_duration;
pub use xdp::{Xdp, XdpMode};
