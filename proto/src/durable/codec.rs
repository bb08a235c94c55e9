//! The fields of what streams store and send: LEB128 numbers, and bytes after their length.

use alloc::vec::Vec;

use crate::wire::varint;

/// Appends fields to a buffer.
pub(super) trait Put {
    fn number(&mut self, value: u64) -> &mut Self;

    fn field(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;

    fn numbers<const N: usize>(&mut self, values: [u64; N]) -> &mut Self {
        values.into_iter().fold(self, Self::number)
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn number(&mut self, value: u64) -> &mut Self {
        varint::encode(value, |byte| self.push(byte));
        self
    }

    #[inline]
    fn field(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.number(bytes.as_ref().len() as u64).extend_from_slice(bytes.as_ref());
        self
    }
}

/// Reads fields from the front of some bytes. Each method gives `None` if they are malformed.
#[derive(Clone)]
pub(super) struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The bytes that have not been read.
    #[inline]
    pub(super) fn rest(&self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub(super) fn number(&mut self) -> Option<u64> {
        varint::decode(&mut self.0).ok()
    }

    #[inline]
    pub(super) fn numbers<const N: usize>(&mut self) -> Option<[u64; N]> {
        let mut values = [0; N];
        for value in &mut values {
            *value = self.number()?;
        }
        Some(values)
    }

    #[inline]
    pub(super) fn field(&mut self) -> Option<&'a [u8]> {
        let len = self.number()?.try_into().ok()?;
        self.0.split_off(..len)
    }

    pub(super) fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.field()?).ok()
    }
}
