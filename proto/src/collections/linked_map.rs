//! A map that keeps its entries in the order in which they were put.

use core::hash::{BuildHasher, Hash};

use hashbrown::HashTable;
use slab::Slab;

use super::{Hasher, IndexList, ListNodes};

/// A hash map that can also give its oldest entry.
///
/// The entries lie side by side and are linked by 32-bit indexes, which takes about half the
/// memory of a list with an allocation for each.
#[derive(Clone)]
pub(crate) struct LinkedMap<K, V> {
    entries: Slab<(K, V)>,
    indexes: HashTable<u32>,
    hasher: Hasher,
    order: IndexList,
    nodes: ListNodes,
}

impl<K: Copy + Eq + Hash, V> LinkedMap<K, V> {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            entries: Slab::new(),
            indexes: HashTable::new(),
            hasher: Hasher::with_seed(seed),
            order: IndexList::default(),
            nodes: ListNodes::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    fn index(&self, key: &K) -> Option<usize> {
        let has_key = |&index: &u32| self.entries[index as usize].0 == *key;
        self.indexes.find(self.hasher.hash_one(key), has_key).map(|&index| index as usize)
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.index(key).map(|index| &self.entries[index].1)
    }

    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.index(key).map(|index| &mut self.entries[index].1)
    }

    /// Adds or replaces an entry, which is then the newest.
    pub(crate) fn put(&mut self, key: K, value: V) {
        self.remove(&key);
        let Self { entries, indexes, hasher, order, nodes } = self;
        let index = entries.insert((key, value));
        let rehash = |&index: &u32| hasher.hash_one(entries[index as usize].0);
        indexes.insert_unique(hasher.hash_one(key), index as u32, rehash);
        nodes.push_back(order, index);
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        let has_key = |&index: &u32| self.entries[index as usize].0 == *key;
        let (index, _) = self.indexes.find_entry(self.hasher.hash_one(key), has_key).ok()?.remove();
        self.nodes.remove(&mut self.order, index as usize);
        Some(self.entries.remove(index as usize).1)
    }

    pub(crate) fn oldest(&self) -> Option<&(K, V)> {
        self.order.front().map(|index| &self.entries[index])
    }

    pub(crate) fn pop_oldest(&mut self) -> Option<(K, V)> {
        let &(key, _) = self.oldest()?;
        self.remove(&key).map(|value| (key, value))
    }

    /// From the oldest to the newest.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        let indexes = core::iter::successors(self.order.front(), |&it| self.nodes.after(it));
        indexes.map(|index| &self.entries[index])
    }

    /// Gives back the memory of removed entries, if that is most of the capacity.
    pub(crate) fn shrink(&mut self) {
        if self.len() < self.entries.capacity() / 4 {
            let mut small = Self { hasher: self.hasher.clone(), ..Self::new(0) };
            core::iter::from_fn(|| self.pop_oldest()).for_each(|(key, it)| small.put(key, it));
            *self = small;
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn behaves_as_a_list(steps in prop::collection::vec((0..5u8, 0..30u8, 0..99u8), 0..200)) {
            let (mut map, mut list) = (LinkedMap::new(1), Vec::<(u8, u8)>::new());
            for (action, key, value) in steps {
                let place = list.iter().position(|&(it, _)| it == key);
                prop_assert_eq!(map.get(&key), place.map(|place| &list[place].1));
                match action {
                    0 | 1 => {
                        map.put(key, value);
                        list.retain(|&(it, _)| it != key);
                        list.push((key, value));
                    }
                    2 => prop_assert_eq!(map.remove(&key), place.map(|it| list.remove(it).1)),
                    3 => prop_assert_eq!(map.pop_oldest(), (!list.is_empty()).then(|| list.remove(0))),
                    _ => map.shrink(),
                }
                prop_assert!(map.iter().eq(&list));
            }
        }
    }
}
