//! The channels to the daemon's `streams` thread: one for each open stream, and one more for each
//! listener. `docs/internals/rings.md` says how they are used.
//!
//! The daemon releases a record only once its effect is on disk. So a client must repeat to a new
//! daemon only the records that the old one had not released.

mod listening;
pub mod presence;
mod writing;

pub use listening::{FromListener, SettleKind, StreamOrigin, ToListener};
pub use writing::{FromWriter, OpenReply, OpenRequest, RefusalKind, ToWriter};

/// How much smaller than `max_message` a stream's messages and replies must be.
pub const OVERHEAD: usize = 128;

/// Tests a stream's name.
pub fn check_name(name: &str) -> Result<(), crate::AddressError> {
    crate::check_service(name).map_err(|_| crate::AddressError::StreamName)
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;

    use super::*;
    use crate::{Reason, Record, Verdict};

    fn assert_round_trip<R: Record + PartialEq + Debug>(records: &[R]) {
        for &record in records {
            let words = crate::record::Words::unpack(record.encode().pack(0)).0;
            assert_eq!(R::decode(words), Some(record));
        }
    }

    #[test]
    fn every_record_reads_as_it_was_written() {
        let (stream, sequence, epoch) = (u64::MAX - 1, u64::MAX - 2, ToListener::EPOCH_MODULUS - 1);
        assert_round_trip(&[
            FromListener::Hello { listener: stream, epoch, redelivers: true },
            FromListener::LastTaken { stream, sequence },
            FromListener::Unsettled { stream, sequence },
            FromListener::Ready,
            FromListener::Settle { stream, sequence, how: SettleKind::ReplyTooLarge },
        ]);
        assert_round_trip(&[
            ToListener::Introduce { stream },
            ToListener::Message { stream, sequence, epoch, call: false, redelivery: true },
            ToListener::Forget { stream },
        ]);
        assert_round_trip(&[
            FromWriter::Open { stream, writer: 7 },
            FromWriter::Append { sequence, call: true },
            FromWriter::Fetch { through: sequence },
            FromWriter::Forget { through: sequence },
            FromWriter::Drop { stream },
        ]);
        assert_round_trip(&[
            ToWriter::Opened { stream },
            ToWriter::Stored { through: sequence },
            ToWriter::Outcome { last: sequence, verdict: Verdict::Unknown(Reason::Dropped) },
            ToWriter::Refused { problem: RefusalKind::Broken, last: sequence },
        ]);
    }

    #[test]
    fn every_payload_reads_as_it_was_written() {
        for source in [None, "[::1]:9".parse().ok()] {
            let origin = StreamOrigin { source, user: 5, name: "é".into() };
            assert_eq!(StreamOrigin::decode(&origin.encode()), Some(origin));
        }
        let opening = OpenRequest { stored: 9, fetched: 4, name: "n", address: "" };
        assert_eq!(OpenRequest::decode(&opening.encode()), Some(opening));
        let opened = OpenReply { stored: 9, forgotten: 4, address: "db/x" };
        assert_eq!(OpenReply::decode(&opened.encode()), Some(opened));
    }
}
