//! The records in the two rings. Each is three words, then its payload.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use crate::{Reason, Verdict};

/// A header's fields, before its kind gives them a meaning.
#[derive(Clone, Copy)]
pub struct Words {
    pub(crate) kind: u8,
    /// Only the low 24 bits are kept.
    pub(crate) small: u32,
    pub(crate) first: u64,
    pub(crate) second: u64,
}

impl Words {
    #[inline]
    pub(crate) fn pack(self, len: usize) -> [u64; 3] {
        [
            len as u64 | u64::from(self.kind) << 32 | u64::from(self.small) << 40,
            self.first,
            self.second,
        ]
    }

    #[inline]
    pub(crate) fn unpack([head, first, second]: [u64; 3]) -> (Self, usize) {
        (
            Self { kind: (head >> 32) as u8, small: (head >> 40) as u32, first, second },
            head as u32 as usize,
        )
    }
}

/// [`Up`], [`Down`], or one of the [durable](crate::durable) kinds.
pub trait Record: Copy {
    #[doc(hidden)]
    fn encode(self) -> Words;
    #[doc(hidden)]
    fn decode(words: Words) -> Option<Self>;
}

/// A header that has been encoded once can be written for many records.
impl Record for Words {
    #[inline(always)]
    fn encode(self) -> Words {
        self
    }

    fn decode(words: Words) -> Option<Self> {
        Some(words)
    }
}

/// From a client to the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum Up {
    /// Opens a sender in a free slot. The payload is its address, after the 32 bytes of its
    /// identity if it is `returning` from an earlier daemon. Only a sender that `takes_back`
    /// is ever sent [`Down::GiveBack`].
    Open { slot: u32, returning: bool, takes_back: bool },
    /// A message, which is the payload. A sender's numbers only rise.
    Send { slot: u32, number: u64, call: bool, timeout: Option<Duration> },
    /// Closes a sender, whose outcomes are no longer wanted. Its slot is free once the daemon has
    /// released this record.
    Close { slot: u32 },
    /// Settles `count` deliveries, which a channel counts from zero, as done.
    Ack { first: u64, count: u64 },
    /// Settles a delivery as done, with the payload as its reply.
    Reply { index: u64 },
    /// Settles a delivery as not done, for this reason.
    Abandon { index: u64, reason: Reason },
}

/// From the daemon to a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum Down {
    /// The outcome of `count` messages, fewer than 2^48. The payload is the reply to a call.
    Outcome { slot: u32, first: u64, count: u64, verdict: Verdict },
    /// A delivery, which is the payload. It comes from the daemon at `from`; or, if that is `None`,
    /// from `user` on this host. Otherwise `user` is zero.
    Message { from: Option<SocketAddr>, user: u32, call: bool },
    /// A message, with its payload, that a daemon which is shutting down leaves for the next
    /// daemon. A sender's messages come back oldest first. The first promises that neither it nor
    /// any later message of that sender has been handed over, or will be by this daemon.
    GiveBack { slot: u32, number: u64, call: bool },
}

impl Record for Up {
    #[inline(always)]
    fn encode(self) -> Words {
        let (kind, small, first, second) = match self {
            Self::Open { slot, returning, takes_back } => {
                (1, slot, returning.into(), takes_back.into())
            }
            Self::Send { slot, number, call, timeout } => {
                let nanos = timeout.and_then(|timeout| timeout.as_nanos().try_into().ok());
                (2 + u8::from(call), slot, number, nanos.unwrap_or(u64::MAX))
            }
            Self::Close { slot } => (4, slot, 0, 0),
            Self::Ack { first, count } => (5, 0, first, count),
            Self::Reply { index } => (6, 0, index, 0),
            Self::Abandon { index, reason } => (7, reason as u32, index, 0),
        };
        Words { kind, small, first, second }
    }

    #[inline(always)]
    fn decode(Words { kind, small, first, second }: Words) -> Option<Self> {
        Some(match kind {
            1 => Self::Open { slot: small, returning: first != 0, takes_back: second & 1 != 0 },
            2 | 3 => {
                let timeout = (second != u64::MAX).then(|| Duration::from_nanos(second));
                Self::Send { slot: small, number: first, call: kind == 3, timeout }
            }
            4 => Self::Close { slot: small },
            5 => Self::Ack { first, count: second },
            6 => Self::Reply { index: first },
            7 => Self::Abandon { index: first, reason: Reason::from_code(small as u8) },
            _ => return None,
        })
    }
}

impl Record for Down {
    #[inline(always)]
    fn encode(self) -> Words {
        match self {
            Self::Outcome { slot, first, count, verdict } => Words {
                kind: 16,
                small: slot,
                first,
                second: count << 16 | u64::from(verdict.code()),
            },
            Self::GiveBack { slot, number, call } => {
                Words { kind: 19 + u8::from(call), small: slot, first: number, second: 0 }
            }
            Self::Message { from, user, call } => {
                let ip = from.map_or(user.into(), |from| match from.ip() {
                    IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
                    IpAddr::V6(ip) => ip.to_bits(),
                });
                let small = from.map_or(0, |from| 1 << 16 | u32::from(from.port()));
                Words {
                    kind: 17 + u8::from(call),
                    small,
                    first: ip as u64,
                    second: (ip >> 64) as u64,
                }
            }
        }
    }

    #[inline(always)]
    fn decode(Words { kind, small, first, second }: Words) -> Option<Self> {
        Some(match kind {
            16 => {
                let verdict = Verdict::from_code(second as u16);
                Self::Outcome { slot: small, first, count: second >> 16, verdict }
            }
            17 | 18 => {
                let ip = Ipv6Addr::from_bits(u128::from(second) << 64 | u128::from(first));
                let from =
                    (small >> 16 != 0).then(|| SocketAddr::new(ip.to_canonical(), small as u16));
                let user = if from.is_none() { first as u32 } else { 0 };
                Self::Message { from, user, call: kind == 18 }
            }
            19 | 20 => Self::GiveBack { slot: small, number: first, call: kind == 20 },
            _ => return None,
        })
    }
}
