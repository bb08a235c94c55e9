//! Listeners: which one gets a connection, and whose messages each one holds.

use alloc::boxed::Box;
use alloc::vec::Vec;

use slab::Slab;

use crate::collections::{IndexList, ListNodes, Map, RunList, RunValue, map};
use crate::{ListenerId, ResponderIncarnation};

/// A message that a listener has been handed, and has not settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct UnsettledDelivery {
    pub(super) connection: usize,
    /// Tells the connection from a later one with the same index.
    pub(super) responder: ResponderIncarnation,
    pub(super) number: u64,
    pub(super) call: bool,
}

impl RunValue for UnsettledDelivery {
    fn step(self, steps: u64) -> Self {
        Self { number: self.number + steps, ..self }
    }
}

/// A connection's choice of listener, which lapses when that listener stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Binding {
    pub(super) listener: ListenerId,
    /// Tells the listener from a later one with the same id.
    serial: u64,
}

#[derive(Clone, Debug, Hash)]
struct Listener {
    /// `None` once the listener has stopped.
    service: Option<Box<str>>,
    serial: u64,
    /// The unsettled messages, by delivery index.
    unsettled: RunList<UnsettledDelivery>,
    /// How many messages the listener has been handed.
    delivered: u64,
    /// Whether the host has no room for the listener's next message.
    blocked: bool,
    /// The connections that wait for room, in turn.
    waiting: IndexList,
}

/// A shard's listeners, with the messages that each has yet to settle. The responder owns it, and
/// lends it to a connection that hands messages over.
#[derive(Clone)]
pub(super) struct Listeners {
    table: Slab<Listener>,
    /// Each service's listeners. The first takes the next connection.
    services: Map<Box<str>, Vec<ListenerId>>,
    waiting: ListNodes,
    serial: u64,
}

impl Listeners {
    pub(super) fn new(seed: u64) -> Self {
        Self { table: Slab::new(), services: map(seed), waiting: ListNodes::default(), serial: 0 }
    }

    pub(super) fn add(&mut self, service: &str) -> ListenerId {
        self.serial += 1;
        let id = ListenerId(self.table.insert(Listener {
            service: Some(service.into()),
            serial: self.serial,
            unsettled: RunList::default(),
            delivered: 0,
            blocked: false,
            waiting: IndexList::default(),
        }));
        self.services.entry(service.into()).or_default().push(id);
        id
    }

    /// Gives a listener no more connections or messages.
    pub(super) fn stop(&mut self, id: ListenerId) {
        let Some(service) = self.table[id.0].service.take() else { return };
        if let Some(listeners) = self.services.get_mut(&service) {
            listeners.retain(|&listener| listener != id);
            if listeners.is_empty() {
                self.services.remove(&service);
            }
        }
    }

    pub(super) fn shrink(&mut self) {
        self.table.iter_mut().for_each(|(_, listener)| listener.unsettled.shrink());
        self.table.shrink_to_fit();
        self.services.shrink_to_fit();
        self.waiting.shrink();
    }

    pub(super) fn serves(&self, service: &str) -> bool {
        self.services.contains_key(service)
    }

    /// Whether a binding's listener is still taking messages.
    pub(super) fn is_bound(&self, binding: Binding) -> bool {
        let listener = self.table.get(binding.listener.0);
        listener.is_some_and(|it| it.serial == binding.serial && it.service.is_some())
    }

    /// Picks the service's next listener in turn, if it has any.
    pub(super) fn bind(&mut self, service: &str) -> Option<Binding> {
        let listeners = self.services.get_mut(service)?;
        let listener = listeners[0];
        listeners.rotate_left(1);
        Some(Binding { listener, serial: self.table[listener.0].serial })
    }

    pub(super) fn remove(&mut self, id: ListenerId) {
        self.table.remove(id.0);
    }

    pub(super) fn has_unsettled(&self, id: ListenerId) -> bool {
        !self.table[id.0].unsettled.is_empty()
    }

    /// A listener's unsettled messages, by delivery index.
    #[inline]
    pub(super) fn unsettled_mut(&mut self, id: ListenerId) -> &mut RunList<UnsettledDelivery> {
        &mut self.table[id.0].unsettled
    }

    /// Records that a listener has been handed `count` messages, starting with `first`.
    #[inline]
    pub(super) fn record_deliveries(
        &mut self,
        id: ListenerId,
        first: UnsettledDelivery,
        count: u64,
    ) {
        let listener = &mut self.table[id.0];
        listener.unsettled.push(listener.delivered..listener.delivered + count, first);
        listener.delivered += count;
    }

    /// Whether the host has no room for a listener's next message.
    #[inline]
    pub(super) fn is_blocked(&self, id: ListenerId) -> bool {
        self.table[id.0].blocked
    }

    pub(super) fn unblock(&mut self, id: ListenerId) {
        self.table[id.0].blocked = false;
    }

    /// Marks a listener as blocked, and queues a connection for its room. A connection whose turn
    /// had come, but which could deliver nothing, keeps its place at the front.
    pub(super) fn block(&mut self, id: ListenerId, connection: usize, has_delivered: bool) {
        let listener = &mut self.table[id.0];
        let had_turn = !core::mem::replace(&mut listener.blocked, true);
        let (queue, keeps_place) = (&mut listener.waiting, had_turn && !has_delivered);
        if keeps_place {
            self.waiting.push_front(queue, connection);
        } else {
            self.waiting.push_back(queue, connection);
        }
    }

    pub(super) fn next_waiting(&mut self, listener: ListenerId) -> Option<usize> {
        self.waiting.pop_front(&mut self.table[listener.0].waiting)
    }

    pub(super) fn stop_waiting(&mut self, binding: Binding, connection: usize) {
        if self.is_bound(binding) {
            self.waiting.remove(&mut self.table[binding.listener.0].waiting, connection);
        }
    }

    #[cfg(feature = "inspect")]
    pub(super) fn fingerprint(&self, state: &mut impl core::hash::Hasher) {
        use core::hash::Hash;
        self.table.len().hash(state);
        self.table.iter().for_each(|listener| listener.hash(state));
    }
}
