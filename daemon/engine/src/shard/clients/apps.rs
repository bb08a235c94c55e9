//! The endpoint's calls back into the shard, which write deliveries and outcomes to clients' rings.

use std::ops::Range;
use std::task::Poll;

use amo_proto::{
    Apps, Delivery, DeliveryBatch, Full, Identity, InitiatorId, ListenerId, Message, Reason, Route,
    SenderId, Verdict,
};
use amo_ring::Down;

use super::Clients;
use crate::ids::InitiatorIds;
use crate::shard::routes::LOCAL_ADDRESS;
use crate::shard::senders::ClientSlot;

impl Apps for Clients {
    fn route(&mut self, sender: SenderId, failures: u32) -> Poll<Result<Route, Reason>> {
        self.routes.route(self.now, sender, self.senders.get(sender).target_mut(), failures)
    }

    fn allocate_id(&mut self, lane: u8, owner: u32) -> InitiatorId {
        self.node.ids.allocate_id(lane, owner)
    }

    fn retire(&mut self, initiator: InitiatorId) {
        self.node.ids.retire(initiator);
    }

    fn record(&mut self, sender: SenderId, identity: Identity) {
        if let Some(ClientSlot { index, slot }) = self.senders.get(sender).client() {
            self.attachments[index].set_identity(slot, identity);
        }
    }

    #[inline]
    fn freed(&mut self, sender: SenderId, total: u64) {
        let info = self.senders.get(sender);
        let freed = info.set_freed(total);
        if let Some(ClientSlot { index, slot }) = info.client() {
            self.activate(index).set_freed(slot, freed);
        }
    }

    #[inline]
    fn outcome(
        &mut self,
        sender: SenderId,
        numbers: Range<u64>,
        verdict: Verdict,
        reply: &[u8],
    ) -> Result<(), Full> {
        let verdict = match verdict {
            Verdict::Done => amo_ring::Verdict::Done,
            Verdict::NotDelivered(reason) => amo_ring::Verdict::NotDelivered(public_reason(reason)),
            Verdict::Unknown(reason) => amo_ring::Verdict::Unknown(public_reason(reason)),
        };
        if let Some(ClientSlot { index, slot }) = self.senders.get(sender).client() {
            let (first, count) = (numbers.start, numbers.end - numbers.start);
            let record = Down::Outcome { slot, first, count, verdict };
            self.write_for_sender(sender, index, record, reply)?;
        }
        self.senders.settle(self.now, sender, &numbers, verdict);
        Ok(())
    }

    #[cold]
    fn give_back(&mut self, sender: SenderId, message: Message<'_>) -> Result<(), Full> {
        let info = self.senders.get(sender);
        // A stream's messages are in its store, and a client that has just died needs none.
        let Some(ClientSlot { index, slot }) = info.client().filter(|_| !info.is_stream()) else {
            return Ok(());
        };
        let record = Down::GiveBack { slot, number: message.number, call: message.call };
        self.write_for_sender(sender, index, record, message.payload)
    }

    fn finished(&mut self, sender: SenderId) {
        self.senders.remove(sender);
    }

    #[inline]
    fn deliver(&mut self, listener: ListenerId, delivery: Delivery<'_>) -> Result<(), Full> {
        if listener == self.ping_listener {
            self.unsettled_pings.end += 1;
            return Ok(());
        }
        let (now, attachment) = (self.now, self.activate(self.listeners[listener.0]));
        attachment.deliver(now, header(delivery), delivery.payload)
    }

    #[inline(never)]
    fn deliver_more(
        &mut self,
        listener: ListenerId,
        like: Delivery<'_>,
        more: &mut DeliveryBatch<'_>,
    ) {
        // `deliver` has just activated the attachment.
        if listener != self.ping_listener {
            let attachment = &mut self.attachments[self.listeners[listener.0]];
            attachment.deliver_batch(self.now, header(like), more);
        }
    }
}

/// The ring record for a delivery. A local message names its sender's user, and any other its
/// address.
#[inline]
fn header(Delivery { from, initiator, call, .. }: Delivery<'_>) -> Down {
    let (from, user) =
        if from == LOCAL_ADDRESS { (None, InitiatorIds::user(initiator)) } else { (Some(from), 0) };
    Down::Message { from, user, call }
}

impl Clients {
    /// Writes a record to client `index`. If its ring is full, `sender` is woken when it has room.
    #[inline(always)]
    fn write_for_sender(
        &mut self,
        sender: SenderId,
        index: usize,
        record: Down,
        payload: &[u8],
    ) -> Result<(), Full> {
        if self.activate(index).write(record, payload).is_ok() {
            return Ok(());
        }
        if let Some(sending) = self.attachments[index].sending_mut() {
            sending.block(sender, &mut self.senders);
        }
        Err(Full)
    }
}

/// Converts a reason of the wire's to the library's, which is a public interface of its own.
fn public_reason(reason: Reason) -> amo_ring::Reason {
    macro_rules! same_names {
        ($($name:ident)*) => { match reason { $(Reason::$name => amo_ring::Reason::$name,)* } };
    }
    same_names! {
        Other NoService ListenerGone Dropped Unreachable PeerRestarted Deadline TooLarge
        ReplyTooLarge Busy Unresolved NoRoute LoopbackOnly GuardMismatch SequenceMismatch
        WindowMismatch IncarnationMismatch TimingMismatch KeyMismatch KeyRequired PeerHasNoKey
        VersionMismatch DaemonLost PeerForgot NotReading
    }
}
