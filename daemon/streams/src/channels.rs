//! The thread's channels, by the ids that the protocol knows them by.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;

use amo::host::CloseOnFork;
use amo_engine::doorbells::{DoorbellEvent, DoorbellSet};
use amo_engine::policy::Policy;
use amo_engine::poller::{Pollable, RingPoller};
use amo_proto::durable::{AttachmentId, StoreError, StreamId};
use amo_proto::{Span, Time};
use amo_ring::Doorbell;

use crate::Streams;
use crate::channel::Channel;
use crate::report::Counters;
use crate::writer::WriterContext;

/// What [`Channels::read_polled`] has found.
#[derive(Default)]
pub(crate) struct ReadSummary {
    pub(crate) has_worked: bool,
    /// Whether a channel has ended, so that a stream may now wait for an absent listener.
    pub(crate) has_closed: bool,
}

/// Owns the worker's channels. The protocol names a channel by its grant's id, which is never used
/// again. The poller names it by an index, which is.
pub(crate) struct Channels {
    poller: RingPoller<Channel>,
    /// Each channel's index by its id, and so from the oldest.
    indexes: BTreeMap<AttachmentId, usize>,
    /// The channel of each stream's writer.
    writers: BTreeMap<StreamId, AttachmentId>,
}

impl Channels {
    pub(crate) fn new(doorbells: DoorbellSet) -> Self {
        let poller = RingPoller::new(doorbells);
        Self { poller, indexes: BTreeMap::new(), writers: BTreeMap::new() }
    }

    pub(crate) fn insert(&mut self, channel: Channel, now: Time) -> io::Result<()> {
        let (id, service) = (channel.grant().id, channel.grant().service.clone());
        self.indexes.insert(id, self.poller.insert(channel, now)?);
        // What a listener wrote to its last attachment must be read before its new greeting.
        for &index in self.indexes.values() {
            if service.is_some() && self.poller[index].grant().service == service {
                self.poller.poll_once(index);
            }
        }
        Ok(())
    }

    fn remove(&mut self, index: usize) -> Channel {
        let channel = self.poller.remove(index);
        self.indexes.remove(&channel.grant().id);
        channel
    }

    /// Calls `keep` on every channel, from the oldest, and drops those for which it returns false.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&mut Channel) -> bool) {
        self.indexes.retain(|_, &mut index| {
            let is_kept = keep(&mut self.poller[index]);
            if !is_kept {
                self.poller.remove(index);
            }
            is_kept
        });
    }

    /// Calls `visit` on every channel, from the oldest, and has each polled in this turn.
    pub(crate) fn poll_all_once(&mut self, mut visit: impl FnMut(&mut Channel)) {
        for &index in self.indexes.values() {
            visit(&mut self.poller[index]);
            self.poller.poll_once(index);
        }
    }

    /// Puts the polled channels in order from the oldest, since a client's last attachment must be
    /// served before its next.
    fn sort_polled(&mut self) {
        self.poller.sort_polled_by_key(|channel| channel.grant().id);
    }

    /// Notes that a channel is active, unless it has been removed.
    pub(crate) fn activate(&mut self, id: AttachmentId, now: Time) -> Option<&mut Channel> {
        Some(self.poller.activate(*self.indexes.get(&id)?, now))
    }

    /// Notes that the channel of a stream's writer is active, if the stream has a writer.
    pub(crate) fn activate_writer(&mut self, stream: StreamId, now: Time) {
        if let Some(&id) = self.writers.get(&stream) {
            self.activate(id, now);
        }
    }

    pub(crate) fn has_writer(&self, stream: StreamId) -> bool {
        self.writers.contains_key(&stream)
    }

    pub(crate) fn doorbells(&self) -> &DoorbellSet {
        self.poller.doorbells()
    }

    /// Returns whether the client has hung up, or `None` if the event is not a channel's.
    pub(crate) fn on_doorbell(&mut self, event: DoorbellEvent, now: Time) -> Option<bool> {
        let has_hung_up = self.poller.on_doorbell(event, now)?;
        if has_hung_up {
            self.poller[event.key].set_closed();
            self.poller.doorbells().remove(self.poller[event.key].doorbell());
        }
        Some(has_hung_up)
    }

    /// Reads each polled channel, and ends those that are closed or corrupt.
    pub(crate) fn read_polled(
        &mut self,
        now: Time,
        streams: &mut Streams,
        policy: &Policy,
        counters: &mut Counters,
    ) -> ReadSummary {
        let (mut summary, mut position) = (ReadSummary::default(), 0);
        self.sort_polled();
        while let Some(&index) = self.poller.polled().get(position) {
            let mut cx = WriterContext { streams, policy, writers: &mut self.writers, counters };
            let result = self.poller.serve(index, now, |channel| channel.read(&mut cx));
            summary.has_worked |= result != Ok(false);
            if result.is_ok() && !self.poller[index].is_closed() {
                position += 1;
            } else {
                let (channel, writers) = (self.remove(index), &mut self.writers);
                let mut cx = WriterContext { streams, policy, writers, counters };
                channel.close(result.err(), &mut cx);
                summary.has_closed = true;
            }
        }
        summary
    }

    /// Calls [`Channel::after_commit`] on each polled channel.
    pub(crate) fn after_commit(&mut self, streams: &Streams) -> Result<(), StoreError> {
        self.poller.try_for_each_polled(|channel| channel.after_commit(streams))
    }

    /// Calls [`Channel::on_store_failure`] on each polled channel, and drops the closed channels.
    /// Returns whether a listener was detached.
    pub(crate) fn on_store_failure(
        &mut self,
        mut streams: Option<&mut Streams>,
        why: &str,
    ) -> bool {
        let mut has_detached = false;
        self.writers.clear();
        self.sort_polled();
        let Ok(()) = self.poller.try_for_each_polled(|channel| {
            has_detached |= channel.on_store_failure(streams.as_deref_mut(), why);
            Ok::<_, Infallible>(())
        });
        self.retain(|channel| !channel.is_closed());
        has_detached
    }

    pub(crate) fn has_polled(&self) -> bool {
        !self.poller.polled().is_empty()
    }

    /// Parks the channels that have had nothing to do for `idle`.
    pub(crate) fn park_idle(&mut self, now: Time, idle: Span) {
        self.poller.park_idle(now, idle, |_| ());
    }

    pub(crate) fn park_all(&mut self) {
        self.poller.park_all();
    }

    pub(crate) fn into_doorbells(self) -> impl Iterator<Item = CloseOnFork<Doorbell>> {
        self.poller.into_channels().map(Channel::into_doorbell)
    }
}
