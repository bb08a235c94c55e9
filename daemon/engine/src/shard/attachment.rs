//! One channel to one client, from the shard's side.

use std::sync::Arc;

use amo::host::CloseOnFork;
use amo_proto::{DeliveryBatch, Full, Identity, ListenerId, Time};
use amo_ring::{Corrupt, Doorbell, Down, Record, RingPair};
use amo_status::ClientStatus;

use super::context::{MAX_TURN_BYTES, ServeContext};
use super::declared::encode_identity;
use super::listening::ListeningSession;
use super::sending::SendingSession;
use crate::grant::{ClientChannel, ClientGrant};
use crate::poller::Pollable;

enum Session {
    Sending(SendingSession),
    Listening(ListeningSession),
}

/// Owns a client's rings and doorbell, and its session as a sender or a listener. In each turn
/// [`Clients`](super::clients::Clients) has it read the client's records, then write the endpoint's
/// deliveries and outcomes, and then flush.
pub(super) struct Attachment {
    rings: RingPair,
    doorbell: CloseOnFork<Doorbell>,
    grant: Arc<ClientGrant>,
    session: Session,
}

impl Attachment {
    /// An attachment that sends, unless [`start_listening`](Self::start_listening) is called.
    pub(super) fn new(ClientChannel { rings, doorbell, grant }: ClientChannel) -> Self {
        Self { rings, doorbell, grant, session: Session::Sending(SendingSession::default()) }
    }

    pub(super) fn start_listening(&mut self, id: ListenerId) {
        self.session = Session::Listening(ListeningSession::new(id));
    }

    pub(super) fn grant(&self) -> &ClientGrant {
        &self.grant
    }

    pub(super) fn listener_id(&self) -> Option<ListenerId> {
        if let Session::Listening(listening) = &self.session { Some(listening.id()) } else { None }
    }

    pub(super) fn sending(&self) -> Option<&SendingSession> {
        if let Session::Sending(sending) = &self.session { Some(sending) } else { None }
    }

    pub(super) fn sending_mut(&mut self) -> Option<&mut SendingSession> {
        if let Session::Sending(sending) = &mut self.session { Some(sending) } else { None }
    }

    /// Whether [`serve`](Self::serve) would make progress.
    #[inline]
    pub(super) fn has_input(&self) -> bool {
        match &self.session {
            Session::Sending(sending) if sending.is_blocked() => self.rings.has_notification(),
            Session::Listening(listening) if listening.is_stalled() => {
                self.rings.has_notification()
            }
            _ => self.rings.has_input(),
        }
    }

    /// Reads a turn's worth of the client's records. Returns whether there was anything to do.
    #[inline]
    pub(super) fn serve(&mut self, cx: &mut ServeContext<'_>) -> Result<bool, Corrupt> {
        match &mut self.session {
            Session::Sending(sending) => sending.serve(&mut self.rings, &self.grant, cx),
            Session::Listening(listening) => listening.serve(&mut self.rings, cx),
        }
    }

    /// Reads what a client published before it hung up. The limit of about one ring is for a client
    /// that has only closed its doorbell, and goes on writing.
    pub(super) fn serve_remaining(&mut self, cx: &mut ServeContext<'_>) {
        let turns = self.rings.geometry().ring_size as usize / MAX_TURN_BYTES + 2;
        let _ = (0..turns).try_for_each(|_| self.serve(cx).map(drop));
    }

    /// Tells the client that the records read so far have been taken.
    pub(super) fn release(&mut self) {
        self.rings.release();
    }

    /// Writes a record about one of the client's senders.
    #[inline(always)]
    pub(super) fn write(&mut self, record: Down, payload: &[u8]) -> Result<(), Full> {
        self.rings.write(record, payload).map_err(|_| Full)
    }

    /// Stores a sender's identity in its slot, where it outlives this daemon.
    pub(super) fn set_identity(&self, slot: u32, identity: Identity) {
        self.rings.slot(slot).inspect(|slot| slot.set_identity(encode_identity(identity)));
    }

    /// Tells the client how many bytes have left a sender's buffer so far.
    #[inline]
    pub(super) fn set_freed(&mut self, slot: u32, total: u64) {
        self.rings.set_freed(slot, total);
    }

    /// Writes one message to a listener.
    #[inline(always)]
    pub(super) fn deliver(&mut self, now: Time, header: Down, payload: &[u8]) -> Result<(), Full> {
        self.write(header, payload)?;
        self.count_delivered(now, 1);
        Ok(())
    }

    /// Writes to a listener as many of `messages` as fit. They all have the same header.
    #[inline(always)]
    pub(super) fn deliver_batch(
        &mut self,
        now: Time,
        header: Down,
        messages: &mut DeliveryBatch<'_>,
    ) {
        let header = header.encode();
        let count =
            messages.deliver_each(|payload| self.rings.write(header, payload).map_err(|_| Full));
        self.count_delivered(now, count);
    }

    #[inline]
    fn count_delivered(&mut self, now: Time, count: u64) {
        if let (Session::Listening(listening), 1..) = (&mut self.session, count) {
            listening.count_delivered(now, count);
        }
    }

    /// Publishes what has been written to the client, and wakes it if it has asked for that.
    #[inline]
    pub(super) fn flush(&mut self) {
        if self.rings.flush() {
            // A hang-up is reported by the doorbell set.
            let _ = self.doorbell.ring();
        }
    }

    /// Asks a listener to take no more messages from its ring.
    pub(super) fn request_stop(&mut self) {
        self.rings.stop();
    }

    /// Closes the client's senders or its listener. Only a dead listener's cursor is final: a live
    /// one may yet take any message in its ring.
    pub(super) fn close(self, cx: &mut ServeContext<'_>, is_dead: bool) {
        match self.session {
            Session::Sending(sending) => sending.close_all(&self.rings, cx),
            Session::Listening(listening) => {
                let taken = if is_dead { self.rings.peer_taken() } else { u64::MAX };
                cx.endpoint.close_listener(listening.id(), taken);
            }
        }
    }

    /// `None` for a listener that has stopped.
    pub(super) fn status(&self) -> Option<ClientStatus> {
        let (senders, messages, unsettled) = match &self.session {
            Session::Sending(sending) => (sending.sender_count(), sending.message_count(), 0),
            Session::Listening(listening) if listening.is_stopped() => return None,
            Session::Listening(listening) => {
                (0, listening.deliveries().delivered(), listening.deliveries().unsettled())
            }
        };
        let ClientGrant { id, credentials, service, .. } = &*self.grant;
        Some(ClientStatus {
            id: *id,
            pid: credentials.pid,
            uid: credentials.uid,
            service: service.clone(),
            senders,
            messages,
            unsettled,
        })
    }
}

impl Pollable for Attachment {
    #[inline]
    fn rings(&self) -> &RingPair {
        &self.rings
    }

    fn doorbell(&self) -> &Doorbell {
        &self.doorbell
    }

    #[inline]
    fn request_wake(&self) -> bool {
        self.rings.request_wake();
        self.has_input()
    }

    #[inline]
    fn is_stalled(&self) -> bool {
        matches!(&self.session, Session::Listening(listening) if listening.is_stalled())
    }
}
