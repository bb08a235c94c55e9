//! The records between a stream's handle, its *writer*, and the `streams` thread.

use crate::record::Words;
use crate::{Record, Verdict};

/// A record from a writer. The first is `Open` or `Drop`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum FromWriter {
    /// The payload is an [`OpenRequest`]. `stream` is zero unless an earlier daemon opened it.
    Open { stream: u64, writer: u64 },
    /// A message. It is ignored unless it is the stream's next.
    Append { sequence: u64, call: bool },
    /// Asks for the outcomes up to this one, as they come.
    Fetch { through: u64 },
    /// The outcomes up to this one need not be kept.
    Forget { through: u64 },
    /// Drops this stream; or, if it is zero, the user's own that the payload names.
    Drop { stream: u64 },
}

/// A record to a writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum ToWriter {
    /// The writer's `Open` or `Drop` has succeeded. For an `Open`, the payload is an [`OpenReply`].
    Opened { stream: u64 },
    /// The messages up to this one are on disk.
    Stored { through: u64 },
    /// The outcome of the messages after those of the last such record, up to `last`. The payload
    /// is the reply.
    Outcome { last: u64, verdict: Verdict },
    /// No more is stored, and no outcome after `last` will come. The payload says why.
    Refused { problem: RefusalKind, last: u64 },
}

/// The kind of a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    /// A quota or the disk is full. The writer may go on later.
    Full,
    /// A rule forbids it. The writer may go on once that has changed.
    Denied,
    /// Another writer has the stream.
    Busy,
    /// The request is not valid for this stream.
    Invalid,
    /// The stream or the store needs an operator.
    Broken,
}

/// The payload of [`FromWriter::Open`]: which stream to open, and what the writer knows already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenRequest<'a> {
    /// The last message that the writer knows to be stored.
    pub stored: u64,
    /// The last outcome that the writer has received.
    pub fetched: u64,
    /// The stream's name.
    pub name: &'a str,
    /// The stream's destination. If this is empty, the stream must exist.
    pub address: &'a str,
}

/// The payload of [`ToWriter::Opened`]: the stream's state when it is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenReply<'a> {
    /// The last stored message.
    pub stored: u64,
    /// The last outcome that has been forgotten.
    pub forgotten: u64,
    /// The stream's destination.
    pub address: &'a str,
}

fn join(numbers: [u64; 2], text: &str) -> Vec<u8> {
    [numbers.map(u64::to_le_bytes).as_flattened(), text.as_bytes()].concat()
}

fn split(bytes: &[u8]) -> Option<([u64; 2], &str)> {
    let (first, rest) = bytes.split_first_chunk()?;
    let (second, text) = rest.split_first_chunk()?;
    Some(([*first, *second].map(u64::from_le_bytes), str::from_utf8(text).ok()?))
}

impl<'a> OpenRequest<'a> {
    /// Encodes it as a record's payload.
    pub fn encode(&self) -> Vec<u8> {
        join([self.stored, self.fetched], &format!("{} {}", self.name, self.address))
    }

    /// Decodes a record's payload.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let ([stored, fetched], text) = split(bytes)?;
        text.split_once(' ').map(|(name, address)| Self { stored, fetched, name, address })
    }
}

impl<'a> OpenReply<'a> {
    /// Encodes it as a record's payload.
    pub fn encode(&self) -> Vec<u8> {
        join([self.stored, self.forgotten], self.address)
    }

    /// Decodes a record's payload.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        split(bytes).map(|([stored, forgotten], address)| Self { stored, forgotten, address })
    }
}

impl Record for FromWriter {
    #[inline]
    fn encode(self) -> Words {
        let (kind, first, second) = match self {
            Self::Open { stream, writer } => (64, stream, writer),
            Self::Append { sequence, call } => (65, sequence, call.into()),
            Self::Fetch { through } => (66, through, 0),
            Self::Forget { through } => (67, through, 0),
            Self::Drop { stream } => (68, stream, 0),
        };
        Words { kind, small: 0, first, second }
    }

    #[inline]
    fn decode(Words { kind, first, second, .. }: Words) -> Option<Self> {
        Some(match kind {
            64 => Self::Open { stream: first, writer: second },
            65 => Self::Append { sequence: first, call: second != 0 },
            66 => Self::Fetch { through: first },
            67 => Self::Forget { through: first },
            68 => Self::Drop { stream: first },
            _ => return None,
        })
    }
}

impl Record for ToWriter {
    fn encode(self) -> Words {
        let (kind, small, first) = match self {
            Self::Opened { stream } => (80, 0, stream),
            Self::Stored { through } => (81, 0, through),
            Self::Outcome { last, verdict } => (82, verdict.code().into(), last),
            Self::Refused { problem, last } => (83, problem as u32, last),
        };
        Words { kind, small, first, second: 0 }
    }

    fn decode(Words { kind, small, first, .. }: Words) -> Option<Self> {
        use RefusalKind::{Broken, Busy, Denied, Full, Invalid};
        Some(match kind {
            80 => Self::Opened { stream: first },
            81 => Self::Stored { through: first },
            82 => Self::Outcome { last: first, verdict: Verdict::from_code(small as u16) },
            83 => {
                let problem = [Full, Denied, Busy, Invalid].get(small as usize).unwrap_or(&Broken);
                Self::Refused { problem: *problem, last: first }
            }
            _ => return None,
        })
    }
}
