//! Taking messages from a listener's channels.

use std::net::SocketAddr;
use std::ptr::NonNull;

use amo_ring::{BatchReader, Down};

use super::backlog::SettlementBacklog;
use super::delivery::{DeliveryId, Settlement};
use crate::durable::{Durable, DurableInbox, DurableMessage};
use crate::session::{Attachment, DaemonConnection, Role};

/// How many messages one channel gives before the next has its turn.
const MESSAGES_PER_TURN: u64 = 64;

/// A message that has been taken. Its bytes stay in the ring until they are released, which taking
/// the next message does too.
pub(super) struct TakenMessage {
    pub(super) delivery: DeliveryId,
    pub(super) from: Option<SocketAddr>,
    pub(super) user: u32,
    pub(super) call: bool,
    pub(super) payload: NonNull<[u8]>,
    pub(super) durable: Option<Durable>,
}

/// A daemon whose shutdown is running out of time asks its listeners to stop taking messages, so
/// that it can report the untaken ones as `NotDelivered`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum StopRequest {
    #[default]
    None,
    Received,
    /// The listener has told the daemon that it has stopped.
    Honoured,
}

/// The state of one [`Listener`](super::Listener), behind its session's lock: how far it has read
/// each channel, and the settlements that it is yet to write. The listener and its receipts call it.
#[derive(Default)]
pub(crate) struct Inbox {
    stop_request: StopRequest,
    /// How many messages have been taken from each channel.
    taken: Vec<u64>,
    /// The channel to try first.
    next_channel: usize,
    /// The channel that holds the last message taken, until its bytes are released.
    unreleased: Option<usize>,
    /// How many threads wait for a message, and not only for room.
    receivers: usize,
    reply_buffer: Vec<u8>,
    backlog: SettlementBacklog,
    durable: DurableInbox,
}

impl Inbox {
    pub(super) fn new(redelivers: bool) -> Self {
        Self { durable: DurableInbox::new(redelivers), ..Self::default() }
    }

    /// A thread starts to wait for a message.
    #[inline]
    pub(super) fn add_receiver(&mut self) {
        self.receivers += 1;
    }

    #[inline]
    pub(super) fn remove_receiver(&mut self) {
        self.receivers -= 1;
    }

    /// The buffer that a batch lends to its handler. It is kept here to save an allocation.
    #[inline]
    pub(super) fn reply_buffer(&mut self) -> &mut Vec<u8> {
        &mut self.reply_buffer
    }

    #[inline]
    pub(super) fn durable(&mut self) -> &mut DurableInbox {
        &mut self.durable
    }

    /// Keeps a settlement that has no room, for a later pump to write.
    #[inline]
    pub(super) fn defer(&mut self, settlement: Settlement, fill: impl FnOnce(&mut [u8])) {
        self.backlog.push(settlement, fill);
    }

    /// Gives back the ring space of the last message taken.
    #[inline]
    pub(super) fn release(&mut self, connection: &mut DaemonConnection) {
        if let (Some(channel), Some(attachment)) =
            (self.unreleased.take(), connection.attachment_mut())
        {
            attachment.channels[channel].release();
        }
    }

