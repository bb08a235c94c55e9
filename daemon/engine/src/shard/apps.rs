//! What the protocol has to tell clients, written to their rings.

use std::ops::Range;
use std::task::Poll;

use amo_proto::{
    Apps, Delivery, DeliveryBatch, Full, Identity, InitiatorId, ListenerId, Message, Reason, Route,
    SenderId, Verdict,
};
use amo_ring::{Down, Record};

use super::attachment::Role;
use super::clients::Clients;
use super::routes::SELF;
use super::senders::to_words;
use crate::ids::Ids;

impl Apps for Clients {
    fn route(&mut self, sender: SenderId, failures: u32) -> Poll<Result<Route, Reason>> {
        self.routes.route(self.now, sender, &mut self.senders.get(sender).target, failures)
    }

    fn allocate_id(&mut self, lane: u8, owner: u32) -> InitiatorId {
        self.senders.node.ids.allocate_id(lane, owner)
    }

    fn retire(&mut self, initiator: InitiatorId) {
        self.senders.node.ids.retire(initiator);
    }

    fn record(&mut self, sender: SenderId, identity: Identity) {
        if let Some((index, slot)) = self.senders.get(sender).home {
            self.table[index]
                .rings
                .slot(slot)
                .inspect(|slot| slot.set_identity(to_words(identity)));
        }
    }

    #[inline]
    fn freed(&mut self, sender: SenderId, total: u64) {
        let info = self.senders.get(sender);
        info.tab.free(total);
        if let (Some((index, slot)), freed) = (info.home, info.freed()) {
            self.warm(index).rings.set_freed(slot, freed);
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
            Verdict::NotDelivered(reason) => amo_ring::Verdict::NotDelivered(public(reason)),
            Verdict::Unknown(reason) => amo_ring::Verdict::Unknown(public(reason)),
        };
        if let Some(home) = self.senders.get(sender).home {
            self.report(sender, home, &numbers, verdict, reply)?;
        }
        self.senders.settle(self.now, sender, &numbers, verdict);
        Ok(())
    }

    #[cold]
    fn give_back(&mut self, sender: SenderId, message: Message<'_>) -> Result<(), Full> {
        let info = self.senders.get(sender);
        // A stream's messages are in its store, and a client that has just died needs none.
        let Some((index, slot)) = info.home.filter(|_| !info.is_stream()) else { return Ok(()) };
        let record = Down::GiveBack { slot, number: message.number, call: message.call };
        self.write_for_sender(sender, index, record, message.payload)
    }

    fn finished(&mut self, sender: SenderId) {
        self.senders.infos[sender.0] = None;
    }

    #[inline]
    fn deliver(&mut self, listener: ListenerId, delivery: Delivery<'_>) -> Result<(), Full> {
        if listener == self.ping.0 {
            self.ping.1.end += 1;
            return Ok(());
        }
        let (now, attachment) = (self.now, self.warm(self.listeners[listener.0]));
        attachment.rings.write(header(delivery), delivery.payload).map_err(|_| Full)?;
        attachment.hold(now, 1);
        Ok(())
    }

    #[inline(never)]
    fn deliver_more(
        &mut self,
        listener: ListenerId,
        like: Delivery<'_>,
        more: &mut DeliveryBatch<'_>,
    ) {
        if listener != self.ping.0 {
            let (header, attachment) =
                (header(like).encode(), &mut self.table[self.listeners[listener.0]]);
            let count = more
                .deliver_each(|payload| attachment.rings.write(header, payload).map_err(|_| Full));
            attachment.hold(self.now, count);
        }
    }
}

#[inline]
fn header(Delivery { from, initiator, call, .. }: Delivery<'_>) -> Down {
    let (from, user) = if from == SELF { (None, Ids::user(initiator)) } else { (Some(from), 0) };
    Down::Message { from, user, call }
}

impl Clients {
    #[inline]
    fn report(
        &mut self,
        sender: SenderId,
        (index, slot): (usize, u32),
        numbers: &Range<u64>,
        verdict: amo_ring::Verdict,
        reply: &[u8],
    ) -> Result<(), Full> {
        let outcome = Down::Outcome {
            slot,
            first: numbers.start,
            count: numbers.end - numbers.start,
            verdict,
        };
        self.write_for_sender(sender, index, outcome, reply)
    }

    /// Writes a record to client `index`. If its ring is full, `sender` is woken when it has room.
    #[inline(always)]
    fn write_for_sender(
        &mut self,
        sender: SenderId,
        index: usize,
        record: Down,
        payload: &[u8],
    ) -> Result<(), Full> {
        if self.warm(index).rings.write(record, payload).is_ok() {
            return Ok(());
        }
        if let Role::Sending(sending) = &mut self.table[index].role
            && !std::mem::replace(&mut self.senders.get(sender).is_blocked, true)
        {
            sending.blocked.push(sender);
        }
        Err(Full)
    }
}

/// The protocol's reasons are the wire's; the library's are a public interface of their own.
fn public(reason: Reason) -> amo_ring::Reason {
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
