//! The inbox's inputs from listeners, and the choice of a listener for each stream.
//!
//! A listener outlives its daemon, and its *greeting* tells the next daemon what it has been shown.
//! A stream whose messages a listener may have waits until that listener has greeted or ended.
//! A listener's *cursor* is the number of offers that it has taken from its ring.

use alloc::collections::{BTreeMap, BTreeSet};

use super::attachment::{Attachment, Offered};
use super::log::ListenerIdentity;
use super::stream::IncomingStream;
use super::{Inbox, Settlement, StaleStream};
use crate::durable::batch::Run;
use crate::durable::flaw::flawed;
use crate::durable::store::Disk;
use crate::durable::{AttachmentId, Context, StreamId};

pub(super) type Attachments = BTreeMap<AttachmentId, Attachment>;

/// The attachment that has `stream`, or else the one with the fewest streams that could take it.
pub(super) fn choose(attachments: &Attachments, stream: &IncomingStream) -> Option<AttachmentId> {
    if stream.attachment().is_some() || stream.absent_holder().is_some() {
        return stream.attachment();
    }
    let candidates = attachments.iter().filter(|(_, it)| it.serves(&stream.state().origin.service));
    candidates.min_by_key(|(_, it)| it.stream_count()).map(|(&key, _)| key)
}

/// Gives a listener to a stream that needs one. Returns whether it did.
pub(super) fn assign<D: Disk>(
    attachments: &mut Attachments,
    cx: &mut Context<D>,
    stream: &mut IncomingStream,
) -> bool {
    if stream.attachment().is_none()
        && stream.has_unsettled_messages()
        && let Some(key) = choose(attachments, stream)
        && let Some(attachment) = attachments.get_mut(&key)
        && let Some(identity) = attachment.identity()
    {
        stream.clear_held();
        stream.attach(cx, key, identity);
        return attachment.add_stream(stream.log().id());
    }
    false
}

impl Inbox {
    /// A listener has attached.
    pub fn attach(&mut self, key: AttachmentId, service: &str) {
        self.attachments.insert(key, Attachment::new(service));
    }

    /// A listener's cursor has been read, and its ring may have room for more offers.
    pub fn on_cursor(&mut self, key: AttachmentId, cursor: u64) {
        let Some(attachment) = self.attachments.get_mut(&key) else { return };
        attachment.unblock_into(&mut self.active);
        while let Some(Offered { stream: id, sequence }) = attachment.pop_taken(cursor) {
            let stream = self.streams.get_mut(&id);
            if let Some(stream) = stream.filter(|stream| stream.attachment() == Some(key)) {
                stream.on_taken(sequence);
                self.active.insert(id);
            }
        }
    }

    /// A listener starts a greeting, and will show none of the offers that it has not taken. The
    /// host must already have passed on its cursor, and all that it wrote to earlier attachments.
    pub fn on_hello(&mut self, key: AttachmentId, identity: ListenerIdentity) {
        let is_earlier = |(other, it): &(&AttachmentId, &Attachment)| {
            **other != key && it.identity() == Some(identity) && !it.is_stopped()
        };
        while let Some((&earlier, _)) = self.attachments.iter().find(is_earlier) {
            self.stop(earlier, u64::MAX);
        }
        let Some(attachment) = self.attachments.get_mut(&key) else { return };
        if attachment.start_greeting(identity) {
            self.streams
                .values_mut()
                .filter(|stream| attachment.is_holder_of(stream.state()))
                .for_each(IncomingStream::clear_held);
        }
    }

    /// The stream `id`, if this attachment's listener is its holder.
    fn stream_held_by(&mut self, key: AttachmentId, id: StreamId) -> Option<&mut IncomingStream> {
        let attachment = self.attachments.get(&key)?;
        self.streams.get_mut(&id).filter(|stream| attachment.is_holder_of(stream.state()))
    }

