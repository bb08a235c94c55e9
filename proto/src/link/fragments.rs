//! Fragmenting and reassembling chunks. A segment keeps the length at which it was cut, so once a
//! link's datagrams have shrunk, a retransmission may not fit one.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;

use crate::wire::{Fragment, Frame, Writer};

const MAX_CHUNK_LEN: usize = 1 << 16;

/// A chunk that is being sent in fragments.
#[derive(Clone, Debug, Hash)]
pub(super) struct Fragmenter {
    id: u64,
    chunk: Vec<u8>,
    /// The length of each fragment but the last.
    fragment_len: usize,
    sent: u8,
}

impl Fragmenter {
    /// `room` is what an empty datagram has.
    pub(super) fn new(id: u64, chunk: Vec<u8>, room: usize) -> Self {
        Self { id, chunk, fragment_len: room - Fragment::OVERHEAD, sent: 0 }
    }

    /// Writes the next fragment, if it fits. Returns whether that was the last.
    pub(super) fn write(&mut self, out: &mut Writer<'_>) -> bool {
        let mut parts = self.chunk.chunks(self.fragment_len);
        let (id, index, count) = (self.id, self.sent, parts.len() as u8);
        let bytes = parts.nth(index.into()).expect("a fragmenter is dropped after its last part");
        if Fragment::OVERHEAD + bytes.len() <= out.room() {
            Frame::Fragment(Fragment { id, index, count, bytes }).write(out);
            self.sent += 1;
        }
        self.sent == count
    }
}

/// The fragments so far of one incoming chunk. A fragment of any other chunk discards them.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Reassembler {
    id: u64,
    parts: Vec<Option<Box<[u8]>>>,
}

impl Reassembler {
    /// Returns the chunk once it is whole.
    pub(super) fn add(&mut self, fragment: Fragment<'_>) -> Option<Vec<u8>> {
        let Fragment { id, index, count, bytes } = fragment;
        if (id, count.into()) != (self.id, self.parts.len()) {
            *self = Self { id, parts: vec![None; count.into()] };
        }
        let held: usize = self.parts.iter().flatten().map(|part| part.len()).sum();
        if held + bytes.len() <= MAX_CHUNK_LEN {
            self.parts[usize::from(index)] = Some(bytes.into());
        }
        let is_whole = self.parts.iter().all(Option::is_some);
        is_whole.then(|| core::mem::take(&mut self.parts).into_iter().flatten().flatten().collect())
    }
}
