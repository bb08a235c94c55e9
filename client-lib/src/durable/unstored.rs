//! The messages of a stream that a dead daemon had not stored, which the next one must be sent.

use std::collections::VecDeque;

use amo_ring::durable::FromWriter;
use amo_ring::{NoRoom, RingPair};

struct Message {
    sequence: u64,
    call: bool,
    bytes: Vec<u8>,
}

/// Copies of those messages, in order. The outbox takes no new message while there are any.
#[derive(Default)]
pub(super) struct UnstoredMessages {
    queue: VecDeque<Message>,
    last_in_doubt: Option<u64>,
}

/// The message with this number is over the new daemon's size limit, and is known not to be stored.
pub(super) struct Oversized(pub(super) u64);

impl UnstoredMessages {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// The last message that a dead daemon may have stored. It is `None` once the next daemon has
    /// said how far the stream is stored.
    pub(super) fn last_in_doubt(&self) -> Option<u64> {
        self.last_in_doubt
    }

    pub(super) fn clear(&mut self) {
        self.queue.clear();
    }

    /// Copies out of a dead daemon's ring the messages after `stored`, up to `submitted`.
    pub(super) fn recover(&mut self, rings: &mut RingPair, stored: u64, submitted: u64) {
        let later = std::mem::take(&mut self.queue);
        for (record, bytes) in rings.unreleased() {
            if let FromWriter::Append { sequence, call } = record {
                // A number that comes again follows a refusal, which made the earlier ones void.
                self.queue.truncate(self.queue.partition_point(|it| it.sequence < sequence));
                self.queue.push_back(Message { sequence, call, bytes: bytes.into() });
            }
        }
        self.queue.extend(later);
        self.queue.retain(|it| (stored + 1..=submitted).contains(&it.sequence));
        self.last_in_doubt = Some(submitted);
    }

    /// A daemon has opened the stream, and has its messages up to `stored`.
    pub(super) fn on_opened(&mut self, stored: u64) {
        self.last_in_doubt = None;
        self.queue.retain(|it| it.sequence > stored);
    }

    /// Writes the messages to the new daemon, whose size limit may be lower than the last one's. It
    /// stops at a message over that limit, and reports it once it is known not to be stored.
    #[inline]
    pub(super) fn resend(&mut self, rings: &mut RingPair) -> Result<Option<Oversized>, NoRoom> {
        while let Some(&Message { sequence, call, ref bytes }) = self.queue.front() {
            if bytes.len() > rings.geometry().max_message as usize {
                return Ok(self.last_in_doubt.is_none().then_some(Oversized(sequence)));
            }
            rings.write(FromWriter::Append { sequence, call }, bytes)?;
            self.queue.pop_front();
        }
        Ok(None)
    }
}
