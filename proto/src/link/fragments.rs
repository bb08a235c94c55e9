//! Chunks in parts. A segment keeps the length at which it was cut, so once a link's datagrams have
//! shrunk, one that must go again may not fit.

use alloc::boxed::Box;
use alloc::vec;
use alloc::vec::Vec;

use crate::wire::{Fragment, Frame, Writer};

/// The longest chunk.
const MAX_WHOLE: usize = 1 << 16;

/// A chunk on its way out.
#[derive(Clone, Debug, Hash)]
pub(super) struct Splitting {
    id: u64,
    chunk: Vec<u8>,
    /// The length of each part but the last.
    each: usize,
    sent: u8,
}

impl Splitting {
    /// `room` is what an empty datagram has.
    pub(super) fn new(id: u64, chunk: Vec<u8>, room: usize) -> Self {
        Self { id, chunk, each: room - Fragment::OVERHEAD, sent: 0 }
    }

    /// Writes the next part, if it fits. Returns whether that was the last.
    pub(super) fn write(&mut self, out: &mut Writer<'_>) -> bool {
        let mut parts = self.chunk.chunks(self.each);
        let (id, index, count) = (self.id, self.sent, parts.len() as u8);
        let bytes = parts.nth(index.into()).expect("it is dropped after its last part");
        if Fragment::OVERHEAD + bytes.len() <= out.room() {
            Frame::Fragment(Fragment { id, index, count, bytes }).write(out);
            self.sent += 1;
        }
        self.sent == count
    }
}

/// The one chunk on its way in. A part of any other takes its place.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Joining {
    id: u64,
    parts: Vec<Option<Box<[u8]>>>,
}

impl Joining {
    /// Returns the chunk once it is whole.
    pub(super) fn add(
        &mut self,
        Fragment { id, index, count, bytes }: Fragment<'_>,
    ) -> Option<Vec<u8>> {
        if (id, count.into()) != (self.id, self.parts.len()) {
            *self = Self { id, parts: vec![None; count.into()] };
        }
        let held: usize = self.parts.iter().flatten().map(|part| part.len()).sum();
        if held + bytes.len() <= MAX_WHOLE {
            self.parts[usize::from(index)] = Some(bytes.into());
        }
        let is_whole = self.parts.iter().all(Option::is_some);
        is_whole.then(|| core::mem::take(&mut self.parts).into_iter().flatten().flatten().collect())
    }
}
