//! What becomes of a client's messages when its daemon restarts.
//!
//! A message that the old daemon had not released, or gave back, was never handed over. It is
//! *carried* to the next daemon, in order and with its old number. Any other that has no outcome
//! ends with the reason `DaemonLost`.

use std::time::{Duration, Instant};

use amo_ring::{Reason, RingPair, Up, Verdict};

use super::SenderTable;
use crate::client::slot::MessageHeader;
use crate::session::DaemonConnection;

/// A copy of a message that the last daemon never took, or gave back.
pub(super) struct CarriedMessage {
    pub(super) slot: usize,
    pub(super) number: u64,
    pub(super) call: bool,
    pub(super) payload: Vec<u8>,
}

impl SenderTable {
    /// Reads a dead daemon's rings for the last time, and sorts the messages that have no outcome
    /// into those to carry and those to end.
    pub(super) fn recover(&mut self, rings: &mut RingPair) {
        self.read_input(rings);
        self.closing.extend(self.closed.drain(..).map(|closed| closed.slot));

        let earlier = std::mem::take(&mut self.carried);
        for (record, payload) in rings.unreleased() {
            if let Up::Send { slot, number, call, .. } = record {
                self.carried.push_back(CarriedMessage {
                    slot: slot as usize,
                    number,
                    call,
                    payload: payload.into(),
                });
            }
        }
        self.carried.extend(earlier);
        let mut first_untaken = vec![u64::MAX; self.slots.capacity()];
        self.carried.iter().rev().for_each(|carried| first_untaken[carried.slot] = carried.number);

        // The numbers that each sender was given back. Any gap in them has had its outcome.
        let mut given_back = vec![None; self.slots.capacity()];
        for message in std::mem::take(&mut self.given_back).into_iter().rev() {
            let numbers = given_back[message.slot].get_or_insert(0..message.number + 1);
            numbers.start = message.number;
            self.carried.push_front(message);
        }

        for (slot, sender) in &mut self.slots {
            let untaken = first_untaken[slot];
            let given_back = given_back[slot].take().unwrap_or(untaken..untaken);
            let in_doubt = Verdict::Unknown(Reason::DaemonLost);
            self.pending.resolve(sender.awaited(), 0..given_back.start, in_doubt, &[]);
            // The daemon ended before it could give these back, but had promised not to send them.
            let unsent = Verdict::NotDelivered(Reason::DaemonLost);
            self.pending.resolve(sender.awaited(), given_back.end..untaken, unsent, &[]);
            sender.detach(rings, slot);
        }
    }

    /// Writes the carried messages to the new daemon, and ends those that cannot be sent any more.
    #[cold]
    pub(super) fn write_carried(&mut self, connection: &mut DaemonConnection) {
        while let Some(&CarriedMessage { slot, number, call, ref payload }) = self.carried.front() {
            let key = self.slots[slot].awaited().key_of(number);
            let deadline = key.and_then(|key| self.pending.deadline(key));
            let timeout =
                deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let header = MessageHeader { slot, call, timeout, len: payload.len() };
            // A message that is no longer awaited has been ended by `expire`.
            let is_late = key.is_none() || timeout == Some(Duration::ZERO);
            let refusal = is_late.then_some(Reason::Deadline).or(self.refusal(connection, header));
            let sender = &mut self.slots[slot];
            if let Some(reason) = refusal {
                let verdict = Verdict::NotDelivered(reason);
                self.pending.resolve(sender.awaited(), number..number + 1, verdict, &[]);
            } else if let Some(rings) = connection.attachment_mut().map(|it| &mut it.channels[0])
                && sender.has_room(rings, header, self.geometry.send_buffer)
            {
                sender.write_numbered(rings, header, number, |buffer| {
                    buffer.copy_from_slice(payload)
                });
            } else {
                return;
            }
            self.carried.pop_front();
        }
    }

    /// Ends the overdue messages that wait for the next daemon, wherever they are in the queue.
    /// [`write_carried`](Self::write_carried) discards them when it reaches them.
    pub(super) fn expire_carried(&mut self) {
        let (now, verdict) = (Instant::now(), Verdict::NotDelivered(Reason::Deadline));
        for &CarriedMessage { slot, number, .. } in self.given_back.iter().chain(&self.carried) {
            let awaited = self.slots[slot].awaited();
            let deadline = awaited.key_of(number).and_then(|key| self.pending.deadline(key));
            if deadline.is_some_and(|deadline| deadline <= now) {
                self.pending.resolve(awaited, number..number + 1, verdict, &[]);
            }
        }
    }
}
