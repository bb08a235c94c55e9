//! Reading the ring of a client that sends: its senders' `Open`, `Send` and `Close` records.

use amo_proto::{Message, SenderId, Span, SubmitError, Time};
use amo_ring::{Corrupt, Down, Frame, MESSAGE_OVERHEAD, Reason, RingPair, Up, Verdict};

use super::context::{MAX_TURN_BYTES, ServeContext};
use super::declared::DeclaredSender;
use super::quota::MAX_BATCH_BYTES;
use super::senders::{ClientSlot, SenderTable};
use crate::grant::ClientGrant;

const _: () = assert!(MESSAGE_OVERHEAD == amo_proto::MESSAGE_OVERHEAD);

/// The state of one of the numbers by which a client names its senders.
#[derive(Default)]
enum Slot {
    #[default]
    Free,
    /// Opened by the client. The slot becomes `Open` when a message of it first passes the rules.
    Declared(Box<DeclaredSender>),
    /// Opened over the user's quota of declared senders: it has no route, and every message is
    /// refused.
    OverQuota { refused_bytes: u64 },
    /// One of the endpoint's senders.
    Open(SenderId),
}

/// Owns a sending client's slots. Its attachment calls [`serve`](Self::serve) in each turn, which
/// submits the client's messages to the endpoint or refuses them.
#[derive(Default)]
pub(super) struct SendingSession {
    slots: Vec<Slot>,
    /// The senders that have an outcome for which the client's ring has no room.
    blocked: Vec<SenderId>,
    /// Whether the daemon is shutting down, and leaves the client's records for the next daemon.
    is_paused: bool,
    /// Whether a refusal waits for room in the client's ring.
    has_unsent_refusal: bool,
    /// The bytes that this turn has accepted. Other shards share the meters, so they are changed
    /// only once a turn.
    uncharged: usize,
    /// How many slots are `Open`.
    sender_count: usize,
    /// How many messages have been accepted.
    message_count: u64,
}

impl SendingSession {
    /// Whether the client's records must wait. Not reading from a client that reads no outcomes
    /// bounds the outcomes that are kept for it.
    #[inline]
    pub(super) fn is_blocked(&self) -> bool {
        self.is_paused || self.has_unsent_refusal || !self.blocked.is_empty()
    }

    /// Has the endpoint try `sender`'s outcomes again once the client has made room in its ring.
    pub(super) fn block(&mut self, sender: SenderId, senders: &mut SenderTable) {
        if !senders.get(sender).set_blocked(true) {
            self.blocked.push(sender);
        }
    }

    /// Returns whether the session was paused before.
    pub(super) fn set_paused(&mut self, is_paused: bool) -> bool {
        std::mem::replace(&mut self.is_paused, is_paused)
    }

    pub(super) fn senders(&self) -> impl Iterator<Item = SenderId> {
        self.slots
            .iter()
            .filter_map(|slot| if let Slot::Open(id) = slot { Some(*id) } else { None })
    }

    pub(super) fn sender_count(&self) -> usize {
        self.sender_count
    }

    pub(super) fn message_count(&self) -> u64 {
        self.message_count
    }

    pub(super) fn shrink(&mut self) {
        while self.slots.pop_if(|last| matches!(last, Slot::Free)).is_some() {}
        self.slots.shrink_to_fit();
    }

    /// Reads a turn's worth of records. Returns whether there was anything to do.
    #[inline]
    pub(super) fn serve(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        cx: &mut ServeContext<'_>,
    ) -> Result<bool, Corrupt> {
        let notified = rings.take_notification();
        if notified {
            // The client has made room in the ring of outcomes.
            self.has_unsent_refusal = false;
            for sender in self.blocked.drain(..) {
                cx.senders.get(sender).set_blocked(false);
                cx.endpoint.wake_sender(sender);
            }
        }
        let has_read = self.read_records(rings, grant, cx);
        // What was accepted is charged even if a later record was corrupt.
        grant.account.charge(std::mem::take(&mut self.uncharged));
        Ok(has_read? || notified)
    }

