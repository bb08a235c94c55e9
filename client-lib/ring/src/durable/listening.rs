//! The records between a listener and the `streams` thread.

use std::net::SocketAddr;

use crate::Record;
use crate::record::Words;

/// How a listener has settled a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SettleKind {
    /// It is done. The payload is the reply.
    Done,
    /// The application let go of it.
    Dropped,
    /// It is done, and its reply cannot be carried.
    ReplyTooLarge,
}

/// From a listener. A *greeting* runs from `Hello` to `Ready`, and tells all that it remembers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum FromListener {
    /// It will take no message of another epoch. Its id lasts as long as it does.
    Hello { listener: u64, epoch: u32, redelivers: bool },
    /// The highest of a stream's messages that it has shown.
    LastTaken { stream: u64, sequence: u64 },
    /// A message that it has shown, and will settle.
    Unsettled { stream: u64, sequence: u64 },
    /// The end of the greeting.
    Ready,
    /// Settles a message, whichever daemon brought it.
    Settle { stream: u64, sequence: u64, how: SettleKind },
}

/// To a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum ToListener {
    /// The payload is the [`StreamOrigin`] of the stream's next messages.
    Introduce { stream: u64 },
    /// A delivery. With `redelivery`, a listener may have been shown it before.
    Message { stream: u64, sequence: u64, epoch: u32, call: bool, redelivery: bool },
    /// The stream is no more.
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
    /// The stream's owner, there.
    pub user: u32,
    /// The stream's name, there.
    pub name: String,
}

impl StreamOrigin {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        let source = self.source.map(|source| source.to_string()).unwrap_or_default();
        format!("{source} {} {}", self.user, self.name).into()
    }

    /// Reads it.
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
