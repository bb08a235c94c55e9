//! Listeners: which one has each stream, and what each is known to have taken.
//!
//! A listener outlives its daemon, and its *greeting* tells the next one what it has been shown.
//! Until it has greeted or ended, the streams of which it may have messages wait for it.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;

use super::Inbox;
use super::head::Holder;
use super::reception::Inflow;
use crate::Verdict;
use crate::collections::{RunList, RunValue};
use crate::durable::flaw::flawed;
use crate::durable::lot::Run;
use crate::durable::store::Disk;
use crate::durable::{Context, StreamId};

/// A message that has been written to a listener's ring.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Offer {
    /// Zero if the offer is void.
    stream: StreamId,
    sequence: u64,
}

impl RunValue for Offer {
    fn step(self, steps: u64) -> Self {
        Self { sequence: self.sequence.wrapping_add(steps), ..self }
    }
}

/// One attachment of a listener.
#[derive(Default)]
pub(super) struct Listener {
    service: String,
    holder: Option<Holder>,
    /// Whether it has greeted, and whether it will take no more.
    pub(super) is_ready: bool,
    is_stopped: bool,
    /// Its streams, and those of them that wait for room in its ring.
    pub(super) streams: BTreeSet<StreamId>,
    pub(super) blocked: BTreeSet<StreamId>,
    /// The offers that the listener has not taken, by their index among all its offers.
    offers: RunList<Offer>,
    /// How many offers the listener has taken.
    taken: u64,
}

impl Listener {
    #[inline]
    pub(super) fn note(&mut self, stream: StreamId, sequence: u64) {
        let index = self.offers.back().map_or(self.taken, |last| last.numbers.end);
        self.offers.push(index..index + 1, Offer { stream, sequence });
    }

    fn has(&self, flow: &Inflow) -> bool {
        let head = &flow.position.head;
        self.holder.is_some() && head.holder == self.holder && head.origin.service == self.service
    }
}

/// The listener that has a stream, or else the one with fewest that could be given it.
pub(super) fn choose(listeners: &BTreeMap<u64, Listener>, flow: &Inflow) -> Option<u64> {
    if flow.listener.is_some() || flow.absent_holder().is_some() {
        return flow.listener;
    }
    let serves =
        |(_, it): &(_, &Listener)| it.is_ready && it.service == flow.position.head.origin.service;
    listeners.iter().filter(serves).min_by_key(|(_, it)| it.streams.len()).map(|(&key, _)| key)
}

/// Gives a listener to a stream that needs one. Returns whether it has.
pub(super) fn bind<D: Disk>(
    listeners: &mut BTreeMap<u64, Listener>,
    cx: &mut Context<D>,
    flow: &mut Inflow,
) -> bool {
    if flow.listener.is_none()
        && flow.has_work()
        && let Some(key) = choose(listeners, flow)
        && let Some(Listener { holder: Some(holder), streams, .. }) = listeners.get_mut(&key)
    {
        flow.held.clear();
        flow.attach(cx, key, *holder);
        return streams.insert(flow.position.id);
    }
    false
}

impl Inbox {
    /// A listener has attached. `key` names the attachment, and is never used again.
    pub fn attach(&mut self, key: u64, service: &str) {
        self.listeners.insert(key, Listener { service: service.into(), ..Listener::default() });
    }

    /// Its cursor: how many offers it has taken from its ring, which has room for more.
    pub fn taken(&mut self, key: u64, total: u64) {
        let Some(listener) = self.listeners.get_mut(&key) else { return };
        self.active.append(&mut listener.blocked);
        while let Some(run) = listener.offers.take_first_in(&(0..total)) {
            listener.taken = run.numbers.end;
            let Offer { stream, sequence: last } = run.value.step(run.len() - 1);
            if let Some(flow) = self.flows.get_mut(&stream).filter(|it| it.listener == Some(key)) {
                flow.took = flow.took.max(last);
                self.active.insert(stream);
            }
        }
    }

    /// Starts a greeting. It will show none of the offers that it has not taken. The host must have
    /// given its cursor, and all that it wrote to any earlier attachment.
    pub fn hello(&mut self, key: u64, holder: Holder) {
        let is_old = |(old, it): &(&u64, &Listener)| **old != key && it.holder == Some(holder);
        while let Some((&old, _)) = self.listeners.iter().filter(is_old).find(|it| !it.1.is_stopped)
        {
            self.stop(old, u64::MAX);
        }
        let Some(listener) = self.listeners.get_mut(&key) else { return };
        if *listener.holder.get_or_insert(holder) == holder && !listener.is_stopped {
            listener.is_ready = false;
            listener.offers.values_mut().for_each(|offer| offer.stream = 0);
            self.flows
                .values_mut()
                .filter(|flow| listener.has(flow))
                .for_each(|flow| flow.held.clear());
        }
    }

