//! Queues of small integer keys. A key waits at most once, and leaves from anywhere at no cost.

use alloc::vec::Vec;

const NIL: u32 = u32::MAX;

/// The two ends of one queue, whose members are linked through [`ListNodes`].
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

/// Each key's neighbours. Lines that share this must not share keys.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct ListNodes(Vec<Option<(u32, u32)>>);

impl ListNodes {
    pub(crate) fn push_back(&mut self, line: &mut IndexList, key: usize) {
        self.insert(line, key, line.last, NIL);
    }

    pub(crate) fn push_front(&mut self, line: &mut IndexList, key: usize) {
        self.insert(line, key, NIL, line.first);
    }

    pub(crate) fn pop_front(&mut self, line: &mut IndexList) -> Option<usize> {
        line.front().inspect(|&key| self.remove(line, key))
    }

    pub(crate) fn remove(&mut self, line: &mut IndexList, key: usize) {
        if let Some((prev, next)) = self.0.get_mut(key).and_then(Option::take) {
            self.join(line, prev, next);
        }
    }

    pub(crate) fn after(&self, key: usize) -> Option<usize> {
        self.0[key].map(|(_, next)| next as usize).filter(|&next| next != NIL as usize)
    }

    pub(crate) fn shrink(&mut self) {
        super::shrink(&mut self.0, Option::is_none);
    }

    fn insert(&mut self, line: &mut IndexList, key: usize, prev: u32, next: u32) {
        if key >= self.0.len() {
            self.0.resize(key + 1, None);
        }
        if self.0[key].is_none() {
            self.0[key] = Some((NIL, NIL));
            self.join(line, prev, key as u32);
            self.join(line, key as u32, next);
        }
    }

    fn join(&mut self, line: &mut IndexList, prev: u32, next: u32) {
        match self.0.get_mut(prev as usize) {
            Some(Some(place)) => place.1 = next,
            _ => line.first = next,
        }
        match self.0.get_mut(next as usize) {
            Some(Some(place)) => place.0 = prev,
            _ => line.last = prev,
        }
    }
}

/// A line with places of its own.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct IndexQueue(IndexList, ListNodes);

impl IndexQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn push(&mut self, key: usize) {
        if self.0.last != key as u32 {
            self.1.push_back(&mut self.0, key);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<usize> {
        self.1.pop_front(&mut self.0)
    }

    pub(crate) fn remove(&mut self, key: usize) {
        self.1.remove(&mut self.0, key);
    }

    pub(crate) fn shrink(&mut self) {
        self.1.shrink();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_waits_once_and_leaves_from_anywhere() {
        let (mut places, mut line) = (ListNodes::default(), IndexList::default());
        for key in [3, 1, 3, 4, 5] {
            places.push_back(&mut line, key);
        }
        places.push_front(&mut line, 9);
        places.push_front(&mut line, 5);
        for key in [1, 5, 70] {
            places.remove(&mut line, key);
        }
        places.shrink();
        places.push_back(&mut line, 1);
        let order: Vec<_> = core::iter::from_fn(|| places.pop_front(&mut line)).collect();
        assert_eq!(order, [9, 3, 4, 1]);
    }
}
