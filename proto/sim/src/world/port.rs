//! What a simulated host gives one shard's endpoint to poll with.

use std::ops::Range;
use std::task::Poll;

use amo_proto::{
    Apps, Delivery, Full, Identity, InitiatorId, ListenerId, Path, Reason, Route, SenderId, Verdict,
};

use super::{Journal, Listener, Lookup, Sender};

pub(super) struct Port<'a> {
    pub(super) host: usize,
    pub(super) shard: usize,
    pub(super) senders: &'a mut [Sender],
    pub(super) listeners: &'a mut [Listener],
    pub(super) minted: &'a mut u64,
    pub(super) journal: &'a mut Journal,
}

impl Port<'_> {
    fn find(&self, id: SenderId) -> usize {
        let is_it = |it: &Sender| it.session.is_some_and(|s| (s.shard, s.id) == (self.shard, id));
        self.senders.iter().position(is_it).expect("the endpoint named a sender that is gone")
    }
}

impl Apps for Port<'_> {
    fn route(&mut self, sender: SenderId, _failures: u32) -> Poll<Result<Route, Reason>> {
        let sender = &self.senders[self.find(sender)];
        match sender.lookup {
            Lookup::Found => Poll::Ready(Ok(Route::new(Path::to(sender.to), sender.shard as u8))),
            Lookup::Pending => Poll::Pending,
            Lookup::Failed => Poll::Ready(Err(Reason::Unresolved)),
        }
    }

    fn allocate_id(&mut self, lane: u8, _owner: u32) -> InitiatorId {
        *self.minted += 1;
        InitiatorId::in_lane(u128::from(*self.minted) << 8 | self.host as u128, lane)
    }

    fn retire(&mut self, initiator: InitiatorId) {
        let holds =
            |it: &Sender| it.identity.is_some_and(|identity| identity.initiator == initiator);
        assert!(!self.senders.iter().any(holds), "rule 1: an id was retired before it was erased");
    }

    fn record(&mut self, sender: SenderId, identity: Identity) {
        let index = self.find(sender);
        let before = self.senders[index].identity.take();
        let holds = |it: &Sender| it.identity.is_some_and(|it| it.initiator == identity.initiator);
        assert!(!self.senders.iter().any(holds), "rule 1: two senders hold one id");
        assert!(
            before.is_none_or(|it| it.initiator == identity.initiator),
            "a sender's id changed"
        );
        self.journal.count("incarnation_wraps", (identity.number.0 == 0).into());
        self.senders[index].identity = Some(identity);
    }

    fn freed(&mut self, sender: SenderId, total: u64) {
        if let Some(session) = &mut self.senders[self.find(sender)].session {
            session.freed = total;
        }
    }

    fn outcome(
        &mut self,
        sender: SenderId,
        numbers: Range<u64>,
        verdict: Verdict,
        reply: &[u8],
    ) -> Result<(), Full> {
        let sender = &mut self.senders[self.find(sender)];
        if sender.room == 0 {
            sender.stalled_since.get_or_insert(self.journal.now);
            self.journal.count("full_outcome_rings", 1);
            return Err(Full);
        }
        sender.room -= u32::from(sender.room != u32::MAX);
        numbers.for_each(|number| sender.learn(self.host, number, (verdict, reply), self.journal));
        Ok(())
    }

    fn finished(&mut self, sender: SenderId) {
        let sender = &mut self.senders[self.find(sender)];
        (sender.session, sender.identity) = (None, None);
    }

    fn deliver(&mut self, listener: ListenerId, delivery: Delivery<'_>) -> Result<(), Full> {
        let is_it = |it: &&mut Listener| it.rings.get(self.shard).is_some_and(|r| r.id == listener);
        let listener = self.listeners.iter_mut().find(is_it);
        let listener = listener.expect("the endpoint named a listener that is gone");
        listener.deliver(self.shard, delivery).inspect_err(|_| self.journal.count("full_rings", 1))
    }
}
