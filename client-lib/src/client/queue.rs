//! Messages that wait for room on behalf of callers that may not block.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

/// Names a queued message. Keys sort by sender, and then in the order queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueueKey {
    pub(super) slot: usize,
    serial: u64,
}

pub(super) struct QueuedMessage {
    /// The key of its pending entry.
    pub(super) entry: usize,
    pub(super) call: bool,
    pub(super) deadline: Option<Instant>,
    pub(super) payload: Vec<u8>,
}

/// Copies of the messages that found no room. The `SenderTable` owns the queue, and writes from it
/// as room is made. Each message has a `DrivenMessage`, which takes it out when it is dropped, so
/// the caller's own futures bound the queue.
#[derive(Default)]
pub(super) struct SendQueue {
    messages: BTreeMap<QueueKey, QueuedMessage>,
    deadlines: BTreeSet<(Instant, QueueKey)>,
    next_serial: u64,
    /// The sender that gets the next room, or else the first after it.
    next_slot: usize,
}

impl SendQueue {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub(super) fn contains(&self, key: QueueKey) -> bool {
        self.messages.contains_key(&key)
    }

    /// The oldest message of the first sender, from `slot` on, that has any.
    fn first_from(&self, slot: usize) -> Option<(QueueKey, &QueuedMessage)> {
        self.messages
            .range(QueueKey { slot, serial: 0 }..)
            .next()
            .map(|(&key, message)| (key, message))
    }

    /// The oldest message of this sender.
    pub(super) fn first_of(&self, slot: usize) -> Option<(QueueKey, &QueuedMessage)> {
        self.first_from(slot).filter(|(key, _)| key.slot == slot)
    }

    pub(super) fn has_sender(&self, slot: usize) -> bool {
        self.first_of(slot).is_some()
    }

    pub(super) fn first_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// A message whose deadline has passed, if there is one.
    pub(super) fn first_late(&self) -> Option<QueueKey> {
        self.deadlines
            .first()
            .filter(|(deadline, _)| *deadline <= Instant::now())
            .map(|&(_, key)| key)
    }

    pub(super) fn push(&mut self, slot: usize, message: QueuedMessage) -> QueueKey {
        let key = QueueKey { slot, serial: self.next_serial };
        self.next_serial += 1;
        self.deadlines.extend(message.deadline.map(|deadline| (deadline, key)));
        self.messages.insert(key, message);
        key
    }

    pub(super) fn remove(&mut self, key: QueueKey) -> Option<QueuedMessage> {
        let message = self.messages.remove(&key)?;
        if let Some(deadline) = message.deadline {
            self.deadlines.remove(&(deadline, key));
        }
        Some(message)
    }

    /// The slots that have messages here, starting with the one whose turn it is.
    pub(super) fn round_robin(&self) -> VecDeque<usize> {
        let from = |slot| self.first_from(slot).map(|(key, _)| key.slot);
        let mut slots: VecDeque<_> =
            std::iter::successors(from(0), |&slot| from(slot + 1)).collect();
        slots.rotate_left(slots.partition_point(|&slot| slot < self.next_slot));
        slots
    }

    /// Passes the turn to the sender after this one.
    pub(super) fn end_turn(&mut self, slot: usize) {
        self.next_slot = slot + 1;
    }
}
