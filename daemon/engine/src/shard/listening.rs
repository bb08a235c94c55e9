//! Reading the ring of a client that listens: its acknowledgements and replies.

use amo_proto::{ListenerId, Reason, Settlement, Time};
use amo_ring::{Corrupt, RingPair, Up};

use super::context::{MAX_TURN_BYTES, ServeContext};
use super::unsettled::UnsettledDeliveries;

/// Owns the shard's state for one listener. Its attachment calls [`serve`](Self::serve) in each
/// turn, which passes the listener's settlements to the endpoint.
pub(super) struct ListeningSession {
    id: ListenerId,
    /// Whether the listener has said that it takes no more messages. It may still settle.
    is_stopped: bool,
    /// Whether the next record is a reply for which the caller's connection has no room.
    is_stalled: bool,
    deliveries: UnsettledDeliveries,
}

impl ListeningSession {
    pub(super) fn new(id: ListenerId) -> Self {
        Self {
            id,
            is_stopped: false,
            is_stalled: false,
            deliveries: UnsettledDeliveries::default(),
        }
    }

    pub(super) fn id(&self) -> ListenerId {
        self.id
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    #[inline]
    pub(super) fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    pub(super) fn deliveries(&self) -> &UnsettledDeliveries {
        &self.deliveries
    }

    /// Counts messages that have been written to the listener's ring.
    #[inline]
    pub(super) fn count_delivered(&mut self, now: Time, count: u64) {
        self.deliveries.add(now, count);
    }

    /// Reads a turn's worth of records. Returns whether there was anything to do.
    #[inline]
    pub(super) fn serve(
        &mut self,
        rings: &mut RingPair,
        cx: &mut ServeContext<'_>,
    ) -> Result<bool, Corrupt> {
        let notified = rings.take_notification();
        if notified && !self.is_stopped {
            // The listener has either stopped, or made room for more messages.
            self.is_stopped = rings.is_peer_stopped();
            match self.is_stopped {
                true => cx.endpoint.stop_listener(self.id, rings.peer_taken()),
                false => cx.endpoint.wake_listener(self.id),
            }
        }
        let mut bytes = 0;
        while bytes < MAX_TURN_BYTES
            && let Some(frame) = rings.peek()?
        {
            let (first, count, settlement) = match frame.record {
                Up::Ack { first, count } => (first, count, Settlement::Ack),
                Up::Reply { index } => (index, 1, Settlement::Reply(rings.payload(&frame))),
                Up::Abandon { index, reason: amo_ring::Reason::ReplyTooLarge } => {
                    (index, 1, Settlement::Abandon(Reason::ReplyTooLarge))
                }
                Up::Abandon { index, .. } => (index, 1, Settlement::Abandon(Reason::Dropped)),
                _ => return Err(Corrupt("a listener wrote a sender's record")),
            };
            let indexes = first..first.saturating_add(count);
            let settled = cx.endpoint.settle(cx.now, self.id, indexes.clone(), settlement);
            self.is_stalled = settled.is_err() && !cx.is_closing;
            if self.is_stalled {
                break;
            }
            self.deliveries.settle(cx.now, &indexes, cx.senders.settle_times_mut());
            bytes += frame.size();
            rings.consume(&frame);
        }
        if bytes > 0 {
            rings.release();
        }
        Ok(notified || bytes > 0)
    }
}