    /// Releases the last message, and takes the next from whichever channel has one. The `taken`
    /// cursor is published here, before the application can see the message.
    #[inline]
    pub(super) fn take(&mut self, connection: &mut DaemonConnection) -> Option<TakenMessage> {
        self.release(connection);
        if self.stop_request != StopRequest::None {
            self.honour_stop_request(connection);
            return None;
        }
        let generation = connection.generation();
        let channels =
            &mut connection.attachment_mut().filter(|_| self.backlog.is_empty())?.channels;
        self.taken.resize(channels.len(), 0);
        for channel in
            (self.next_channel..channels.len()).chain(0..self.next_channel.min(channels.len()))
        {
            let rings = &mut channels[channel];
            if Some(channel) == self.durable.channel() {
                let Some(DurableMessage { position, call, payload }) = self.durable.take(rings)
                else {
                    continue;
                };
                (self.next_channel, self.unreleased) = (channel + 1, Some(channel));
                let delivery = DeliveryId { generation, channel, index: 0 };
                let (from, user) = (position.origin().source, position.origin().user);
                return Some(TakenMessage {
                    delivery,
                    from,
                    user,
                    call,
                    payload,
                    durable: Some(position),
                });
            }
            let Ok(Some(frame)) = rings.peek() else { continue };
            let Down::Message { from, user, call } = frame.record else { continue };
            let index = self.taken[channel];
            self.taken[channel] += 1;
            rings.set_taken(index + 1);
            rings.consume(&frame);
            self.next_channel =
                channel + usize::from((index + 1).is_multiple_of(MESSAGES_PER_TURN));
            self.unreleased = Some(channel);
            let delivery = DeliveryId { generation, channel, index };
            let payload = rings.payload(&frame).into();
            return Some(TakenMessage { delivery, from, user, call, payload, durable: None });
        }
        None
    }

    /// The durable channel is left out, since the daemon stops it as soon as a shutdown begins.
    fn is_stop_requested(&self, connection: &DaemonConnection) -> bool {
        let mut channels =
            connection.attachment().into_iter().flat_map(|it| &it.channels).enumerate();
        channels.any(|(channel, rings)| {
            Some(channel) != self.durable.channel() && rings.is_peer_stopped()
        })
    }

    /// This runs in `take` and not in `pump`. Any thread may pump while a batch is taking messages
    /// with no lock, but a thread that is about to take knows that no batch is.
    #[cold]
    fn honour_stop_request(&mut self, connection: &mut DaemonConnection) {
        if std::mem::replace(&mut self.stop_request, StopRequest::Honoured) == StopRequest::Received
            && let Some(attachment) = connection.attachment_mut()
        {
            attachment.stop_taking();
        }
    }

    /// Moves past the messages that `reader` has taken, up to and including `last`.
    pub(super) fn resume(
        &mut self,
        connection: &mut DaemonConnection,
        reader: BatchReader,
        last: DeliveryId,
    ) {
        if let Some(attachment) = connection.attachment_of(last.generation) {
            attachment.channels[last.channel].resume(reader);
            self.taken[last.channel] = last.index + 1;
            self.next_channel = last.channel + 1;
        }
    }
}

impl Role for Inbox {
    #[inline]
    fn pump(&mut self, connection: &mut DaemonConnection) -> bool {
        let channels = connection.attachment_mut().into_iter().flat_map(|it| &mut it.channels);
        let notified = channels.fold(false, |notified, rings| notified | rings.take_notification());
        let has_written = self.durable.pump(connection);
        if connection.is_closing() {
            self.durable.close_if_settled(connection);
        }
        if notified && self.stop_request == StopRequest::None && self.is_stop_requested(connection)
        {
            self.stop_request = StopRequest::Received;
        }
        notified | has_written | (!self.backlog.is_empty() && self.backlog.write(connection))
    }

    /// The old rings are left unread. Their messages are `Unknown` to the senders, and must not be
    /// shown after messages that come through the next daemon.
    fn detach(&mut self, mut attachment: Attachment) {
        self.durable.detach(&mut attachment);
        let durable = std::mem::take(&mut self.durable);
        *self = Self { receivers: self.receivers, durable, ..Self::default() };
    }

    fn wants_records(&self) -> bool {
        self.receivers > 0 && self.stop_request == StopRequest::None && self.backlog.is_empty()
    }

    fn is_waiting_for_room(&self) -> bool {
        !self.backlog.is_empty() || self.durable.is_waiting_for_room()
    }

    fn is_flushed(&self, connection: &mut DaemonConnection) -> bool {
        self.backlog.is_empty() && self.durable.is_on_disk(connection)
    }
}
