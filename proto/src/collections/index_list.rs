//! Doubly linked lists of small integer keys, such as slab indexes.
//!
//! A key is in a list at most once, and can be removed from any position in constant time.

use alloc::vec::Vec;

const NIL: u32 = u32::MAX;

/// The two ends of one list, whose members are linked through [`ListNodes`].
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct IndexList {
    first: u32,
    last: u32,
}

impl Default for IndexList {
    fn default() -> Self {
        Self { first: NIL, last: NIL }
    }
}

impl IndexList {
    pub(crate) fn front(&self) -> Option<usize> {
        (self.first != NIL).then_some(self.first as usize)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first == NIL
    }
}

#[derive(Clone, Copy, Debug, Hash)]
struct Node {
    prev: u32,
    next: u32,
}

/// Each key's neighbours. Several lists may share this, if no key is in two of them.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct ListNodes(Vec<Option<Node>>);

impl ListNodes {
    pub(crate) fn push_back(&mut self, list: &mut IndexList, key: usize) {
        self.insert(list, key, list.last, NIL);
    }

    pub(crate) fn push_front(&mut self, list: &mut IndexList, key: usize) {
        self.insert(list, key, NIL, list.first);
    }

    pub(crate) fn pop_front(&mut self, list: &mut IndexList) -> Option<usize> {
        list.front().inspect(|&key| self.remove(list, key))
    }

    pub(crate) fn remove(&mut self, list: &mut IndexList, key: usize) {
        if let Some(Node { prev, next }) = self.0.get_mut(key).and_then(Option::take) {
            self.join(list, prev, next);
        }
    }

    pub(crate) fn after(&self, key: usize) -> Option<usize> {
        self.0[key].map(|node| node.next as usize).filter(|&next| next != NIL as usize)
    }

    pub(crate) fn shrink(&mut self) {
        super::shrink(&mut self.0, Option::is_none);
    }

    fn insert(&mut self, list: &mut IndexList, key: usize, prev: u32, next: u32) {
        if key >= self.0.len() {
            self.0.resize(key + 1, None);
        }
        if self.0[key].is_none() {
            self.0[key] = Some(Node { prev: NIL, next: NIL });
            self.join(list, prev, key as u32);
            self.join(list, key as u32, next);
        }
    }

    fn join(&mut self, list: &mut IndexList, prev: u32, next: u32) {
        match self.0.get_mut(prev as usize) {
            Some(Some(node)) => node.next = next,
            _ => list.first = next,
        }
        match self.0.get_mut(next as usize) {
            Some(Some(node)) => node.prev = prev,
            _ => list.last = prev,
        }
    }
}

/// A first-in, first-out list that has its own nodes. Pushing a queued key again does nothing.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct IndexQueue {
    list: IndexList,
    nodes: ListNodes,
}

impl IndexQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    #[inline]
    pub(crate) fn push(&mut self, key: usize) {
        if self.list.last != key as u32 {
            self.nodes.push_back(&mut self.list, key);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<usize> {
        self.nodes.pop_front(&mut self.list)
    }

    pub(crate) fn remove(&mut self, key: usize) {
        self.nodes.remove(&mut self.list, key);
    }

    pub(crate) fn shrink(&mut self) {
        self.nodes.shrink();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_waits_once_and_leaves_from_anywhere() {
        let (mut nodes, mut list) = (ListNodes::default(), IndexList::default());
        for key in [3, 1, 3, 4, 5] {
            nodes.push_back(&mut list, key);
        }
        nodes.push_front(&mut list, 9);
        nodes.push_front(&mut list, 5);
        for key in [1, 5, 70] {
            nodes.remove(&mut list, key);
        }
        nodes.shrink();
        nodes.push_back(&mut list, 1);
        let order: Vec<_> = core::iter::from_fn(|| nodes.pop_front(&mut list)).collect();
        assert_eq!(order, [9, 3, 4, 1]);
    }
}
