//! The records that a connection has yet to get acknowledged.

use alloc::vec;
use alloc::vec::Vec;
use core::hash::{Hash, Hasher};

use crate::wire::{Record, Writer};

/// The part of an outgoing stream that may still have to be sent, in a ring buffer. The connection
/// appends records to it, and the send window copies segments from it.
#[derive(Clone, Debug, Default)]
pub(crate) struct SendBuffer {
    ring: Vec<u8>,
    /// Where the first byte lies, and how many are held.
    head: usize,
    len: usize,
    /// The offset of the first byte held.
    base: u64,
}

impl SendBuffer {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn capacity(&self) -> usize {
        self.ring.len()
    }

    pub(crate) fn shrink(&mut self) {
        self.resize(self.len);
    }

    pub(crate) fn base(&self) -> u64 {
        self.base
    }

    #[inline]
    pub(crate) fn end(&self) -> u64 {
        self.base + self.len as u64
    }

    /// The position in the ring of the byte that is `ahead` bytes after the first.
    #[inline]
    fn position(&self, ahead: usize) -> usize {
        let position = self.head + ahead;
        position.checked_sub(self.ring.len()).unwrap_or(position)
    }

    #[cold]
    fn resize(&mut self, capacity: usize) {
        let mut ring = vec![0; capacity];
        self.copy(self.base, &mut ring[..self.len]);
        (self.ring, self.head) = (ring, 0);
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, record: Record, payload: &[u8]) {
        let (tail, max_len) = (self.position(self.len), Record::MAX_SIZE + payload.len());
        if self.len + max_len <= self.ring.len()
            && let Some(room) = self.ring.get_mut(tail..tail + max_len)
        {
            let mut out = Writer::new(room);
            record.write(&mut out);
            out.bytes(payload);
            self.len += out.len();
        } else {
            self.push_in_parts(record, payload);
        }
    }

    #[cold]
    fn push_in_parts(&mut self, record: Record, payload: &[u8]) {
        let mut header = [0; Record::MAX_SIZE];
        let mut out = Writer::new(&mut header);
        record.write(&mut out);
        let header_len = out.len();
        let needed = self.len + Record::MAX_SIZE + payload.len();
        if needed > self.ring.len() {
            self.resize(needed.max(self.ring.len() * 2));
        }
        for part in [&header[..header_len], payload] {
            let tail = self.position(self.len);
            let (first, second) = part.split_at(part.len().min(self.ring.len() - tail));
            self.ring[tail..][..first.len()].copy_from_slice(first);
            self.ring[..second.len()].copy_from_slice(second);
            self.len += part.len();
        }
    }

    /// The `len` bytes from `offset` on, in two parts since the ring may wrap.
    #[inline]
    fn parts(&self, offset: u64, len: usize) -> [&[u8]; 2] {
        let ahead = (offset - self.base) as usize;
        assert!(ahead + len <= self.len);
        let first = &self.ring[self.position(ahead)..];
        let first = &first[..first.len().min(len)];
        [first, &self.ring[..len - first.len()]]
    }

    #[inline]
    pub(crate) fn copy(&self, offset: u64, out: &mut [u8]) {
        let [first, second] = self.parts(offset, out.len());
        out[..first.len()].copy_from_slice(first);
        if !second.is_empty() {
            out[first.len()..].copy_from_slice(second);
        }
    }

    /// Forgets the bytes before `offset`.
    pub(crate) fn release(&mut self, offset: u64) {
        let count = (offset - self.base) as usize;
        // Starting over at the front keeps a light load within the same few cache lines.
        self.head = if count == self.len { 0 } else { self.position(count) };
        (self.len, self.base) = (self.len - count, offset);
    }

    /// Removes and returns the bytes from `offset` on.
    pub(crate) fn split_off(&mut self, offset: u64) -> Vec<u8> {
        let bytes = self.parts(offset, (self.end() - offset) as usize).concat();
        self.len -= bytes.len();
        bytes
    }

    /// Numbers the bytes held from zero, for a new window.
    pub(crate) fn rewind(&mut self) {
        self.base = 0;
    }
}

/// The hash covers the bytes held, and not their position in the ring.
impl Hash for SendBuffer {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.base, self.len).hash(state);
        self.parts(self.base, self.len).into_iter().flatten().for_each(|byte| byte.hash(state));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn holds_what_a_vector_would(steps in prop::collection::vec((0..8u8, 0..16usize), 0..200)) {
            let (mut stream, mut model) = (SendBuffer::default(), Vec::new());
            for (step, (action, len)) in steps.into_iter().enumerate() {
                let (held, some) = (model.len(), (len * 2).min(model.len()));
                match action {
                    0..3 => {
                        let payload: Vec<_> = (step..step + len).map(|it| it as u8).collect();
                        stream.push(Record::Message { call: false, len: len as u64 }, &payload);
                        model.extend([len as u8 * 8].into_iter().chain(payload));
                    }
                    3..6 => {
                        stream.release(stream.base() + some as u64);
                        model.drain(..some);
                    }
                    6 => {
                        let end = stream.split_off(stream.end() - some as u64);
                        prop_assert_eq!(end, model.split_off(held - some));
                    }
                    _ => stream.shrink(),
                }
                let mut copy = vec![0; stream.len()];
                stream.copy(stream.base(), &mut copy);
                prop_assert_eq!(&copy, &model);
            }
        }
    }
}
