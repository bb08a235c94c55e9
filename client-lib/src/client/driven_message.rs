//! A message whose progress an event loop follows.

use std::convert::identity;
use std::time::{Duration, Instant};

use amo_ring::Reason;

use super::handle::EntryHandle;
use super::pending::Pending;
use super::queue::QueueKey;
use super::sender::Sender;
use super::table::SenderTable;
use crate::Outcome;
use crate::session::{Guard, Session};

/// How far a [`DrivenMessage`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// The message waits for room. If it is dropped now, it is never sent.
    Queued,
    /// The message has been written to the ring, and can no longer be withdrawn.
    Sent,
    /// The message has its outcome.
    Ended,
}

/// A message that is started without blocking, and whose progress a
/// [`Driver`](crate::driven::Driver) reports. It owns the message's pending entry, and its place in
/// the send queue. The tokio handles and the bindings build their own `Pending` on it.
#[derive(Debug)]
pub struct DrivenMessage {
    pending: Pending<Vec<u8>>,
    /// Its key in the send queue, if it had to wait there. It may have left since.
    queue_key: Option<QueueKey>,
}

impl DrivenMessage {
    /// Sends a message; or, if there is no room, queues it behind this sender's other messages.
    pub fn start(sender: &Sender, call: bool, message: &[u8]) -> Self {
        let (entry, queue_key) = sender.start_or_queue(call, message);
        Self::new(entry, queue_key)
    }

    /// Follows a message that has been sent in another way.
    pub fn from_pending<T>(pending: Pending<T>) -> Self {
        Self::new(pending.into_entry(), None)
    }

    fn new(entry: EntryHandle, queue_key: Option<QueueKey>) -> Self {
        Self { pending: Pending::new(entry, identity), queue_key }
    }

    /// Whether any of a sender's messages is queued.
    pub fn is_any_queued(sender: &Sender) -> bool {
        sender.has_queued()
    }

    /// The small number by which the driver reports it. Once its outcome is taken or it is dropped,
    /// another message may get the same. A message that was started in the child of a fork has none.
    pub fn key(&self) -> Option<usize> {
        self.pending.entry().key()
    }

    fn session(&self) -> &Session<SenderTable> {
        self.pending.entry().session()
    }

    fn lock(&self) -> Option<(Guard<'_, SenderTable>, usize)> {
        let key = self.key()?;
        Some((self.session().lock().ok()?, key))
    }

    fn is_queued(&self, table: &mut SenderTable) -> bool {
        self.queue_key.is_some_and(|key| table.queue().contains(key))
    }

    /// Returns its stage. Unless that is `Ended`, the driver reports its key at the next stage.
    pub fn watch(&self) -> Stage {
        let Some((mut state, key)) = self.lock() else { return Stage::Ended };
        if state.role.pending().is_complete(key) {
            return Stage::Ended;
        }
        state.role.pending().watch(key);
        if self.is_queued(&mut state.role) { Stage::Queued } else { Stage::Sent }
    }

    /// Blocks for at most `timeout`, until it has left the queue. Returns whether it has.
    pub fn wait_sent(&self, timeout: Duration) -> bool {
        let Some((mut state, key)) = self.queue_key.and_then(|_| self.lock()) else { return true };
        let until = Instant::now().checked_add(timeout);
        let until = until.into_iter().chain(state.role.pending().deadline(key)).min();
        self.session()
            .wait(state, until, |state| (!self.is_queued(&mut state.role)).then_some(()))
            .1
            .is_some()
    }

    /// As [`Pending::wait_timeout`], but a queued message's deadline is kept only roughly.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<Outcome<Vec<u8>>> {
        self.pending.wait_timeout(timeout)
    }

    /// Takes it out of the queue, to end `NotDelivered`, unless it has left already.
    pub fn withdraw(&mut self, reason: Reason) {
        if let Some(queue_key) = self.queue_key.take()
            && let Some((mut state, _)) = self.lock()
            && state.role.withdraw(queue_key, reason)
            && !state.role.queue().has_sender(queue_key.slot)
        {
            // A task may be waiting for this sender to have nothing queued.
            self.session().wake_event_loop(Duration::ZERO);
        }
    }
}

impl Drop for DrivenMessage {
    fn drop(&mut self) {
        self.withdraw(Reason::Dropped);
    }
}
