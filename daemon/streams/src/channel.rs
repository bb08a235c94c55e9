//! One channel to a writer or a listener.

use std::sync::Arc;

use amo::host::CloseOnFork;
use amo_engine::grant::{ClientChannel, ClientGrant};
use amo_engine::poller::Pollable;
use amo_proto::Full;
use amo_proto::durable::{Offer, StoreError, StreamId};
use amo_ring::durable::ToListener;
use amo_ring::{Corrupt, Doorbell, RingPair};

use crate::Streams;
use crate::listener::ListenerSession;
use crate::writer::{WriterContext, WriterSession};

enum Session {
    Writer(WriterSession),
    Listener(ListenerSession),
}

/// Owns one client's rings and doorbell, and its session as a writer or a listener. In each turn
/// [`Channel::read`] is called before the commit, and [`Channel::after_commit`] after it.
pub(crate) struct Channel {
    rings: RingPair,
    doorbell: CloseOnFork<Doorbell>,
    grant: Arc<ClientGrant>,
    session: Session,
    /// Whether records have been consumed and not yet released.
    needs_release: bool,
    /// Whether the client has closed the channel, and so touches it no more.
    is_closed: bool,
}

impl Channel {
    /// The channel is a listener's if its grant names a service, and otherwise a writer's.
    pub(crate) fn new(ClientChannel { rings, doorbell, grant }: ClientChannel) -> Self {
        let session = match grant.service {
            Some(_) => Session::Listener(ListenerSession::default()),
            None => Session::Writer(WriterSession::default()),
        };
        Self { rings, doorbell, grant, session, needs_release: false, is_closed: false }
    }

    pub(crate) fn grant(&self) -> &ClientGrant {
        &self.grant
    }

    pub(crate) fn into_doorbell(self) -> CloseOnFork<Doorbell> {
        self.doorbell
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Notes that the client has closed the channel.
    pub(crate) fn set_closed(&mut self) {
        self.is_closed = true;
    }

    /// Reads all the client's records. Returns whether there was anything to do.
    pub(crate) fn read(&mut self, cx: &mut WriterContext<'_>) -> Result<bool, Corrupt> {
        let Self { rings, grant, session, .. } = self;
        let result = match session {
            Session::Writer(writer) => writer.read(rings, grant, cx),
            Session::Listener(listener) => listener.read(rings, grant, cx.streams),
        };
        if result != Ok(false) {
            self.needs_release = true;
        }
        result
    }

    /// Tells a writer its progress, and releases the records that were read.
    pub(crate) fn after_commit(&mut self, streams: &Streams) -> Result<(), StoreError> {
        let mut may_release = true;
        if let Session::Writer(writer) = &mut self.session {
            writer.write_progress(&mut self.rings, streams)?;
            may_release = !writer.has_unsent_refusal();
        }
        // What these records said is on disk, and the replies to them are published first.
        if may_release && std::mem::take(&mut self.needs_release) {
            self.rings.release();
        }
        self.flush();
        Ok(())
    }

    #[inline]
    pub(crate) fn offer(&mut self, offer: Offer<'_>) -> Result<(), Full> {
        let Session::Listener(listener) = &self.session else { return Err(Full) };
        listener.offer(&mut self.rings, offer).map_err(|_| Full)
    }

    /// Tells a listener that a stream is gone. If its ring has no room now, it is told again at its
    /// next greeting.
    pub(crate) fn forget_stream(&mut self, stream: StreamId) {
        let _ = self.rings.write(ToListener::Forget { stream }, &[]);
    }

    /// Takes the place of a turn while the store cannot be used: a writer is told `why`, and a
    /// listener that has closed its channel is detached. Returns whether a listener was detached.
    pub(crate) fn on_store_failure(&mut self, streams: Option<&mut Streams>, why: &str) -> bool {
        let Self { rings, grant, session, is_closed, .. } = self;
        let mut has_detached = false;
        match (session, streams) {
            (Session::Writer(writer), _) => writer.on_store_failure(rings, why),
            (Session::Listener(listener), Some(streams)) if *is_closed => {
                let read = listener.read(rings, grant, streams);
                streams.inbox.detach(grant.id, read.map_or(u64::MAX, |_| rings.peer_taken()));
                has_detached = true;
            }
            (Session::Listener(_), _) => {}
        }
        self.flush();
        has_detached
    }

    /// For a shutdown: a listener may take no more messages, but may go on settling.
    pub(crate) fn stop_listener(&mut self, streams: &mut Streams) {
        if let Session::Listener(listener) = &mut self.session {
            let cursor = listener.revoke(&mut self.rings, &self.grant, streams);
            streams.inbox.stop(self.grant.id, cursor);
            self.needs_release = true;
        }
    }

    /// Treats a listener that has lost its right to listen as dead.
    pub(crate) fn evict_listener(&mut self, streams: &mut Streams) {
        if let Session::Listener(listener) = &mut self.session {
            let cursor = listener.revoke(&mut self.rings, &self.grant, streams);
            listener.evict(self.grant.id, cursor, streams);
        }
    }

    /// Ends a channel that its client has closed, or has corrupted.
    pub(crate) fn close(self, problem: Option<Corrupt>, cx: &mut WriterContext<'_>) {
        let Self { session, rings, grant, .. } = self;
        if let Some(problem) = problem {
            tracing::warn!(pid = grant.credentials.pid, %problem, "cut off a client that broke its rings");
        }
        match session {
            Session::Writer(_) => cx.writers.retain(|_, key| *key != grant.id),
            Session::Listener(listener) if problem.is_some() => {
                listener.evict(grant.id, u64::MAX, cx.streams)
            }
            Session::Listener(_) => cx.streams.inbox.detach(grant.id, rings.peer_taken()),
        }
    }

    fn flush(&mut self) {
        if self.rings.flush() {
            // A hang-up is seen through epoll.
            let _ = self.doorbell.ring();
        }
    }
}

impl Pollable for Channel {
    fn rings(&self) -> &RingPair {
        &self.rings
    }

    fn doorbell(&self) -> &Doorbell {
        &self.doorbell
    }

    fn request_wake(&self) -> bool {
        self.rings.request_wake();
        let has_taken = match &self.session {
            Session::Listener(listener) => {
                // A listener that takes a message makes room, and so has to ring.
                self.rings.request_room();
                listener.has_cursor_moved(&self.rings)
            }
            Session::Writer(_) => false,
        };
        has_taken || self.rings.has_input()
    }
}
