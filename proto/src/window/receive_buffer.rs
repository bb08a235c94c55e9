//! The bytes that a connection has received in order, read as records.

use alloc::vec::Vec;

use crate::Params;
use crate::wire::{Record, WireError};

/// The part of an incoming stream that has arrived in order and is not yet consumed. The receive
/// window appends to it, and the connection consumes records from it.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct ReceiveBuffer {
    bytes: Vec<u8>,
    /// Where in `bytes` the unconsumed part starts.
    head: usize,
    /// Stream offsets. `consumed` runs ahead of `received` while an oversized record is skipped.
    consumed: u64,
    received: u64,
}

/// The first record of a [`ReceiveBuffer`].
pub(crate) struct BufferedRecord<'a> {
    pub(crate) record: Record,
    /// `None` if the record is over `max_message`, in which case it is consumed before it is whole.
    pub(crate) payload: Option<&'a [u8]>,
    /// The record's length in the stream, header included.
    pub(crate) size: u64,
}

impl ReceiveBuffer {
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
    #[inline(always)]
    pub(crate) fn peek(&self, params: &Params) -> Result<Option<BufferedRecord<'_>>, WireError> {
        let bytes = &self.bytes[self.head..];
        let (record, header_len) = match Record::parse(bytes) {
            Err(WireError::Truncated) => return Ok(None),
            parsed => parsed?,
        };
        let len = record.payload_len();
        let size = len.saturating_add(header_len as u64);
        if len > params.max_message as u64 {
            return Ok(Some(BufferedRecord { record, payload: None, size }));
        }
        Ok(bytes.get(header_len..size as usize).map(|bytes| BufferedRecord {
            record,
            payload: Some(bytes),
            size,
        }))
    }

    /// The bytes that have not been consumed.
    #[inline]
    pub(crate) fn unread(&self) -> &[u8] {
        &self.bytes[self.head..]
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
    pub(super) fn needed_offset(&self, params: &Params) -> u64 {
        match Record::parse(&self.bytes[self.head..]) {
            Ok((record, header_len)) => {
                let len = record.payload_len().min(params.max_message as u64);
                self.consumed + header_len as u64 + len
            }
            Err(_) => self.received + 1,
        }
    }

    /// The offset up to which the peer may send: a buffer's worth, or one large record.
    pub(super) fn credit(&self, params: &Params) -> u64 {
        self.consumed.saturating_add(params.receive_buffer as u64).max(self.needed_offset(params))
    }
}
