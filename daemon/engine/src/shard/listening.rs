//! The records of a client that listens.

use amo_proto::{ListenerId, Reason, Settlement};
use amo_ring::{Corrupt, RingPair, Up};

use super::attachment::{Serving, TURN_BYTES};
use super::holding::Holding;

pub(super) struct Listening {
    pub(super) id: ListenerId,
    pub(super) is_stopped: bool,
    /// Its next record is a reply for which the caller has no room.
    pub(super) is_stalled: bool,
    pub(super) holding: Holding,
}

impl Listening {
    pub(super) fn new(id: ListenerId) -> Self {
        Self { id, is_stopped: false, is_stalled: false, holding: Holding::default() }
    }

    #[inline]
    pub(super) fn serve(
        &mut self,
        rings: &mut RingPair,
        serving: &mut Serving<'_>,
    ) -> Result<bool, Corrupt> {
        let notified = rings.take_notification();
        if notified && !self.is_stopped {
            self.is_stopped = rings.is_peer_stopped();
            match self.is_stopped {
                true => serving.endpoint.stop_listener(self.id, rings.peer_taken()),
                false => serving.endpoint.wake_listener(self.id),
            }
        }
        let mut bytes = 0;
        while bytes < TURN_BYTES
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
            let settled =
                serving.endpoint.settle(serving.now, self.id, indexes.clone(), settlement);
            self.is_stalled = settled.is_err() && !serving.is_last;
            if self.is_stalled {
                break;
            }
            self.holding.settle(serving.now, &indexes, &mut serving.senders.tally.latency.settled);
            bytes += frame.size();
            rings.consume(&frame);
        }
        if bytes > 0 {
            rings.release();
        }
        Ok(notified || bytes > 0)
    }
}