    #[inline]
    fn read_records(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        cx: &mut ServeContext<'_>,
    ) -> Result<bool, Corrupt> {
        let mut bytes = 0;
        while bytes < MAX_TURN_BYTES
            && (!self.is_blocked() || cx.is_closing)
            && let Some(frame) = rings.peek()?
        {
            match frame.record {
                Up::Send { slot, .. } => match self.admit(slot, grant, cx)? {
                    Ok(sender) => {
                        bytes += self.submit_batch(rings, frame, sender, cx)?;
                        continue;
                    }
                    Err(reason) => {
                        self.refuse(rings, &frame, reason, cx);
                        if self.has_unsent_refusal && !cx.is_closing {
                            break;
                        }
                    }
                },
                Up::Open { .. } => self.declare(rings, &frame, grant, cx)?,
                Up::Close { slot } => {
                    // Rule 1: closing erases the sender's id, so its messages must count as taken
                    // first.
                    rings.release();
                    self.close(rings, slot, cx);
                }
                _ => return Err(Corrupt("a sender wrote a listener's record")),
            }
            bytes += frame.size();
            rings.consume(&frame);
        }
        if bytes > 0 {
            // The client learns here that its messages are taken, before the endpoint can transmit
            // any of them. After a crash, it can safely give all the others to the next daemon.
            rings.release();
        }
        Ok(bytes > 0)
    }

    /// Submits the admitted message in `frame` to the endpoint, and with it the small messages of
    /// the same sender that directly follow. Returns how many bytes of the ring they took.
    #[inline(never)]
    fn submit_batch(
        &mut self,
        rings: &mut RingPair,
        mut frame: Frame<Up>,
        sender: SenderId,
        cx: &mut ServeContext<'_>,
    ) -> Result<usize, Corrupt> {
        let Up::Send { slot: own_slot, number: first, .. } = frame.record else { return Ok(0) };
        let mut submitter = cx.endpoint.submitter(sender);
        // `cost` is what the messages take of the sender's buffer, and `bytes` what they take of
        // the ring.
        let (mut next, mut cost, mut bytes, mut result) = (first, 0, 0, Ok(()));
        while let Up::Send { slot, number, call, timeout } = frame.record
            && (slot, number) == (own_slot, next)
            && let payload = rings.payload(&frame)
            && let message_cost = payload.len() as u64 + MESSAGE_OVERHEAD
            && (cost == 0 || cost + message_cost <= MAX_BATCH_BYTES)
        {
            let deadline = timeout.map_or(Time::NEVER, |it| cx.now + Span::from(it));
            result = submitter.submit(Message { number, call, deadline, payload });
            if result.is_err() {
                break;
            }
            (next, cost, bytes) = (next + 1, cost + message_cost, bytes + frame.size());
            rings.consume(&frame);
            // A corrupt record is left for the caller to find.
            let Ok(Some(following)) = rings.peek() else { break };
            frame = following;
        }
        if next > first {
            cx.senders.get(sender).add_accepted(cx.now, first..next, cost);
            self.message_count += next - first;
            self.uncharged += cost as usize;
        }
        result.map(|()| bytes).map_err(to_corrupt)
    }

    /// Handles an `Open` record.
    fn declare(
        &mut self,
        rings: &RingPair,
        frame: &Frame<Up>,
        grant: &ClientGrant,
        cx: &ServeContext<'_>,
    ) -> Result<(), Corrupt> {
        let Up::Open { slot, returning, takes_back } = frame.record else { return Ok(()) };
        rings.slot(slot).ok_or(Corrupt("a slot is out of range"))?;
        if self.slots.len() <= slot as usize {
            self.slots.resize_with(slot as usize + 1, Slot::default);
        }
        let Slot::Free = self.slots[slot as usize] else {
            return Err(Corrupt("a slot was opened twice"));
        };
        let limit = cx.senders.policy().senders_per_user + rings.geometry().slots as usize;
        self.slots[slot as usize] = match grant.account.declared_senders.acquire(limit) {
            Some(permit) => {
                let payload = rings.payload(frame);
                Slot::Declared(
                    DeclaredSender::parse(payload, returning, takes_back, permit)?.into(),
                )
            }
            None => Slot::OverQuota { refused_bytes: 0 },
        };
        Ok(())
    }

