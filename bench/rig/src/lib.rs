//! Real daemons and faulty networks, for the tests and the benchmarks.

mod bare;
mod daemon;
mod lan;
mod namespace;
mod process;
mod relay;
mod routed;

pub use amo_engine::cpus::{allowed_cpus, pin};
pub use bare::BareNetwork;
pub use daemon::Daemon;
pub use lan::Lan;
pub use namespace::{LinkEnd, Namespace};
pub use process::Process;
pub use relay::{Direction, Faults, Relay};
pub use routed::Routed;
