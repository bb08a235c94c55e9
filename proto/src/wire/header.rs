//! The link's header, at the front of every datagram.

use super::WireError;
use super::cursor::{Reader, Writer};
use crate::LinkId;

/// The wire version: the first byte of every datagram.
pub const VERSION: u8 = 1;

/// The offset of the steering byte, which, modulo the number of shards, picks the receiving shard.
pub const STEERING_OFFSET: usize = 2;

/// Which way a datagram travels along its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From senders to listeners.
    ToResponder,
    /// From listeners to senders.
    ToInitiator,
}

/// What follows the header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Frames and chunks, as they are.
    Plain,
    /// Frames and chunks, encrypted.
    Sealed,
    /// Hello on the way to a responder, and Welcome on the way back.
    Handshake,
    /// A responder's notice that it could not read a datagram.
    Notice,
}

/// The header of a datagram. Every wire version keeps this layout, and [`Kind::Notice`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Header {
    /// Which way the datagram travels.
    pub direction: Direction,
    /// The steering byte of the end that receives it.
    pub to: u8,
    /// The steering byte of the end that sent it.
    pub from: u8,
    /// The link that the datagram belongs to.
    pub link: LinkId,
}

impl Header {
    /// The length of a header, in bytes.
    pub const SIZE: usize = 12;

    /// Splits a datagram into its header, its kind and the rest.
    pub fn parse(datagram: &[u8]) -> Result<(Self, Kind, &[u8]), WireError> {
        match datagram.first() {
            Some(&version) if version != VERSION => return Err(WireError::Version(version)),
            _ => {}
        }
        let (header, kind) = Self::parse_any_version(datagram)?;
        Ok((header, kind.ok_or(WireError::Invalid("datagram kind"))?, &datagram[Self::SIZE..]))
    }

    /// Reads a header without checking its version. The kind is `None` if it is unknown.
    /// An odd kind byte goes to a responder, whatever the version.
    pub(crate) fn parse_any_version(datagram: &[u8]) -> Result<(Self, Option<Kind>), WireError> {
        let mut reader = Reader(datagram);
        let (_version, code) = (reader.u8()?, reader.u8()?);
        let direction = if code % 2 == 1 { Direction::ToResponder } else { Direction::ToInitiator };
        let kind = match code {
            0 => Some(Kind::Notice),
            1 | 2 => Some(Kind::Plain),
            3 | 4 => Some(Kind::Sealed),
            5 | 6 => Some(Kind::Handshake),
            _ => None,
        };
        let (to, from, link) = (reader.u8()?, reader.u8()?, LinkId(reader.u64()?));
        Ok((Self { direction, to, from, link }, kind))
    }

    /// The header of an answer.
    pub(crate) fn reversed(self) -> Self {
        let direction = match self.direction {
            Direction::ToResponder => Direction::ToInitiator,
            Direction::ToInitiator => Direction::ToResponder,
        };
        Self { direction, to: self.from, from: self.to, link: self.link }
    }

    #[inline]
    pub(crate) fn write(&self, kind: Kind, out: &mut Writer<'_>) {
        let back = u8::from(self.direction == Direction::ToInitiator);
        let code = match kind {
            Kind::Notice => 0,
            Kind::Plain => 1 + back,
            Kind::Sealed => 3 + back,
            Kind::Handshake => 5 + back,
        };
        out.bytes(&[VERSION, code, self.to, self.from]);
        out.u64(self.link.0);
    }
}
