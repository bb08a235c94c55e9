//! Frames: what the two ends of a link tell each other. They come before any chunk.

use super::WireError;
use super::cursor::{Reader, Writer};
use crate::Span;

/// The lowest kind byte of a frame. Every chunk's kind is below it.
const FIRST_KIND: u8 = 0x80;

/// One message of the link layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// A datagram has come with a congestion mark.
    Congested,
    /// Sent to a new address of the initiator, which must echo the token.
    Challenge(u64),
    /// The echo of a challenge.
    Response(u64),
    /// This datagram is padded to find out whether its size gets through.
    SizeProbe,
    /// A probe of this size has come.
    SizeAck(u16),
    /// Part of a chunk that no longer fits a datagram.
    Fragment(Fragment<'a>),
    /// This end is shutting down. The token tells one shutdown from the next.
    GoAway(u64),
    /// The answer to a responder's go-away: no first flight is on its way.
    GoAwayAck(u64),
    /// From an initiator that is shutting down: whether it still has messages to finish on this
    /// link.
    Finishing(bool),
    /// The responder has been running for this long. It explains the chunks of its own datagram.
    Uptime(Span),
    /// A frame of a later release, which is skipped.
    Other,
}

/// Part of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment<'a> {
    /// The same in every fragment of one chunk.
    pub id: u64,
    /// This fragment's position, from zero.
    pub index: u8,
    /// How many fragments the chunk has.
    pub count: u8,
    /// This fragment's bytes.
    pub bytes: &'a [u8],
}

impl Fragment<'_> {
    pub(crate) const OVERHEAD: usize = 13;
}

impl<'a> Frame<'a> {
    pub(crate) const UPTIME_SIZE: usize = 11;

    /// Takes the first frame off `payload`. `None` once only chunks are left.
    #[inline]
    pub fn take(payload: &mut &'a [u8]) -> Result<Option<Self>, WireError> {
        let mut rest = Reader(payload);
        let Some(kind) = rest.u8().ok().and_then(|kind| kind.checked_sub(FIRST_KIND)) else {
            return Ok(None);
        };
        let len = rest.u16()?.into();
        let mut r = Reader(rest.bytes(len)?);
        *payload = rest.0;
        Ok(Some(match kind {
            0 => Self::Congested,
            1 => Self::Challenge(r.u64()?),
            2 => Self::Response(r.u64()?),
            3 => Self::SizeProbe,
            4 => Self::SizeAck(r.u16()?),
            5 => {
                let (id, index, count) = (r.u64()?, r.u8()?, r.u8()?);
                if index >= count {
                    return Err(WireError::Invalid("fragment index"));
                }
                Self::Fragment(Fragment { id, index, count, bytes: r.0 })
            }
            6 => Self::GoAway(r.u64()?),
            7 => Self::GoAwayAck(r.u64()?),
            8 => Self::Finishing(r.u8()? != 0),
            9 => Self::Uptime(Span(r.u64()?)),
            _ => Self::Other,
        }))
    }

    pub(crate) fn write(self, out: &mut Writer<'_>) {
        let mut put = |kind: u8, fields: &[&[u8]]| {
            out.u8(FIRST_KIND + kind);
            out.u16(fields.iter().map(|field| field.len() as u16).sum());
            fields.iter().for_each(|field| out.bytes(field));
        };
        match self {
            Self::Congested => put(0, &[]),
            Self::Challenge(token) => put(1, &[&token.to_le_bytes()]),
            Self::Response(token) => put(2, &[&token.to_le_bytes()]),
            Self::SizeProbe => put(3, &[]),
            Self::SizeAck(size) => put(4, &[&size.to_le_bytes()]),
            Self::Fragment(Fragment { id, index, count, bytes }) => {
                put(5, &[&id.to_le_bytes(), &[index, count], bytes]);
            }
            Self::GoAway(token) => put(6, &[&token.to_le_bytes()]),
            Self::GoAwayAck(token) => put(7, &[&token.to_le_bytes()]),
            Self::Finishing(has_more) => put(8, &[&[has_more.into()]]),
            Self::Uptime(span) => put(9, &[&span.0.to_le_bytes()]),
            Self::Other => put(0x7f, &[]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_frame_reads_back_and_no_prefix_of_it_does() {
        let fragment = Fragment { id: 1, index: 2, count: 3, bytes: b"part" };
        for frame in [
            Frame::Congested,
            Frame::Challenge(4),
            Frame::Response(5),
            Frame::SizeProbe,
            Frame::SizeAck(6),
            Frame::Fragment(fragment),
            Frame::GoAway(7),
            Frame::GoAwayAck(8),
            Frame::Finishing(true),
            Frame::Uptime(Span(9)),
            Frame::Other,
        ] {
            let mut buffer = [0; 32];
            let mut out = Writer::new(&mut buffer);
            frame.write(&mut out);
            let len = out.len();

            let mut payload = &buffer[..];
            assert_eq!(Frame::take(&mut payload), Ok(Some(frame)));
            assert_eq!((Frame::take(&mut payload), payload.len()), (Ok(None), 32 - len));
            for cut in 1..len {
                assert_eq!(Frame::take(&mut &buffer[..cut]), Err(WireError::Truncated));
            }
        }
    }
}
