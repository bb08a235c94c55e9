//! Notices, by which a responder says that it could not read a datagram. They are not
//! authenticated.

use super::cursor::{Reader, Writer};
use super::{Header, Kind, WireError};
use crate::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    /// The responder has no keys for this session.
    Lost { session: u32 },
    /// The two ends differ in their keys or their wire version.
    Mismatch(Reason),
}

impl Notice {
    /// The length of the whole datagram. A shorter datagram is never answered with a notice.
    pub(crate) const SIZE: usize = Header::SIZE + 5;

    pub(crate) fn parse(rest: &[u8]) -> Result<Self, WireError> {
        let mut reader = Reader(rest);
        match (Reason::from_code(reader.u8()?), reader.u32()?) {
            (Reason::PeerRestarted, session) => Ok(Self::Lost { session }),
            (
                reason @ (Reason::KeyMismatch
                | Reason::KeyRequired
                | Reason::PeerHasNoKey
                | Reason::VersionMismatch),
                _,
            ) => Ok(Self::Mismatch(reason)),
            _ => Err(WireError::Invalid("notice")),
        }
    }

    pub(crate) fn write(self, header: Header, out: &mut Writer<'_>) {
        let (reason, session) = match self {
            Self::Lost { session } => (Reason::PeerRestarted, session),
            Self::Mismatch(reason) => (reason, 0),
        };
        header.write(Kind::Notice, out);
        out.u8(reason as u8);
        out.u32(session);
    }
}
