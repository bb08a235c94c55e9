//! The wire format, which `docs/internals/wire.md` lays out.
//!
//! A datagram is a [`Header`], any [`Frame`]s for its link, and then [`Chunk`]s, each for one
//! connection. The segments in a connection's chunks join into a stream of [`Record`]s.

mod body;
mod chunk;
mod cursor;
mod frame;
mod header;
mod notice;
mod record;
pub(crate) mod varint;

pub use body::{Ack, Block, Body, Segment};
pub use chunk::{Chunk, Chunks, Head, Quiet, Request, Terms};
pub use frame::{Fragment, Frame};
pub use header::{Direction, Header, Kind, STEERING_OFFSET, VERSION};
pub use record::Record;

pub(crate) use body::{BodyWriter, SEGMENT_OVERHEAD};
pub(crate) use chunk::Envelope;
pub(crate) use cursor::Writer;
pub(crate) use notice::Notice;

/// The longest service name, in bytes.
pub const MAX_SERVICE: usize = 255;

/// Why bytes did not parse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// The bytes end too soon.
    #[error("the bytes end in mid-field")]
    Truncated,
    /// The first byte names another version.
    #[error("wire version {0} is not {VERSION}")]
    Version(u8),
    /// A field holds a value that has no meaning.
    #[error("bad {0}")]
    Invalid(&'static str),
}
