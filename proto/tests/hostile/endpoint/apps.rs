//! The applications of both endpoints, and what they have been told.

use std::collections::BTreeMap;
use std::ops::Range;
use std::task::Poll;

use amo_proto::{
    Apps, Delivery, Full, Identity, InitiatorId, ListenerId, Path, Reason, Route, SenderId, Verdict,
};

use super::ADDRESSES;

/// A message's first bytes are its number, which no other sender uses.
pub(super) fn payload(number: u64, len: usize) -> Vec<u8> {
    let mut bytes = number.to_le_bytes().repeat(len / 8 + 2);
    bytes.truncate(len + 8);
    bytes
}

pub(super) struct SentMessage {
    pub(super) sender: u64,
    pub(super) len: usize,
    pub(super) call: bool,
    pub(super) outcome: Option<(Verdict, Vec<u8>)>,
}

#[derive(Default)]
pub(super) struct Applications {
    /// Every message submitted, by number.
    pub(super) sent: BTreeMap<u64, SentMessage>,
    pub(super) delivered: Vec<Vec<u8>>,
    /// Which sender has each id now.
    pub(super) senders: BTreeMap<usize, u64>,
    allocated_ids: u128,
}

impl Applications {
    /// Checks promises 1 to 3, which hold unless a datagram was changed on a plain link.
    pub(super) fn assert_truthful(&self) {
        let (mut latest, mut seen) = (BTreeMap::new(), Vec::new());
        for bytes in &self.delivered {
            let number = u64::from_le_bytes(*bytes.first_chunk().expect("a whole message"));
            let message = self.sent.get(&number).expect("a message that was sent");
            assert!(*bytes == payload(number, message.len), "{number} was changed");
            assert!(
                latest.insert(message.sender, number) < Some(number),
                "{number} is out of turn"
            );
            seen.push(number);
        }
        for (&number, message) in &self.sent {
            match message.outcome.as_ref().expect("it has been checked") {
                (Verdict::Done, reply) => {
                    assert!(seen.contains(&number), "{number} is not done");
                    assert!(!message.call || *reply == payload(number, message.len));
                }
                (Verdict::NotDelivered(_), _) => assert!(!seen.contains(&number), "{number}"),
                (Verdict::Unknown(_), _) => {}
            }
        }
    }
}

impl Apps for Applications {
    fn route(&mut self, _: SenderId, _: u32) -> Poll<Result<Route, Reason>> {
        Poll::Ready(Ok(Route::new(Path::to(ADDRESSES[1]), 0)))
    }

    fn allocate_id(&mut self, lane: u8, _: u32) -> InitiatorId {
        self.allocated_ids += 1;
        InitiatorId::in_lane(self.allocated_ids << 64, lane)
    }

    fn retire(&mut self, _: InitiatorId) {}

    fn record(&mut self, _: SenderId, _: Identity) {}

    fn freed(&mut self, _: SenderId, _: u64) {}

    /// Whatever a peer says, a sender gets outcomes only for its own messages, and one for each.
    fn outcome(
        &mut self,
        sender: SenderId,
        numbers: Range<u64>,
        verdict: Verdict,
        reply: &[u8],
    ) -> Result<(), Full> {
        for number in numbers {
            let message =
                self.sent.get_mut(&number).expect("an outcome for a message that was sent");
            assert_eq!(message.sender, self.senders[&sender.0]);
            assert_eq!(message.outcome.replace((verdict, reply.into())), None);
        }
        Ok(())
    }

    fn finished(&mut self, sender: SenderId) {
        self.senders.remove(&sender.0).expect("it finishes once");
    }

    fn deliver(&mut self, _: ListenerId, delivery: Delivery<'_>) -> Result<(), Full> {
        self.delivered.push(delivery.payload.into());
        Ok(())
    }
}
