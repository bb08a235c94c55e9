//! Containers that the protocol is built from.

mod index_list;
mod linked_map;
mod runs;
mod wheel;

use alloc::vec::Vec;

pub(crate) use index_list::{IndexList, IndexQueue, ListNodes};
pub(crate) use linked_map::LinkedMap;
pub(crate) use runs::{Run, RunList, RunValue};
pub(crate) use wheel::TimerWheel;

/// Keyed by a seed from the host, so that a peer cannot pick ids that collide.
pub(crate) type Hasher = foldhash::fast::FixedState;

/// No such map is ever iterated, so the protocol behaves the same whatever the hashes are.
pub(crate) type Map<K, V> = hashbrown::HashMap<K, V, Hasher>;

pub(crate) fn map<K, V>(seed: u64) -> Map<K, V> {
    Map::with_hasher(Hasher::with_seed(seed))
}

/// Gives back the end of a table that is indexed by small keys, as far as it is unused.
fn shrink<T>(table: &mut Vec<T>, is_unused: impl Fn(&T) -> bool) {
    while table.pop_if(|last| is_unused(last)).is_some() {}
    table.shrink_to_fit();
}
