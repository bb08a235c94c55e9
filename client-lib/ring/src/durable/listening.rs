//! The records between a listener and the `streams` thread.

use std::net::SocketAddr;

use crate::Record;
use crate::record::Words;

/// How a listener has settled a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SettleKind {
    /// The message is done. The payload is the reply.
    Done,
    /// The application dropped the message unsettled.
    Dropped,
    /// The message is done, but its reply is over the size limit.
    ReplyTooLarge,
}

/// A record from a listener. The records from `Hello` to `Ready` are a *state report*, which tells
/// the daemon all that the listener remembers of its streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum FromListener {
    /// Starts a state report. The listener will take no message of another epoch. Its id stays the
    /// same for its whole life.
    Hello { listener: u64, epoch: u32, redelivers: bool },
    /// The highest message of this stream that the listener has shown to its application.
    LastTaken { stream: u64, sequence: u64 },
    /// A message that the listener has shown, and is yet to settle.
    Unsettled { stream: u64, sequence: u64 },
    /// Ends the state report.
    Ready,
    /// Settles a message, even one that an earlier daemon delivered.
    Settle { stream: u64, sequence: u64, how: SettleKind },
}

/// A record to a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum ToListener {
    /// The payload is the [`StreamOrigin`] of the stream's next messages.
    Introduce { stream: u64 },
    /// A delivery. With `redelivery`, a listener may have been shown it before.
    Message { stream: u64, sequence: u64, epoch: u32, call: bool, redelivery: bool },
    /// The stream has been dropped, so the listener need not remember it.
    Forget { stream: u64 },
}

impl ToListener {
    /// Epochs are counted modulo this.
    pub const EPOCH_MODULUS: u32 = 1 << 22;
}

/// Where a stream comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamOrigin {
    /// The sending daemon, unless it is this one.
    pub source: Option<SocketAddr>,
    /// The stream's owner on the sending host.
    pub user: u32,
    /// The stream's name on the sending host.
    pub name: String,
}

impl StreamOrigin {
    /// Encodes it as a record's payload.
    pub fn encode(&self) -> Vec<u8> {
        let source = self.source.map(|source| source.to_string()).unwrap_or_default();
        format!("{source} {} {}", self.user, self.name).into()
    }

    /// Decodes a record's payload.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (source, rest) = str::from_utf8(bytes).ok()?.split_once(' ')?;
        let (user, name) = rest.split_once(' ')?;
        Some(Self { source: source.parse().ok(), user: user.parse().ok()?, name: name.into() })
    }
}

impl Record for FromListener {
    #[inline]
    fn encode(self) -> Words {
        let (kind, small, first, second) = match self {
            Self::Hello { listener, epoch, redelivers } => (32, epoch, listener, redelivers.into()),
            Self::LastTaken { stream, sequence } => (33, 0, stream, sequence),
            Self::Unsettled { stream, sequence } => (34, 0, stream, sequence),
            Self::Ready => (35, 0, 0, 0),
            Self::Settle { stream, sequence, how } => (36, how as u32, stream, sequence),
        };
        Words { kind, small, first, second }
    }

    #[inline]
    fn decode(Words { kind, small, first: stream, second: sequence }: Words) -> Option<Self> {
        const HOW: [SettleKind; 3] =
            [SettleKind::Done, SettleKind::Dropped, SettleKind::ReplyTooLarge];
        Some(match kind {
            32 if small < ToListener::EPOCH_MODULUS => {
                Self::Hello { listener: stream, epoch: small, redelivers: sequence != 0 }
            }
            33 => Self::LastTaken { stream, sequence },
            34 => Self::Unsettled { stream, sequence },
            35 => Self::Ready,
            36 => Self::Settle { stream, sequence, how: *HOW.get(small as usize)? },
            _ => return None,
        })
    }
}

impl Record for ToListener {
    #[inline]
    fn encode(self) -> Words {
        let (kind, small, first, second) = match self {
            Self::Introduce { stream } => (48, 0, stream, 0),
            Self::Message { stream, sequence, epoch, call, redelivery } => {
                (49, epoch << 2 | u32::from(redelivery) << 1 | u32::from(call), stream, sequence)
            }
            Self::Forget { stream } => (50, 0, stream, 0),
        };
        Words { kind, small, first, second }
    }

    #[inline]
    fn decode(Words { kind, small, first: stream, second: sequence }: Words) -> Option<Self> {
        Some(match kind {
            48 => Self::Introduce { stream },
            49 => {
                let (call, redelivery) = (small & 1 != 0, small & 2 != 0);
                Self::Message { stream, sequence, epoch: small >> 2, call, redelivery }
            }
            50 => Self::Forget { stream },
            _ => return None,
        })
    }
}
