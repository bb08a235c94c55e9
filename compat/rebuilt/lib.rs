//! What the release's tests import as `amo_daemon`: the working tree's crate, but with the
//! release's own test rig, which is no public interface.

pub use current_daemon::*;

#[path = "../daemon/src/lab"]
pub mod lab {
    mod daemon;
    mod lan;
    mod namespace;
    mod process;
    mod relay;
    mod routed;

    pub use daemon::Daemon;
    pub use lan::Lan;
    pub use namespace::{End, Namespace};
    pub use process::Process;
    pub use relay::{Faults, Relay, Way};
    pub use routed::Routed;

    pub fn allowed_cpus() -> std::io::Result<Vec<usize>> {
        let set = rustix::thread::sched_getaffinity(None)?;
        Ok((0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect())
    }
}

/// The released test rig makes its keys with this private function of the released daemon.
mod node {
    pub(crate) mod keys {
        pub(crate) fn generate() -> String {
            amo_config::keys::format(&std::array::from_fn(|_| fastrand::u8(..))).to_string()
        }
    }
}
