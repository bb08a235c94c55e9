//! The settings of `amod`: their types, their defaults, and the bounds that they must keep.
//!
//! A [`Loader`] takes a file and then overrides. Every error names the key, where it was set, and
//! the fix.

mod choices;
#[doc(hidden)]
pub mod key_file;
pub mod keys;
mod loader;
mod rules;
mod settings;
pub mod text;
mod values;
mod xdp;

pub use choices::{Backend, LogFormat, LogLevel};
pub use loader::{ConfigError, Loader};
pub use rules::{Rule, Who};
pub use settings::Config;
pub use values::parse_duration;
pub use xdp::{Xdp, XdpMode};

/// The UDP port of a daemon, unless it is told another.
pub const DEFAULT_PORT: u16 = 7461;
