//! A listener's session: the records of its channel for durable messages.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use amo_engine::grant::ClientGrant;
use amo_proto::durable::{AttachmentId, Introduction, ListenerIdentity, Offer, Settlement};
use amo_proto::{Reason, Verdict};
use amo_ring::durable::{FromListener, SettleKind, StreamOrigin, ToListener};
use amo_ring::{Corrupt, NoRoom, RingPair};

use crate::Streams;
use crate::read_budget::ReadBudget;

/// Translates between a listener's records and the inbox. Its channel owns it, and lends it the
/// rings.
#[derive(Default)]
pub(crate) struct ListenerSession {
    /// Whether the inbox has been told of the attachment.
    is_attached: bool,
    is_stopped: bool,
    identity: Option<ListenerIdentity>,
    /// The number of the listener's last greeting. The listener skips offers that carry another.
    epoch: u32,
    /// How many offers the listener had taken when that was last read.
    cursor: u64,
}

impl ListenerSession {
    pub(crate) fn has_cursor_moved(&self, rings: &RingPair) -> bool {
        rings.peer_taken() != self.cursor
    }

    /// Reads all the listener's records, of which there is at most a ringful. Returns whether there
    /// was anything to do.
    pub(crate) fn read(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        streams: &mut Streams,
    ) -> Result<bool, Corrupt> {
        let Streams { cx, inbox, .. } = streams;
        let key = grant.id;
        if !std::mem::replace(&mut self.is_attached, true) {
            inbox.attach(key, grant.service.as_deref().unwrap_or_default());
        }
        let mut any = rings.take_notification() | self.has_cursor_moved(rings);
        let has_just_stopped = !self.is_stopped && rings.is_peer_stopped();
        let mut budget = ReadBudget::new(rings);
        while let Some(frame) = rings.peek()? {
            budget.spend(&frame)?;
            match frame.record {
                FromListener::Hello { listener, epoch, redelivers } => {
                    let identity = *self.identity.get_or_insert(ListenerIdentity {
                        user: grant.credentials.uid,
                        id: listener.max(1),
                        redelivers,
                    });
                    inbox.on_cursor(key, rings.peer_taken());
                    inbox.on_hello(key, identity);
                    self.epoch = epoch;
                }
                FromListener::LastTaken { stream, sequence } => {
                    inbox.on_last_taken(cx, key, stream, sequence)
                }
                FromListener::Unsettled { stream, sequence } => {
                    inbox.on_unsettled(key, stream, sequence)
                }
                FromListener::Ready => inbox.on_ready(cx, key),
                FromListener::Settle { stream, sequence, how } => {
                    let (verdict, reply) = match how {
                        SettleKind::Done => (Verdict::Done, rings.payload(&frame)),
                        SettleKind::Dropped => (Verdict::Unknown(Reason::Dropped), &[][..]),
                        SettleKind::ReplyTooLarge => {
                            (Verdict::Unknown(Reason::ReplyTooLarge), &[][..])
                        }
                    };
                    inbox.settle(cx, key, Settlement { stream, sequence, verdict, reply });
                }
            }
            rings.consume(&frame);
            any = true;
        }
        if any || has_just_stopped {
            self.cursor = rings.peer_taken();
            inbox.on_cursor(key, self.cursor);
        }
        if has_just_stopped {
            self.is_stopped = true;
            inbox.stop(key, self.cursor);
        }
        Ok(any || has_just_stopped)
    }

    #[inline]
    pub(crate) fn offer(&self, rings: &mut RingPair, offer: Offer<'_>) -> Result<(), NoRoom> {
        let Offer { stream, introduction, sequence, call, redelivery, payload } = offer;
        if let Some(Introduction { source, user, name }) = introduction {
            rings.write(
                ToListener::Introduce { stream },
                &StreamOrigin { source, user, name: name.into() }.encode(),
            )?;
        }
        rings.write(
            ToListener::Message { stream, sequence, epoch: self.epoch, call, redelivery },
            payload,
        )
    }

    /// Forbids the listener to take more, reads its records, and returns its cursor: `u64::MAX` if
    /// the ring is corrupt. The listener moves its cursor before it checks for the stop, so either
    /// the cursor counts a message or the application is not shown that message.
    pub(crate) fn revoke(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        streams: &mut Streams,
    ) -> u64 {
        rings.stop();
        fence(SeqCst);
        let cursor = rings.peer_taken();
        self.read(rings, grant, streams).map_or(u64::MAX, |_| cursor)
    }

    /// Ends the attachment as if the listener had died with this cursor.
    pub(crate) fn evict(
        &self,
        key: AttachmentId,
        cursor: u64,
        Streams { cx, inbox, .. }: &mut Streams,
    ) {
        inbox.detach(key, cursor);
        self.identity.into_iter().for_each(|identity| inbox.on_listener_gone(cx, identity));
    }
}
