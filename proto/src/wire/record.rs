//! The records in a connection's two streams.

use super::WireError;
use super::cursor::{Reader, Writer};
use crate::{Reason, Verdict};

/// The header of a record. Payload bytes, if any, follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum Record {
    /// To the responder: a message of `len` bytes, numbered one above the last.
    Message { call: bool, len: u64 },
    /// To the responder: the next message has this number.
    Number(u64),
    /// To the initiator: the *settled* acknowledgement of `count` messages from `first`.
    Settled { first: u64, count: u64, verdict: Verdict },
    /// To the initiator: the call `number` is done, with a reply of `len` bytes.
    Reply { number: u64, len: u64 },
    /// To the initiator: the responder is shutting down, and has handed over no message from `next`
    /// on.
    GoAway { next: u64 },
}

const TAG_BITS: u32 = 3;

impl Record {
    /// Message numbers stay below this, so that a record's first varint holds one.
    pub(crate) const NUMBER_LIMIT: u64 = 1 << (64 - TAG_BITS);

    pub(crate) const MAX_SIZE: usize = 24;

    /// Reads the header of a record, and returns its size too.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Result<(Self, usize), WireError> {
        let mut reader = Reader(bytes);
        let word = reader.varint()?;
        let value = word >> TAG_BITS;
        let record = match word & ((1 << TAG_BITS) - 1) {
            tag @ (0 | 1) => Self::Message { call: tag == 1, len: value },
            2 => Self::Number(value),
            3 => Self::Reply { number: value, len: reader.varint()? },
            tag @ 4..=6 => {
                let count = reader.varint()?;
                let verdict = match tag {
                    4 => Verdict::Done,
                    5 => Verdict::NotDelivered(Reason::from_code(reader.u8()?)),
                    _ => Verdict::Unknown(Reason::from_code(reader.u8()?)),
                };
                Self::Settled { first: value, count, verdict }
            }
            7 if value == 0 => Self::GoAway { next: reader.varint()? },
            _ => return Err(WireError::Invalid("record kind")),
        };
        Ok((record, bytes.len() - reader.0.len()))
    }

    /// How many bytes of payload follow the header.
    #[inline]
    pub fn payload_len(&self) -> u64 {
        match *self {
            Self::Message { len, .. } | Self::Reply { len, .. } => len,
            Self::Number(_) | Self::Settled { .. } | Self::GoAway { .. } => 0,
        }
    }

    #[inline(always)]
    pub(crate) fn write(&self, out: &mut Writer<'_>) {
        let mut tagged = |value: u64, tag: u64| out.varint(value << TAG_BITS | tag);
        match *self {
            Self::Message { call, len } => tagged(len, call.into()),
            Self::Number(number) => tagged(number, 2),
            Self::Reply { number, len } => {
                tagged(number, 3);
                out.varint(len);
            }
            Self::GoAway { next } => {
                tagged(0, 7);
                out.varint(next);
            }
            Self::Settled { first, count, verdict } => {
                let (tag, reason) = match verdict {
                    Verdict::Done => (4, None),
                    Verdict::NotDelivered(reason) => (5, Some(reason)),
                    Verdict::Unknown(reason) => (6, Some(reason)),
                };
                tagged(first, tag);
                out.varint(count);
                if let Some(reason) = reason {
                    out.u8(reason as u8);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_record_reads_back_and_no_prefix_of_it_does() {
        let top = Record::NUMBER_LIMIT - 1;
        let settled = |verdict| Record::Settled { first: top, count: u64::MAX, verdict };
        for record in [
            Record::Message { call: false, len: 0 },
            Record::Message { call: true, len: 16 << 20 },
            Record::Number(top),
            Record::GoAway { next: top + 1 },
            Record::Reply { number: top, len: 300 },
            settled(Verdict::Done),
            settled(Verdict::NotDelivered(Reason::NoService)),
            settled(Verdict::Unknown(Reason::Dropped)),
        ] {
            let mut buffer = [0; Record::MAX_SIZE];
            let mut out = Writer::new(&mut buffer);
            record.write(&mut out);
            let len = out.len();
            assert_eq!(Record::parse(&buffer), Ok((record, len)));
            assert!((0..len).all(|cut| Record::parse(&buffer[..cut]) == Err(WireError::Truncated)));
        }
    }
}
