//! What each user has of the daemon, summed over its threads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use amo_status::Counter;

/// An amount in use. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Meter(Arc<AtomicUsize>);

/// One unit of a meter, which is given back when this is dropped.
pub(crate) struct Unit(Meter);

impl Meter {
    #[inline]
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// `None` if `limit` are taken.
    pub(crate) fn take(&self, limit: usize) -> Option<Unit> {
        let taken =
            self.0.fetch_update(Relaxed, Relaxed, |used| (used < limit).then_some(used + 1));
        taken.ok().map(|_| Unit(self.clone()))
    }
}

impl Drop for Unit {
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
    ClientDenied,
    ClientOverLimit,
    MessageDenied,
    MessageOverLimit,
    Reload,
    FailedReload,
}

impl Event {
    /// Each one's counter, and what that counts.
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
    pub fn count(&self, event: Event) {
        self.events[event as usize].fetch_add(1, Relaxed);
    }

    pub fn counters(&self) -> impl Iterator<Item = Counter> {
        let all = Event::NAMES.into_iter().zip(&self.events);
        all.map(|((name, about), count)| (name, about, count.load(Relaxed)))
    }
}

/// One user's part.
pub(crate) struct Account {
    pub clients: Meter,
    pub senders: Meter,
    /// Senders that have been named, and have had no message accepted.
    pub waiting: Meter,
    pub memory: Meter,
    node_memory: Meter,
}

impl Account {
    pub(crate) fn new(usage: &Usage) -> Self {
        let [clients, senders, waiting, memory] = Default::default();
        Self { clients, senders, waiting, memory, node_memory: usage.memory.clone() }
    }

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
