//! The batches that wait for the next exchange.

use amo_proto::Path;

use super::message::Message;
use super::{MAX_BATCH_LEN, MAX_SENDS};

/// Small enough to stay in the cache between being written and being sent.
const ARENA_LEN: usize = 4 * MAX_BATCH_LEN;
const CACHE_LINE: usize = 64;

/// Datagrams for one path, end to end. Each but the last is `stride` bytes long.
pub(super) struct Batch<'a> {
    pub(super) path: Path,
    pub(super) data: &'a [u8],
    pub(super) stride: usize,
}

/// A batch's place in the arena.
struct Entry {
    path: Path,
    start: usize,
    len: usize,
    stride: usize,
}

impl Entry {
    #[inline]
    fn batch<'a>(&self, arena: &'a [u8]) -> Batch<'a> {
        let data = &arena[self.start..self.start + self.len];
        Batch { path: self.path, data, stride: self.stride }
    }
}

/// Owns the queued batches' bytes, and a [`Message`] for each. `Network` fills and empties it.
pub(super) struct SendQueue {
    entries: Vec<Entry>,
    messages: Box<[Message]>,
    arena: Box<[u8]>,
}

impl SendQueue {
    pub(super) fn new() -> Self {
        Self {
            entries: Vec::with_capacity(MAX_SENDS),
            messages: (0..MAX_SENDS).map(|_| Message::default()).collect(),
            arena: vec![0; ARENA_LEN].into(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    fn arena_used(&self) -> usize {
        self.entries.last().map_or(0, |last| (last.start + last.len).next_multiple_of(CACHE_LINE))
    }

    /// Where to build the next batch, unless the queue is full.
    #[inline]
    pub(super) fn next_buffer(&mut self) -> Option<&mut [u8]> {
        let start = self.arena_used();
        self.arena.get_mut(start..start + MAX_BATCH_LEN).filter(|_| self.entries.len() < MAX_SENDS)
    }

    /// Queues the batch that has been built in [`SendQueue::next_buffer`].
    #[inline]
    pub(super) fn push(&mut self, path: Path, len: usize, stride: usize) {
        self.entries.push(Entry { path, start: self.arena_used(), len, stride });
    }

    #[inline]
    pub(super) fn paths(&self) -> impl Iterator<Item = Path> {
        self.entries.iter().map(|entry| entry.path)
    }

    /// Each queued batch, with the message that sends it.
    #[inline]
    pub(super) fn batches(&mut self) -> impl Iterator<Item = (Batch<'_>, &mut Message)> {
        self.entries.iter().map(|entry| entry.batch(&self.arena)).zip(&mut self.messages)
    }

    #[inline]
    pub(super) fn messages(&mut self) -> &mut [Message] {
        &mut self.messages[..self.entries.len()]
    }

    #[inline]
    pub(super) fn retain(&mut self, mut keep: impl FnMut(Batch<'_>) -> bool) {
        self.entries.retain(|entry| keep(entry.batch(&self.arena)));
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }

    /// The socket that the first batch of the last send left from.
    #[cfg(test)]
    pub(super) fn last_socket(&self) -> usize {
        self.messages[0].socket
    }
}
