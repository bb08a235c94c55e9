//! Listeners: which one gets a connection, and whose messages each one holds.

use alloc::boxed::Box;
use alloc::vec::Vec;

use slab::Slab;

use crate::collections::{IndexList, ListNodes, Map, RunList, RunValue, map};
use crate::{ListenerId, ResponderIncarnation};

/// A message in a listener's hands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Held {
    pub(super) connection: usize,
    /// Tells the connection from a later one with the same index.
    pub(super) responder: ResponderIncarnation,
    pub(super) number: u64,
    pub(super) call: bool,
}

impl RunValue for Held {
    fn step(self, steps: u64) -> Self {
        Self { number: self.number + steps, ..self }
    }
}

/// A connection's choice of listener, which lapses when that one stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Binding {
    pub(super) listener: ListenerId,
    serial: u64,
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Listener {
    /// `None` once it has stopped.
    service: Option<Box<str>>,
    serial: u64,
    /// The unsettled messages, by delivery index.
    pub(super) held: RunList<Held>,
    pub(super) delivered: u64,
    /// Whether the host has no room for it.
    pub(super) blocked: bool,
    /// The connections that wait for room, in turn.
    waiting: IndexList,
}

#[derive(Clone)]
pub(super) struct Listeners {
    pub(super) table: Slab<Listener>,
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
            held: RunList::default(),
            delivered: 0,
            blocked: false,
            waiting: IndexList::default(),
        }));
        self.services.entry(service.into()).or_default().push(id);
        id
    }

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
        self.table.iter_mut().for_each(|(_, listener)| listener.held.shrink());
        self.table.shrink_to_fit();
        self.services.shrink_to_fit();
        self.waiting.shrink();
    }

    pub(super) fn serves(&self, service: &str) -> bool {
        self.services.contains_key(service)
    }

    pub(super) fn holds(&self, binding: Binding) -> bool {
        let listener = self.table.get(binding.listener.0);
        listener.is_some_and(|it| it.serial == binding.serial && it.service.is_some())
    }

    pub(super) fn bind(&mut self, service: &str) -> Option<Binding> {
        let listeners = self.services.get_mut(service)?;
        let listener = listeners[0];
        listeners.rotate_left(1);
        Some(Binding { listener, serial: self.table[listener.0].serial })
    }

    /// Queues a connection for room. One whose turn has brought it nothing keeps its place.
    pub(super) fn wait(&mut self, listener: ListenerId, connection: usize, keeps_place: bool) {
        let line = &mut self.table[listener.0].waiting;
        if keeps_place {
            self.waiting.push_front(line, connection);
        } else {
            self.waiting.push_back(line, connection);
        }
    }

    pub(super) fn next_waiting(&mut self, listener: ListenerId) -> Option<usize> {
        self.waiting.pop_front(&mut self.table[listener.0].waiting)
    }

    pub(super) fn stop_waiting(&mut self, binding: Binding, connection: usize) {
        if self.holds(binding) {
            self.waiting.remove(&mut self.table[binding.listener.0].waiting, connection);
        }
    }
}