    /// In a greeting: the last message of a stream that the listener has shown to its application.
    pub fn on_last_taken<D>(
        &mut self,
        cx: &Context<D>,
        key: AttachmentId,
        id: StreamId,
        sequence: u64,
    ) {
        let stream = self.stream_held_by(key, id);
        if let Some(stream) = stream.filter(|_| !flawed!(cx.limits, IgnoreGreeting)) {
            stream.log_mut().mark_shown(sequence);
        } else if !self.streams.contains_key(&id) && self.stale.len() < cx.limits.max_streams {
            self.stale.push(StaleStream { attachment: key, stream: id });
        }
    }

    /// In a greeting: a message that the listener has shown, and will settle.
    pub fn on_unsettled(&mut self, key: AttachmentId, id: StreamId, sequence: u64) {
        if let Some(stream) = self.stream_held_by(key, id) {
            stream.mark_held(sequence);
        }
    }

    /// A listener ends its greeting, and gets back the streams of which it is the holder.
    pub fn on_ready<D: Disk>(&mut self, cx: &mut Context<D>, key: AttachmentId) {
        let Some(attachment) = self.attachments.get_mut(&key) else { return };
        let Some(identity) = attachment.finish_greeting() else { return };
        for (&id, stream) in &mut self.streams {
            if attachment.is_holder_of(stream.state()) {
                stream.attach(cx, key, identity);
                attachment.add_stream(id);
                self.dirty.insert(id);
                self.active.insert(id);
            }
        }
    }

    /// A listener has settled a message. This is ignored unless the message was handed over to that
    /// listener and has no outcome.
    #[inline]
    pub fn settle<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        key: AttachmentId,
        settlement: Settlement<'_>,
    ) {
        let Settlement { stream: id, sequence, verdict, reply } = settlement;
        if let Some(log) = self.stream_held_by(key, id).map(IncomingStream::log_mut)
            && sequence <= log.state().handed
            && !log.has_outcome(sequence)
        {
            log.settle(cx, Run::outcome(sequence..=sequence, verdict, reply));
            self.dirty.insert(id);
            self.active.insert(id);
            if !flawed!(cx.limits, SettledBeforeSync) {
                cx.store.require_commit();
            }
        }
    }

    /// A listener has taken at most `cursor` offers, and will take no more. It may go on settling.
    pub fn stop(&mut self, key: AttachmentId, cursor: u64) {
        self.on_cursor(key, cursor);
        let Some(attachment) = self.attachments.get_mut(&key) else { return };
        for id in attachment.stop() {
            self.streams.get_mut(&id).into_iter().for_each(IncomingStream::detach);
            self.dirty.insert(id);
            self.active.insert(id);
        }
    }

    /// An attachment has ended, with this cursor. Its listener may live on.
    pub fn detach(&mut self, key: AttachmentId, cursor: u64) {
        self.stop(key, cursor);
        self.attachments.remove(&key);
    }

    /// The listeners that streams wait for, and that are not attached. The host must watch them,
    /// and call [`Inbox::on_listener_gone`] when one ends.
    pub fn absent_holders(&self) -> BTreeSet<ListenerIdentity> {
        let mut holders: BTreeSet<_> =
            self.streams.values().filter_map(IncomingStream::absent_holder).collect();
        for attached in self.attachments.values().filter_map(Attachment::identity) {
            holders.remove(&attached);
        }
        holders
    }

    /// A listener that is not attached has ended.
    pub fn on_listener_gone<D: Disk>(&mut self, cx: &mut Context<D>, listener: ListenerIdentity) {
        for (&id, stream) in &mut self.streams {
            if stream.absent_holder() == Some(listener) {
                stream.on_holder_gone(cx);
                self.dirty.insert(id);
                self.active.insert(id);
            }
        }
    }

    /// Whether an attached listener may have a message that it has not settled.
    pub fn awaits_settlements(&self) -> bool {
        self.streams
            .values()
            .filter(|stream| stream.log().settled() < stream.state().handed)
            .any(|stream| self.attachments.values().any(|it| it.is_holder_of(stream.state())))
    }
}
