//! Containers that the protocol is built from.

mod line;
mod runs;
mod wheel;

pub(crate) use line::{Line, Places, Queue};
pub(crate) use runs::{RunValue, Runs};
pub(crate) use wheel::Wheel;

/// Keyed by a seed from the host, so that a peer cannot pick ids that collide.
pub(crate) type Hasher = foldhash::fast::FixedState;

/// Never iterated, so that a run is the same whatever the hashes are.
pub(crate) type Map<K, V> = hashbrown::HashMap<K, V, Hasher>;

pub(crate) fn map<K, V>(seed: u64) -> Map<K, V> {
    Map::with_hasher(Hasher::with_seed(seed))
}
