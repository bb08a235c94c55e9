//! The thread's channels, by the ids that the protocol knows them by.

use std::collections::BTreeMap;
use std::io;

use amo_engine::doorbells::DoorbellSet;
use amo_engine::poller::RingPoller;
use amo_proto::Time;
use amo_proto::durable::{AttachmentId, StreamId};

use crate::channel::Channel;

/// Owns the worker's channels. The protocol names a channel by its grant's id, which is never used
/// again. The poller names it by an index, which is.
pub(crate) struct Channels {
    /// Channels are added and removed only by the methods below, which keep `indexes` in step.
    pub(crate) poller: RingPoller<Channel>,
    /// Each channel's index by its id, and so from the oldest.
    indexes: BTreeMap<AttachmentId, usize>,
    /// The channel of each stream's writer.
    pub(crate) writers: BTreeMap<StreamId, AttachmentId>,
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

    pub(crate) fn remove(&mut self, index: usize) -> Channel {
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
    pub(crate) fn sort_polled(&mut self) {
        self.poller.sort_polled_by_key(|channel| channel.grant().id);
    }

    /// Notes that a channel is active, unless it has been removed.
    pub(crate) fn activate(&mut self, id: AttachmentId, now: Time) -> Option<&mut Channel> {
        Some(self.poller.activate(*self.indexes.get(&id)?, now))
    }
}
