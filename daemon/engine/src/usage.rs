//! How many clients, senders and bytes the node and each user have, summed over the node's threads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use amo_status::Counter;

/// An amount in use. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Meter(Arc<AtomicUsize>);

/// One unit of a meter, which is given back when this is dropped.
pub(crate) struct Permit(Meter);

impl Meter {
    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Adds one to the meter, unless it has reached `limit`.
    pub(crate) fn acquire(&self, limit: usize) -> Option<Permit> {
        let acquired =
            self.0.fetch_update(Relaxed, Relaxed, |used| (used < limit).then_some(used + 1));
        acquired.ok().map(|_| Permit(self.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

/// The whole node's totals, apart from its shards' counters.
#[derive(Default)]
pub struct Usage {
    pub(crate) clients: Meter,
    pub(crate) memory: Meter,
    events: [AtomicU64; Event::NAMES.len()],
}

/// Something that is counted off the path of an accepted message.
#[derive(Clone, Copy)]
pub enum Event {
    /// A rule, or another user's service, forbade an attachment.
    ClientDenied,
    /// An attachment was refused at a limit or a quota.
    ClientOverLimit,
    /// A rule forbade a message.
    MessageDenied,
    /// A message was refused at a limit or a quota.
    MessageOverLimit,
    /// A reload was applied.
    Reload,
    /// A reload changed nothing, because a file was bad.
    FailedReload,
}

impl Event {
    /// Each event's counter: its name and its description.
    const NAMES: [(&str, &str); 6] = [
        ("clients_denied", "Attachments that a rule, or another user's service, forbade."),
        ("clients_over_limit", "Attachments refused at a limit or a quota."),
        ("messages_denied", "Messages that a rule forbade."),
        ("messages_over_limit", "Messages refused at a limit or a quota."),
        ("reloads", "Reloads that were applied."),
        ("reloads_failed", "Reloads that changed nothing, because a file was bad."),
    ];
}

impl Usage {
    /// Counts one event.
    pub fn count(&self, event: Event) {
        self.events[event as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn counters(&self) -> impl Iterator<Item = Counter> {
        let all = Event::NAMES.into_iter().zip(&self.events);
        all.map(|((name, about), count)| (name, about, count.load(Relaxed)))
    }
}

/// One user's meters. The user's grants and senders share it, on any thread.
pub(crate) struct Account {
    pub(crate) clients: Meter,
    pub(crate) senders: Meter,
    /// The senders that clients have opened, and that the endpoint does not know yet.
    pub(crate) declared_senders: Meter,
    pub(crate) memory: Meter,
    node_memory: Meter,
}

impl Account {
    pub(crate) fn new(usage: &Usage) -> Self {
        let [clients, senders, declared_senders, memory] = Default::default();
        Self { clients, senders, declared_senders, memory, node_memory: usage.memory.clone() }
    }

    /// Adds to the user's memory and to the node's.
    #[inline]
    pub(crate) fn charge(&self, bytes: usize) {
        if bytes > 0 {
            self.memory.0.fetch_add(bytes, Relaxed);
            self.node_memory.0.fetch_add(bytes, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn refund(&self, bytes: usize) {
        if bytes > 0 {
            self.memory.0.fetch_sub(bytes, Relaxed);
            self.node_memory.0.fetch_sub(bytes, Relaxed);
        }
    }
}
