//! The channels to the daemon's `streams` thread: one for each open stream, and one more for each
//! listener. `docs/internals/rings.md` says how they are used.
//!
//! The daemon releases a record only once what it says is on disk. So what a dead daemon had not
//! released is all that a client must say again.

mod listening;
pub mod presence;
mod writing;

pub use listening::{FromListener, Origin, Settled, ToListener};
pub use writing::{FromWriter, Opened, Opening, Problem, ToWriter};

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

    fn survive<R: Record + PartialEq + Debug>(records: &[R]) {
        for &record in records {
            let words = crate::record::Words::unpack(record.encode().pack(0)).0;
            assert_eq!(R::decode(words), Some(record));
        }
    }

    #[test]
    fn every_record_reads_as_it_was_written() {
        let (stream, sequence, epoch) = (u64::MAX - 1, u64::MAX - 2, ToListener::EPOCHS - 1);
        survive(&[
            FromListener::Hello { listener: stream, epoch, redelivers: true },
            FromListener::Took { stream, sequence },
            FromListener::Holds { stream, sequence },
            FromListener::Ready,
            FromListener::Settle { stream, sequence, how: Settled::ReplyTooLarge },
        ]);
        survive(&[
            ToListener::Introduce { stream },
            ToListener::Message { stream, sequence, epoch, call: false, again: true },
            ToListener::Forget { stream },
        ]);
        survive(&[
            FromWriter::Open { stream, writer: 7 },
            FromWriter::Append { sequence, call: true },
            FromWriter::Want { through: sequence },
            FromWriter::Forget { through: sequence },
            FromWriter::Drop { stream },
        ]);
        survive(&[
            ToWriter::Opened { stream },
            ToWriter::Stored { through: sequence },
            ToWriter::Outcome { last: sequence, verdict: Verdict::Unknown(Reason::Dropped) },
            ToWriter::Refused { problem: Problem::Broken, last: sequence },
        ]);
    }

    #[test]
    fn every_payload_reads_as_it_was_written() {
        for source in [None, "[::1]:9".parse().ok()] {
            let origin = Origin { source, user: 5, name: "é".into() };
            assert_eq!(Origin::decode(&origin.encode()), Some(origin));
        }
        let opening = Opening { stored: 9, fetched: 4, name: "n", address: "" };
        assert_eq!(Opening::decode(&opening.encode()), Some(opening));
        let opened = Opened { stored: 9, forgotten: 4, address: "db/x" };
        assert_eq!(Opened::decode(&opened.encode()), Some(opened));
    }
}