    fn own(&mut self, key: u64, stream: StreamId) -> Option<&mut Inflow> {
        let listener = self.listeners.get(&key)?;
        self.flows.get_mut(&stream).filter(|flow| listener.has(flow))
    }

    /// In a greeting: the last of a stream's messages that it has shown.
    pub fn took<D>(&mut self, cx: &Context<D>, key: u64, stream: StreamId, sequence: u64) {
        if let Some(flow) = self.own(key, stream).filter(|_| !flawed!(cx.limits, IgnoreGreeting)) {
            let head = &mut flow.position.head;
            head.shown = head.shown.max(sequence.min(head.handed));
        } else if !self.flows.contains_key(&stream) && self.withdrawn.len() < cx.limits.max_streams
        {
            self.withdrawn.push((key, stream));
        }
    }

    /// In a greeting: a message that it has shown, and will settle.
    pub fn holds(&mut self, key: u64, stream: StreamId, sequence: u64) {
        if let Some(Inflow { position, held, .. }) = self.own(key, stream)
            && (position.settled + 1..=position.head.handed).contains(&sequence)
        {
            held.insert(sequence);
        }
    }

    /// Ends a greeting.
    pub fn ready<D: Disk>(&mut self, cx: &mut Context<D>, key: u64) {
        let is_greeting = |it: &&mut Listener| !it.is_ready && !it.is_stopped;
        let Some(listener) = self.listeners.get_mut(&key).filter(is_greeting) else { return };
        let Some(holder) = listener.holder else { return };
        listener.is_ready = true;
        for (&id, flow) in &mut self.flows {
            if listener.has(flow) {
                flow.attach(cx, key, holder);
                listener.streams.insert(id);
                self.dirty.insert(id);
                self.active.insert(id);
            }
        }
    }

    /// A listener has settled a message. One that it does not have is ignored.
    #[inline]
    pub fn settle<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        key: u64,
        (stream, sequence): (StreamId, u64),
        (verdict, reply): (Verdict, &[u8]),
    ) {
        if let Some(Inflow { position, .. }) = self.own(key, stream)
            && sequence <= position.head.handed
            && !position.has_outcome(sequence)
        {
            position.settle(cx, Run::outcome(sequence..=sequence, verdict, reply));
            self.dirty.insert(stream);
            self.active.insert(stream);
            if !flawed!(cx.limits, SettledBeforeSync) {
                cx.store.urge();
            }
        }
    }

    /// A listener has taken at most `total` offers, and will take no more. It may go on settling.
    pub fn stop(&mut self, key: u64, total: u64) {
        self.taken(key, total);
        let Some(listener) = self.listeners.get_mut(&key) else { return };
        (listener.is_ready, listener.is_stopped, listener.offers) =
            (false, true, RunList::default());
        for id in core::mem::take(&mut listener.streams) {
            self.flows.get_mut(&id).into_iter().for_each(Inflow::detach);
            self.dirty.insert(id);
            self.active.insert(id);
        }
    }

    /// An attachment has ended, with this cursor. Its listener may live on.
    pub fn detach(&mut self, key: u64, total: u64) {
        self.stop(key, total);
        self.listeners.remove(&key);
    }

    /// The listeners that streams wait for, and that are not attached. The host must watch them.
    pub fn absentees(&self) -> BTreeSet<Holder> {
        let mut holders: BTreeSet<_> =
            self.flows.values().filter_map(Inflow::absent_holder).collect();
        self.listeners.values().filter_map(|it| it.holder).for_each(|it| _ = holders.remove(&it));
        holders
    }

    /// One of the absentees has ended.
    pub fn gone<D: Disk>(&mut self, cx: &mut Context<D>, holder: Holder) {
        for (&id, flow) in self.flows.iter_mut().filter(|it| it.1.absent_holder() == Some(holder)) {
            flow.orphan(cx);
            self.dirty.insert(id);
            self.active.insert(id);
        }
    }

    /// Whether an attached listener may have a message that it has not settled.
    pub fn is_awaited(&self) -> bool {
        let is_open = |flow: &&Inflow| flow.position.settled < flow.position.head.handed;
        self.flows
            .values()
            .filter(is_open)
            .any(|flow| self.listeners.values().any(|it| it.has(flow)))
    }
}
