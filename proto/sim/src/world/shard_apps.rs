//! The simulated applications, as one shard's endpoint sees them.

use std::ops::Range;
use std::task::Poll;

use amo_proto::{
    Apps, Delivery, Full, Identity, InitiatorId, ListenerId, Path, Reason, Route, SenderId, Verdict,
};

use super::{Listener, Lookup, Recorder, Sender};

/// Borrows a host's applications for one poll of an endpoint, and checks what the endpoint tells
/// them.
pub(super) struct ShardApps<'a> {
    pub(super) host: usize,
    pub(super) shard: usize,
    pub(super) senders: &'a mut [Sender],
    pub(super) listeners: &'a mut [Listener],
    pub(super) minted: &'a mut u64,
    pub(super) recorder: &'a mut Recorder,
}

impl ShardApps<'_> {
    fn find(&self, id: SenderId) -> usize {
        let matches = |it: &Sender| it.has_id(self.shard, id);
        self.senders.iter().position(matches).expect("the endpoint named a sender that is gone")
    }
}

impl Apps for ShardApps<'_> {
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
        self.recorder.count("incarnation_wraps", (identity.number.0 == 0).into());
        self.senders[index].identity = Some(identity);
    }

    fn freed(&mut self, sender: SenderId, total: u64) {
        self.senders[self.find(sender)].set_freed(total);
    }

    fn outcome(
        &mut self,
        sender: SenderId,
        numbers: Range<u64>,
        verdict: Verdict,
        reply: &[u8],
    ) -> Result<(), Full> {
        let sender = &mut self.senders[self.find(sender)];
        sender
            .reserve_outcome(self.recorder.now)
            .inspect_err(|_| self.recorder.count("full_outcome_rings", 1))?;
        numbers.for_each(|number| {
            sender.record_outcome(self.host, number, verdict, reply, self.recorder)
        });
        Ok(())
    }

    fn finished(&mut self, sender: SenderId) {
        self.senders[self.find(sender)].finish();
    }

    fn deliver(&mut self, listener: ListenerId, delivery: Delivery<'_>) -> Result<(), Full> {
        let matches = |it: &&mut Listener| it.has_id(self.shard, listener);
        let listener = self.listeners.iter_mut().find(matches);
        let listener = listener.expect("the endpoint named a listener that is gone");
        listener.deliver(self.shard, delivery).inspect_err(|_| self.recorder.count("full_rings", 1))
    }
}
