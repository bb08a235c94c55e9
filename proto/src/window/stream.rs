//! The bytes on either side of a window: records going out, and records coming in.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use crate::wire::{Record, WireError, Writer};
use crate::{Params, Span, Time};

/// The part of an outgoing stream that may still have to be sent.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Stream {
    bytes: VecDeque<u8>,
    /// The offset of the first byte held.
    base: u64,
}

impl Stream {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub(crate) fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
    }

    pub(crate) fn base(&self) -> u64 {
        self.base
    }

    pub(crate) fn end(&self) -> u64 {
        self.base + self.bytes.len() as u64
    }

    #[inline]
    pub(crate) fn push(&mut self, record: Record, payload: &[u8]) {
        let mut front = [0; Record::MAX_SIZE];
        let mut out = Writer::new(&mut front);
        record.write(&mut out);
        let len = out.len();
        self.bytes.reserve(len + payload.len());
        front[..len].iter().for_each(|&byte| self.bytes.push_back(byte));
        self.bytes.extend(payload);
    }

    pub(crate) fn copy(&self, offset: u64, out: &mut [u8]) {
        let (first, second) = self.bytes.as_slices();
        let start = (offset - self.base) as usize;
        match first.get(start..) {
            Some(first) => {
                let (front, back) = out.split_at_mut(first.len().min(out.len()));
                front.copy_from_slice(&first[..front.len()]);
                back.copy_from_slice(&second[..back.len()]);
            }
            None => out.copy_from_slice(&second[start - first.len()..][..out.len()]),
        }
    }

    /// Forgets the bytes before `offset`.
    pub(crate) fn release(&mut self, offset: u64) {
        if offset == self.end() {
            // Starting over at the front keeps a light load within the same few cache lines.
            self.bytes.clear();
        } else {
            self.bytes.drain(..(offset - self.base) as usize);
        }
        self.base = offset;
    }

    /// Removes and returns the bytes from `offset` on.
    pub(crate) fn split_off(&mut self, offset: u64) -> Vec<u8> {
        self.bytes.split_off((offset - self.base) as usize).into()
    }

    /// Numbers the bytes held from zero, for a new window.
    pub(crate) fn rewind(&mut self) {
        self.base = 0;
    }
}

/// The part of an incoming stream that has arrived in order and is not yet consumed.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Inbox {
    bytes: Vec<u8>,
    head: usize,
    /// It runs ahead of `received` while an oversized record is skipped.
    consumed: u64,
    received: u64,
}

/// The first record of an [`Inbox`].
pub(crate) struct Item<'a> {
    pub(crate) record: Record,
    /// `None` if it is over `max_message`. Such a record is consumed before it has all arrived.
    pub(crate) payload: Option<&'a [u8]>,
    pub(crate) size: u64,
}

impl Inbox {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len() - self.head
    }

    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub(super) fn shrink(&mut self) {
        self.bytes.drain(..core::mem::take(&mut self.head));
        self.bytes.shrink_to_fit();
    }

    pub(super) fn received(&self) -> u64 {
        self.received
    }

    pub(super) fn append(&mut self, payload: &[u8]) {
        let skip = self.consumed.saturating_sub(self.received).min(payload.len() as u64);
        self.received += payload.len() as u64;
        if self.head >= self.len() && self.bytes.len() + payload.len() > self.bytes.capacity() {
            self.bytes.drain(..core::mem::take(&mut self.head));
        }
        self.bytes.extend_from_slice(&payload[skip as usize..]);
    }

    /// The first record, if it is whole.
    #[inline]
    pub(crate) fn peek(&self, params: &Params) -> Result<Option<Item<'_>>, WireError> {
        let bytes = &self.bytes[self.head..];
        let (record, front) = match Record::parse(bytes) {
            Err(WireError::Truncated) => return Ok(None),
            parsed => parsed?,
        };
        let len = record.payload_len();
        let size = len.saturating_add(front as u64);
        if len > params.max_message as u64 {
            return Ok(Some(Item { record, payload: None, size }));
        }
        Ok(bytes.get(front..size as usize).map(|bytes| Item { record, payload: Some(bytes), size }))
    }

    #[inline]
    pub(crate) fn consume(&mut self, size: u64) {
        self.consumed = self.consumed.saturating_add(size);
        if size < self.len() as u64 {
            self.head += size as usize;
        } else {
            self.bytes.clear();
            self.head = 0;
        }
    }

    /// The offset that must arrive before anything more can be consumed.
    pub(super) fn needed(&self, params: &Params) -> u64 {
        match Record::parse(&self.bytes[self.head..]) {
            Ok((record, front)) => {
                let len = record.payload_len().min(params.max_message as u64);
                self.consumed + front as u64 + len
            }
            Err(_) => self.received + 1,
        }
    }

    /// The offset up to which the peer may send: a buffer's worth, or one large record.
    pub(super) fn credit(&self, params: &Params) -> u64 {
        self.consumed.saturating_add(params.receive_buffer as u64).max(self.needed(params))
    }
}

/// Decides when a connection's buffers have outgrown its traffic.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Trim {
    peak: usize,
    check_at: Option<Time>,
}

impl Trim {
    /// Buffers this small are left alone.
    const KEPT: usize = 1024;
    const PERIOD: Span = Span::secs(1);

    /// Whether to shrink now: a whole period has not used a quarter of the capacity.
    pub(crate) fn is_due(&mut self, now: Time, used: usize, capacity: usize) -> bool {
        if capacity <= Self::KEPT {
            *self = Self::default();
            return false;
        }
        self.peak = self.peak.max(used);
        if now < *self.check_at.get_or_insert(now + Self::PERIOD) {
            return false;
        }
        self.check_at = Some(now + Self::PERIOD);
        core::mem::replace(&mut self.peak, used) < capacity / 4
    }

    pub(crate) fn deadline(&self) -> Time {
        self.check_at.unwrap_or(Time::NEVER)
    }
}