    /// The sender that gets a slot's next message, or the reason to refuse that message.
    #[inline]
    fn admit(
        &mut self,
        slot: u32,
        grant: &ClientGrant,
        cx: &mut ServeContext<'_>,
    ) -> Result<Result<SenderId, Reason>, Corrupt> {
        let sender = match self.slots.get(slot as usize) {
            Some(&Slot::Open(sender)) if cx.senders.get(sender).is_denied() => Err(Reason::Denied),
            Some(&Slot::Open(sender)) => Ok(sender),
            Some(Slot::Declared(declared)) => {
                let client = ClientSlot { index: cx.index, slot };
                cx.senders.open(cx.now, cx.endpoint, declared, client, grant).inspect(|&sender| {
                    self.slots[slot as usize] = Slot::Open(sender);
                    self.sender_count += 1;
                })
            }
            Some(Slot::OverQuota { .. }) => Err(Reason::Quota),
            Some(Slot::Free) | None => {
                return Err(Corrupt("a message names a slot that is not open"));
            }
        };
        let memory = cx.senders.check_memory(&grant.account, self.uncharged);
        Ok(sender.and_then(|sender| memory.map(|()| sender)))
    }

    /// Reports the message in `frame` as not delivered. If the client's ring has no room for that,
    /// the message stays unread.
    #[cold]
    fn refuse(
        &mut self,
        rings: &mut RingPair,
        frame: &Frame<Up>,
        reason: Reason,
        cx: &mut ServeContext<'_>,
    ) {
        let Up::Send { slot, number: first, .. } = frame.record else { return };
        let verdict = Verdict::NotDelivered(reason);
        self.has_unsent_refusal =
            rings.write(Down::Outcome { slot, first, count: 1, verdict }, &[]).is_err();
        if self.has_unsent_refusal {
            return;
        }
        cx.senders.count_refusal(reason);
        let cost = rings.payload(frame).len() as u64 + MESSAGE_OVERHEAD;
        let freed = match &mut self.slots[slot as usize] {
            Slot::Free => return,
            Slot::Declared(declared) => declared.add_refused(cost),
            Slot::OverQuota { refused_bytes } => {
                *refused_bytes += cost;
                *refused_bytes
            }
            Slot::Open(sender) => cx.senders.get(*sender).add_refused(cost),
        };
        rings.set_freed(slot, freed);
    }

    fn close(&mut self, rings: &RingPair, slot: u32, cx: &mut ServeContext<'_>) {
        if let Some(Slot::Open(sender)) = self.slots.get_mut(slot as usize).map(std::mem::take) {
            self.sender_count -= 1;
            self.blocked.retain(|&blocked| blocked != sender);
            cx.senders.close(cx.now, cx.endpoint, sender);
        }
        // Rule 1: the id is erased here, before it can return to the pool.
        rings.slot(slot).inspect(|slot| slot.reset());
    }

    pub(super) fn close_all(mut self, rings: &RingPair, cx: &mut ServeContext<'_>) {
        self.blocked.clear();
        for slot in 0..self.slots.len() {
            if !matches!(self.slots[slot], Slot::Free) {
                self.close(rings, slot as u32, cx);
            }
        }
    }
}

/// A message that the endpoint rejects is one that the library would never have written.
fn to_corrupt(error: SubmitError) -> Corrupt {
    Corrupt(match error {
        SubmitError::Number => "a sender's message numbers did not rise",
        SubmitError::Overrun => "a sender did not wait for room",
        SubmitError::TooLarge => "a message is over the size limit",
    })
}
