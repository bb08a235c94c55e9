//! What the two ends of a stream say to each other, as calls and their replies.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::StreamId;
use super::codec::{Fields, Put};
use super::lot::Runs;

/// The first byte of a request, and of an answer.
const VERSION: u8 = 1;

/// The most that a request or an answer adds to one message or reply.
pub const OVERHEAD: usize = 128;
/// The least `max_message` that leaves room for any `Open` or `Refused`.
pub const MIN_MESSAGE: usize = 1024;
const MAX_TEXT: usize = MIN_MESSAGE - OVERHEAD;

/// Where a stream comes from, and where it leads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Origin {
    pub(super) host: u64,
    pub(super) store: u64,
    pub(super) drops: u64,
    pub(super) user: u32,
    pub(super) name: String,
    pub(super) service: String,
}

impl Origin {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.numbers([self.host, self.store, self.drops, self.user.into()])
            .field(&self.name)
            .field(&self.service);
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let [host, store, drops, user] = fields.numbers()?;
        let is_name = |text: &&str| (1..=crate::wire::MAX_SERVICE).contains(&text.len());
        let (name, service) = (fields.text().filter(is_name)?, fields.text().filter(is_name)?);
        Some(Self {
            host,
            store,
            drops,
            user: user.try_into().ok()?,
            name: name.into(),
            service: service.into(),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Request<'a> {
    /// Starts a *round*: messages follow from `settled` + 1, and so do outcomes. `token` is zero
    /// until the sender has been given one, and `limit` is its `max_message`.
    Open { round: u64, token: u64, settled: u64, limit: u64, origin: Origin },
    /// The next messages, if any. The outcomes up to `confirmed` are stable at the sender.
    Carry { round: u64, confirmed: u64, term: u64, messages: Runs<'a> },
    /// The sender has dropped the stream.
    Close,
    /// The sender is stopping, and wants its calls answered now.
    Pause,
}

/// How the receiver stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Standing {
    /// Random, and lost with its record of the stream.
    pub(super) token: u64,
    /// The last message that it has ever handed over, and that one's term.
    pub(super) tip: (u64, u64),
    pub(super) confirmed: u64,
    pub(super) limit: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Answer<'a> {
    /// With `is_ready` there is a listener, or an outcome to fetch.
    Opened { standing: Standing, is_ready: bool },
    /// The next outcomes, if any. Without `is_ready` there is no listener, and the round is over.
    Outcomes { outcomes: Runs<'a>, is_ready: bool },
    /// The round is over.
    Again,
    /// With `is_broken`, only an operator can help.
    Refused { is_broken: bool, why: &'a str },
}

impl<'a> Request<'a> {
    /// Replaces `out`. More messages may be put after a `Carry`.
    pub(super) fn encode(&self, stream: StreamId, out: &mut Vec<u8>) {
        out.clear();
        out.numbers([VERSION.into(), stream]);
        match *self {
            Self::Open { round, token, settled, limit, ref origin } => {
                origin.put(out.numbers([0, round, token, settled, limit]));
            }
            Self::Carry { round, confirmed, term, messages } => {
                out.numbers([1, round, confirmed, term, messages.first]).extend(messages.bytes);
            }
            Self::Close => out.push(2),
            Self::Pause => out.push(3),
        }
    }

    pub(super) fn decode(bytes: &'a [u8]) -> Result<(StreamId, Self), String> {
        let mut fields = versioned(bytes)?;
        let mut read = || {
            let [stream, kind] = fields.numbers().filter(|it| (1..1 << 63).contains(&it[0]))?;
            let request = match kind {
                0 => {
                    let [round, token, settled, limit] = fields.numbers()?;
                    let origin = Origin::read(&mut fields)?;
                    Self::Open { round, token, settled, limit, origin }
                }
                1 => {
                    let [round, confirmed, term, first] = fields.numbers()?;
                    Self::Carry {
                        round,
                        confirmed,
                        term,
                        messages: Runs { first, bytes: fields.0 },
                    }
                }
                2 => Self::Close,
                3 => Self::Pause,
                _ => return None,
            };
            Some((stream, request))
        };
        read().ok_or_else(malformed)
    }
}

impl<'a> Answer<'a> {
    /// More outcomes may be put after an `Outcomes`.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::from([VERSION]);
        match *self {
            Self::Opened { standing: Standing { token, tip, confirmed, limit }, is_ready } => {
                out.numbers([0, is_ready.into(), token, tip.0, tip.1, confirmed, limit]);
            }
            Self::Outcomes { outcomes, is_ready } => {
                out.numbers([1, is_ready.into(), outcomes.first]).extend(outcomes.bytes);
            }
            Self::Again => out.extend([2, 0]),
            Self::Refused { is_broken, why } => {
                let end = (0..=why.len().min(MAX_TEXT)).rfind(|&end| why.is_char_boundary(end));
                out.numbers([3, is_broken.into()]).field(&why[..end.unwrap_or(0)]);
            }
        }
        out
    }

    pub(super) fn decode(bytes: &'a [u8]) -> Result<Self, String> {
        let mut fields = versioned(bytes)?;
        let mut read = || {
            let (kind, flag) = (fields.number()?, fields.number()? != 0);
            Some(match kind {
                0 => {
                    let [token, tip, term, confirmed, limit] = fields.numbers()?;
                    let standing = Standing { token, tip: (tip, term), confirmed, limit };
                    Self::Opened { standing, is_ready: flag }
                }
                1 => {
                    let outcomes = Runs { first: fields.number()?, bytes: fields.0 };
                    Self::Outcomes { outcomes, is_ready: flag }
                }
                2 => Self::Again,
                3 => Self::Refused {
                    is_broken: flag,
                    why: fields.text().filter(|it| it.len() <= MAX_TEXT)?,
                },
                _ => return None,
            })
        };
        read().ok_or_else(malformed)
    }
}

fn versioned(bytes: &[u8]) -> Result<Fields<'_>, String> {
    match bytes.split_first().ok_or_else(malformed)? {
        (&VERSION, rest) => Ok(Fields(rest)),
        (other, _) => Err(format!(
            "the daemons have stream versions {other} and {VERSION}; upgrade the older"
        )),
    }
}

pub(super) fn malformed() -> String {
    "the daemons do not understand each other".into()
}

/// The answer of a host whose store cannot be used. With `is_broken`, it needs an operator.
pub fn unavailable(why: &str, is_broken: bool) -> Vec<u8> {
    Answer::Refused { is_broken, why }.encode()
}
