//! How messages leave the send queue: written as room is made, or withdrawn.

use std::time::Instant;

use amo_ring::Reason;

use super::SenderTable;
use crate::client::entries::MessageRef;
use crate::client::queue::{QueueKey, QueuedMessage};
use crate::client::slot::MessageHeader;
use crate::session::DaemonConnection;

impl SenderTable {
    /// Ends a message `NotDelivered` if it is still queued. Returns whether it was.
    pub(in crate::client) fn withdraw(&mut self, key: QueueKey, reason: Reason) -> bool {
        let Some(QueuedMessage { entry, .. }) = self.queue.remove(key) else { return false };
        self.pending.refuse(MessageRef { key: entry, index: 0 }, reason);
        true
    }

    /// Ends the queued messages whose deadlines have passed. Returns whether there were any.
    pub(super) fn withdraw_late(&mut self) -> bool {
        let mut any = false;
        while let Some(key) = self.queue.first_late() {
            any |= self.withdraw(key, Reason::Deadline);
        }
        any
    }

    /// Writes the queued messages that fit, one of each sender in turn. Returns whether any has
    /// left the queue. `has_input` says whether this pump has made any other progress.
    #[cold]
    pub(super) fn write_queued(
        &mut self,
        connection: &mut DaemonConnection,
        has_input: bool,
    ) -> bool {
        let mut any = self.withdraw_late();
        let generation =
            (connection.is_attached() && self.is_handed_over()).then_some(connection.generation());
        let blocked_in = std::mem::replace(&mut self.queue_blocked_in, generation);
        if generation.is_some() && blocked_in == generation && !has_input {
            return any;
        }
        let mut slots = self.queue.round_robin();
        while let Some(slot) = slots.pop_front() {
            if self.write_first_queued(connection, slot) {
                any = true;
                self.queue.end_turn(slot);
                slots.push_back(slot);
            }
        }
        any
    }

    /// Writes or refuses a sender's oldest queued message. Returns whether it has left the queue.
    fn write_first_queued(&mut self, connection: &mut DaemonConnection, slot: usize) -> bool {
        let Some((key, next)) = self.queue.first_of(slot) else { return false };
        let timeout = next.deadline.map(|it| it.saturating_duration_since(Instant::now()));
        let header = MessageHeader { slot, call: next.call, timeout, len: next.payload.len() };
        if let Some(reason) = self.refusal(connection, header) {
            return self.withdraw(key, reason);
        }
        if !self.has_room(connection, header) {
            return false;
        }
        let QueuedMessage { entry, payload, .. } =
            self.queue.remove(key).expect("it was just seen");
        let message = MessageRef { key: entry, index: 0 };
        self.write(connection, header, message, |buffer| buffer.copy_from_slice(&payload));
        self.pending.mark_ready(entry);
        true
    }
}
