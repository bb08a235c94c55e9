//! The link's header, at the front of every datagram.

use super::WireError;
use super::cursor::{Reader, Writer};
use crate::LinkId;

/// The wire version: the first byte of every datagram.
pub const VERSION: u8 = 1;

/// Where the byte lies that, modulo the number of shards, picks the receiving shard.
pub const STEERING_OFFSET: usize = 2;

/// Which way a datagram travels along its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Direction {
    /// From senders to listeners.
    ToServer = 1,
    /// From listeners to senders.
    ToClient = 2,
}

/// The header of a plain datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Header {
    /// Which way it travels.
    pub direction: Direction,
    /// The steering byte of the end that receives it.
    pub to: u8,
    /// The steering byte of the end that sent it.
    pub from: u8,
    /// Its link.
    pub link: LinkId,
}

impl Header {
    pub(crate) const SIZE: usize = 12;

    /// Splits a datagram into its header and the bytes of its chunks.
    pub fn parse(datagram: &[u8]) -> Result<(Self, &[u8]), WireError> {
        let mut reader = Reader(datagram);
        let version = reader.u8()?;
        if version != VERSION {
            return Err(WireError::Version(version));
        }
        let direction = match reader.u8()? {
            1 => Direction::ToServer,
            2 => Direction::ToClient,
            _ => return Err(WireError::Invalid("datagram kind")),
        };
        let (to, from, link) = (reader.u8()?, reader.u8()?, LinkId(reader.u64()?));
        Ok((Self { direction, to, from, link }, reader.0))
    }

    pub(crate) fn write(&self, out: &mut Writer<'_>) {
        out.bytes(&[VERSION, self.direction as u8, self.to, self.from]);
        out.u64(self.link.0);
    }
}
