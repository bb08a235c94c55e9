//! Reading and writing little-endian fields.

use super::{WireError, varint};

/// Reads fields from the front of a slice, and holds what is left of it.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

macro_rules! integers {
    ($($int:ident)*) => {
        impl Reader<'_> {$(
            #[inline]
            pub(crate) fn $int(&mut self) -> Result<$int, WireError> {
                let (field, rest) = self.0.split_first_chunk().ok_or(WireError::Truncated)?;
                self.0 = rest;
                Ok($int::from_le_bytes(*field))
            }
        )*}

        impl Writer<'_> {$(
            #[inline]
            pub(crate) fn $int(&mut self, value: $int) {
                self.bytes(&value.to_le_bytes());
            }
        )*}
    };
}
integers!(u8 u16 u32 u64 u128);

impl<'a> Reader<'a> {
    pub(crate) fn bytes(&mut self, len: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..len).ok_or(WireError::Truncated)
    }

    /// An unsigned LEB128 number.
    #[inline]
    pub(crate) fn varint(&mut self) -> Result<u64, WireError> {
        varint::decode(&mut self.0)
    }
}

/// Fills a buffer from the front. The caller checks [`Writer::room`]; an overrun is a bug.
pub(crate) struct Writer<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn room(&self) -> usize {
        self.buffer.len() - self.len
    }

    /// The next `len` bytes, for the caller to fill.
    #[inline]
    pub(crate) fn reserve(&mut self, len: usize) -> &mut [u8] {
        self.len += len;
        &mut self.buffer[self.len - len..self.len]
    }

    #[inline]
    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len()).copy_from_slice(bytes);
    }

    #[inline]
    pub(crate) fn varint(&mut self, value: u64) {
        varint::encode(value, |byte| self.u8(byte));
    }

    /// Overwrites bytes written earlier.
    pub(crate) fn patch(&mut self, at: usize, bytes: &[u8]) {
        self.buffer[at..at + bytes.len()].copy_from_slice(bytes);
    }
}
