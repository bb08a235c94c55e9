//! The window's part of a chunk: an acknowledgement, a segment, or both.

use super::WireError;
use super::cursor::{Reader, Writer};
use crate::{Seq, Span};

const ACK: u8 = 1;
const CUMULATIVE: u8 = 2;
const SEGMENT: u8 = 4;
const PROBE: u8 = 8;

const BLOCK_SIZE: usize = 6;

/// The bytes before a segment's payload.
pub(crate) const SEGMENT_OVERHEAD: usize = 4;

/// The part of a chunk that is for the windows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Body<'a> {
    /// Whether the sender wants an acknowledgement at once.
    pub probe: bool,
    /// What the sender has received.
    pub ack: Option<Ack<'a>>,
    /// A piece of the sender's stream.
    pub segment: Option<Segment<'a>>,
}

/// An acknowledgement that segments have arrived. It says nothing of their messages' outcomes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack<'a> {
    /// Everything before this has arrived. The `block` guard sends none.
    pub next: Option<Seq>,
    /// The stream offset up to which the peer may send.
    pub credit: u64,
    /// How long ago the latest segment arrived.
    pub delay: Span,
    blocks: &'a [[u8; BLOCK_SIZE]],
}

/// A run of segments that have arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The first segment of the run.
    pub first: Seq,
    /// The number of segments.
    pub count: u16,
}

/// A numbered piece of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    /// The sequence number.
    pub seq: Seq,
    /// The payload, which is at least one byte.
    pub payload: &'a [u8],
}

impl Ack<'_> {
    /// The blocks acknowledged.
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.blocks.iter().map(|&[a, b, c, d, e, f]| Block {
            first: Seq(u32::from_le_bytes([a, b, c, d])),
            count: u16::from_le_bytes([e, f]),
        })
    }

    /// The size of an acknowledgement with this many blocks.
    pub(crate) const fn size(blocks: usize) -> usize {
        17 + blocks * BLOCK_SIZE
    }
}

impl<'a> Body<'a> {
    pub(super) fn parse(mut reader: Reader<'a>) -> Result<Self, WireError> {
        let mut body = Self::default();
        let Ok(flags) = reader.u8() else { return Ok(body) };
        body.probe = flags & PROBE != 0;
        if flags & ACK != 0 {
            let next = Some(Seq(reader.u32()?)).filter(|_| flags & CUMULATIVE != 0);
            let (credit, delay) = (reader.u64()?, Span::micros(reader.u32()?.into()));
            let count = usize::from(reader.u8()?);
            let blocks = reader.bytes(count * BLOCK_SIZE)?.as_chunks().0;
            body.ack = Some(Ack { next, credit, delay, blocks });
        }
        if flags & SEGMENT != 0 {
            body.segment = Some(Segment { seq: Seq(reader.u32()?), payload: reader.0 });
        }
        if body.segment.is_some() == reader.0.is_empty() {
            return Err(WireError::Invalid("body length"));
        }
        Ok(body)
    }
}

/// Writes a body: the acknowledgement first, if any, then the segment.
pub(crate) struct BodyWriter<'a, 'b> {
    out: &'a mut Writer<'b>,
    flags_at: usize,
    flags: u8,
}

impl<'a, 'b> BodyWriter<'a, 'b> {
    pub(crate) const OVERHEAD: usize = 1;

    pub(crate) fn new(out: &'a mut Writer<'b>) -> Self {
        let flags_at = out.len();
        out.u8(0);
        Self { out, flags_at, flags: 0 }
    }

    fn set(&mut self, flag: u8) {
        self.flags |= flag;
        self.out.patch(self.flags_at, &[self.flags]);
    }

    pub(crate) fn probe(&mut self) {
        self.set(PROBE);
    }

    pub(crate) fn ack(&mut self, next: Option<Seq>, credit: u64, delay: Span, blocks: &[Block]) {
        self.set(if next.is_some() { ACK | CUMULATIVE } else { ACK });
        self.out.u32(next.map_or(0, |seq| seq.0));
        self.out.u64(credit);
        self.out.u32(u32::try_from(delay.0 / 1000).unwrap_or(u32::MAX));
        self.out.u8(blocks.len() as u8);
        for block in blocks {
            self.out.u32(block.first.0);
            self.out.u16(block.count);
        }
    }

    /// Returns the space for the payload, which the caller fills.
    pub(crate) fn segment(&mut self, seq: Seq, len: usize) -> &mut [u8] {
        self.set(SEGMENT);
        self.out.u32(seq.0);
        self.out.reserve(len)
    }
}
