//! The outbox's side of its channel: the records that it reads and writes at each pump.

use std::sync::Arc;

use amo_ring::durable::{FromWriter, OpenReply, OpenRequest, RefusalKind, ToWriter};
use amo_ring::{NoRoom, RingPair};

use super::{Outbox, SentCursors};
use crate::durable::refusals::Refusal;
use crate::durable::unstored::Oversized;
use crate::session::{Attachment, DaemonConnection, Role};

impl Role for Outbox {
    #[inline]
    fn pump(&mut self, connection: &mut DaemonConnection) -> bool {
        let Some(attachment) = connection.attachment_mut() else { return false };
        let (rings, was_handed_over) = (&mut attachment.channels[0], self.is_handed_over());
        let limit = rings.geometry().max_message as usize;
        self.max_message = limit.saturating_sub(amo_ring::durable::OVERHEAD);
        let changed = rings.take_notification() | self.read_records(rings);
        if self.outcomes.discarded() < self.forgotten {
            self.discard_forgotten();
        }
        // What finds no room is written by the pump that follows the notification.
        let _ = self.write_records(rings);
        attachment.flush();
        changed || !was_handed_over && self.is_handed_over()
    }

    fn detach(&mut self, mut attachment: Attachment) {
        let rings = &mut attachment.channels[0];
        self.read_records(rings);
        self.unstored.recover(rings, self.stored, self.submitted);
        self.sent = None;
    }

    fn is_flushed(&self, _: &mut DaemonConnection) -> bool {
        self.is_handed_over()
    }
}

impl Outbox {
    /// Returns whether there were any.
    fn read_records(&mut self, rings: &mut RingPair) -> bool {
        let mut any = false;
        while let Ok(Some(frame)) = rings.peek() {
            self.handle_record(frame.record, rings.payload(&frame));
            rings.consume(&frame);
            rings.release();
            any = true;
        }
        any
    }

    fn handle_record(&mut self, record: ToWriter, payload: &[u8]) {
        match record {
            ToWriter::Opened { stream } => {
                if let Some(opened) = OpenReply::decode(payload) {
                    (self.address, self.stored) = (opened.address.into(), opened.stored);
                    self.forget(opened.forgotten);
                    self.outcomes.discard(opened.forgotten);
                }
                if !self.is_opened {
                    (self.submitted, self.next) = (self.stored, self.stored + 1);
                }
                (self.stream, self.is_opened) = (stream, true);
                self.unstored.on_opened(self.stored);
            }
            ToWriter::Stored { through } => {
                self.stored = through;
                self.refusals.on_stored(through);
            }
            ToWriter::Outcome { last, verdict } => self.outcomes.push(last, verdict, payload),
            ToWriter::Refused { problem, last } => self.refuse(Refusal {
                kind: problem,
                text: String::from_utf8_lossy(payload).into(),
                last_kept: self.stored,
                last_in_doubt: self.unstored.last_in_doubt().unwrap_or(0),
                last_outcome: last,
            }),
        }
    }

    /// Makes void every message after the refusal's `last_kept`.
    fn refuse(&mut self, refusal: Refusal) {
        let refusal = Arc::new(refusal);
        self.submitted = refusal.last_kept;
        self.unstored.clear();
        self.waits.refuse(&refusal);
        self.refusals.refuse(&refusal);
    }

    /// Writes what the present daemon has not been sent: the `Open`, the messages that the last
    /// daemon had not stored, and how far to fetch and to forget.
    fn write_records(&mut self, rings: &mut RingPair) -> Result<(), NoRoom> {
        if self.sent.is_none() {
            self.write_first_record(rings)?;
            self.sent = Some(SentCursors::default());
        }
        if let Some(Oversized(sequence)) = self.unstored.resend(rings)? {
            self.refuse(Refusal {
                kind: RefusalKind::Invalid,
                text: format!("message {sequence} is now over the daemon's max_message"),
                last_kept: sequence - 1,
                last_in_doubt: 0,
                last_outcome: sequence - 1,
            });
        }
        let (sent, discarded) = (self.sent.get_or_insert_default(), self.outcomes.discarded());
        if sent.fetch_through < self.fetch_through {
            rings.write(FromWriter::Fetch { through: self.fetch_through }, &[])?;
            sent.fetch_through = self.fetch_through;
        }
        if sent.discarded < discarded {
            rings.write(FromWriter::Forget { through: discarded }, &[])?;
            sent.discarded = discarded;
        }
        Ok(())
    }

    fn write_first_record(&self, rings: &mut RingPair) -> Result<(), NoRoom> {
        let Self { stream, writer, stored, ref name, ref address, .. } = *self;
        let request = OpenRequest { stored, fetched: self.outcomes.fetched(), name, address };
        match writer {
            0 => rings.write(FromWriter::Drop { stream }, name.as_bytes()),
            _ => rings.write(FromWriter::Open { stream, writer }, &request.encode()),
        }
    }
}
