//! The requests and responses between the two ends of a stream, which travel as ordinary calls.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::StreamId;
use super::batch::EncodedRuns;
use super::codec::{Fields, Put};

/// The first byte of every request and response.
const VERSION: u8 = 1;

/// The most bytes that a request or a response adds to one message or reply.
pub const OVERHEAD: usize = 128;
/// The least `max_message` that leaves room for any `Open` or `Refused`.
pub const MIN_MESSAGE: usize = 1024;
const MAX_TEXT: usize = MIN_MESSAGE - OVERHEAD;

/// Where a stream comes from, and which service it leads to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Origin {
    /// Identifies the sender's machine and state directory, and survives a wipe of its store.
    pub(super) host: u64,
    /// The id of the sender's store.
    pub(super) store: u64,
    /// How many streams that store has dropped.
    pub(super) drops: u64,
    pub(super) user: u32,
    pub(super) name: String,
    pub(super) service: String,
}

impl Origin {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.numbers([self.host, self.store, self.drops, self.user.into()])
            .field(&self.name)
            .field(&self.service);
    }

    pub(super) fn decode(fields: &mut Fields<'_>) -> Option<Self> {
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
    /// until the sender has been given one, and `max_message` is the sender's.
    Open { round: u64, token: u64, settled: u64, max_message: u64, origin: Origin },
    /// The next messages, if any. The outcomes up to `confirmed` are stable at the sender.
    Carry { round: u64, confirmed: u64, term: u64, messages: EncodedRuns<'a> },
    /// The sender has dropped the stream.
    Close,
    /// The sender is shutting down, and wants responses to its calls now.
    Pause,
}

/// A message's number, and the *term* (the run of the sending daemon) that stored it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MessageId {
    pub(super) sequence: u64,
    pub(super) term: u64,
}

/// The receiver's view of a stream, which the sender checks against its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ReceiverStatus {
    /// Random, and lost if the receiver loses its record of the stream.
    pub(super) token: u64,
    /// The last message that the receiver has ever handed over to a listener.
    pub(super) max_handed: MessageId,
    /// The last outcome that the sender has confirmed.
    pub(super) confirmed: u64,
    pub(super) max_message: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Response<'a> {
    /// With `is_ready` there is a listener, or an outcome to fetch.
    Opened { status: ReceiverStatus, is_ready: bool },
    /// The next outcomes, if any. Without `is_ready` there is no listener, and the round is over.
    Outcomes { outcomes: EncodedRuns<'a>, is_ready: bool },
    /// The round is over, and the sender must open another.
    RoundOver,
    /// With `is_broken`, only an operator can help.
    Refused { is_broken: bool, why: &'a str },
}

impl<'a> Request<'a> {
    /// Encodes into `out`, replacing it. More messages may be appended to a `Carry`.
    pub(super) fn encode(&self, stream: StreamId, out: &mut Vec<u8>) {
        out.clear();
        out.numbers([VERSION.into(), stream]);
        match *self {
            Self::Open { round, token, settled, max_message, ref origin } => {
                origin.encode(out.numbers([0, round, token, settled, max_message]));
            }
            Self::Carry { round, confirmed, term, messages } => {
                out.numbers([1, round, confirmed, term, messages.first]).extend(messages.bytes);
            }
            Self::Close => out.push(2),
            Self::Pause => out.push(3),
        }
    }

    pub(super) fn decode(bytes: &'a [u8]) -> Result<(StreamId, Self), String> {
        let mut fields = strip_version(bytes)?;
        let mut read = || {
            let [stream, kind] = fields.numbers().filter(|it| (1..1 << 63).contains(&it[0]))?;
            let request = match kind {
                0 => {
                    let [round, token, settled, max_message] = fields.numbers()?;
                    let origin = Origin::decode(&mut fields)?;
                    Self::Open { round, token, settled, max_message, origin }
                }
                1 => {
                    let [round, confirmed, term, first] = fields.numbers()?;
                    Self::Carry {
                        round,
                        confirmed,
                        term,
                        messages: EncodedRuns { first, bytes: fields.rest() },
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

impl<'a> Response<'a> {
    /// More outcomes may be appended to an `Outcomes`.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::from([VERSION]);
        match *self {
            Self::Opened { status, is_ready } => {
                let ReceiverStatus { token, max_handed, confirmed, max_message } = status;
                out.numbers([
                    0,
                    is_ready.into(),
                    token,
                    max_handed.sequence,
                    max_handed.term,
                    confirmed,
                    max_message,
                ]);
            }
            Self::Outcomes { outcomes, is_ready } => {
                out.numbers([1, is_ready.into(), outcomes.first]).extend(outcomes.bytes);
            }
            Self::RoundOver => out.extend([2, 0]),
            Self::Refused { is_broken, why } => {
                let end = (0..=why.len().min(MAX_TEXT)).rfind(|&end| why.is_char_boundary(end));
                out.numbers([3, is_broken.into()]).field(&why[..end.unwrap_or(0)]);
            }
        }
        out
    }

    pub(super) fn decode(bytes: &'a [u8]) -> Result<Self, String> {
        let mut fields = strip_version(bytes)?;
        let mut read = || {
            let (kind, flag) = (fields.number()?, fields.number()? != 0);
            Some(match kind {
                0 => {
                    let [token, sequence, term, confirmed, max_message] = fields.numbers()?;
                    let max_handed = MessageId { sequence, term };
                    let status = ReceiverStatus { token, max_handed, confirmed, max_message };
                    Self::Opened { status, is_ready: flag }
                }
                1 => {
                    let outcomes = EncodedRuns { first: fields.number()?, bytes: fields.rest() };
                    Self::Outcomes { outcomes, is_ready: flag }
                }
                2 => Self::RoundOver,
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

fn strip_version(bytes: &[u8]) -> Result<Fields<'_>, String> {
    match bytes.split_first().ok_or_else(malformed)? {
        (&VERSION, rest) => Ok(Fields::new(rest)),
        (other, _) => Err(format!(
            "the daemons have stream versions {other} and {VERSION}; upgrade the older"
        )),
    }
}

pub(super) fn malformed() -> String {
    "the daemons do not understand each other".into()
}

/// The response of a node whose store cannot be used. With `is_broken`, it needs an operator.
pub fn unavailable(why: &str, is_broken: bool) -> Vec<u8> {
    Response::Refused { is_broken, why }.encode()
}
