//! The records of a client that sends.

use amo_proto::{Message, SenderId, Span, SubmitError, Time};
use amo_ring::{Corrupt, Down, Frame, MESSAGE_OVERHEAD, Reason, RingPair, Up, Verdict};

use super::attachment::{Serving, TURN_BYTES};
use super::senders::Named;
use super::tab::LOT;
use crate::grant::ClientGrant;
use crate::usage::Event;

const _: () = assert!(MESSAGE_OVERHEAD == amo_proto::MESSAGE_OVERHEAD);

#[derive(Default)]
enum Slot {
    #[default]
    Free,
    /// It becomes a sender at its first message that is let in.
    Named(Box<Named>),
    /// Its user has too many that are only named, so it has no address and never sends. This has
    /// the bytes that it has been refused.
    Nameless(u64),
    Open(SenderId),
}

#[derive(Default)]
pub(super) struct Sending {
    slots: Vec<Slot>,
    /// The senders with outcomes for which the client has no room.
    pub(super) blocked: Vec<SenderId>,
    /// Whether the daemon is stopping, and leaves its records for the next.
    pub(super) is_held: bool,
    /// Whether a refusal waits for room.
    is_refusing: bool,
    /// What this turn has accepted. Other shards share the meters, so they are changed once a turn.
    uncharged: usize,
    /// How many slots are open, and how many messages have been accepted.
    pub(super) senders: usize,
    pub(super) messages: u64,
}

impl Sending {
    /// A client that takes no outcomes gets no more messages taken, which bounds its outcomes.
    pub(super) fn is_blocked(&self) -> bool {
        self.is_held || self.is_refusing || !self.blocked.is_empty()
    }

    pub(super) fn open(&self) -> impl Iterator<Item = SenderId> {
        self.slots
            .iter()
            .filter_map(|slot| if let Slot::Open(id) = slot { Some(*id) } else { None })
    }

    pub(super) fn shrink(&mut self) {
        while self.slots.pop_if(|last| matches!(last, Slot::Free)).is_some() {}
        self.slots.shrink_to_fit();
    }

    #[inline]
    pub(super) fn serve(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        serving: &mut Serving<'_>,
    ) -> Result<bool, Corrupt> {
        let notified = rings.take_notification();
        if notified {
            self.is_refusing = false;
            for sender in self.blocked.drain(..) {
                serving.senders.get(sender).is_blocked = false;
                serving.endpoint.wake_sender(sender);
            }
        }
        let took = self.take_records(rings, grant, serving);
        grant.account.charge(std::mem::take(&mut self.uncharged));
        Ok(took? || notified)
    }

    #[inline]
    fn take_records(
        &mut self,
        rings: &mut RingPair,
        grant: &ClientGrant,
        serving: &mut Serving<'_>,
    ) -> Result<bool, Corrupt> {
        let mut bytes = 0;
        while bytes < TURN_BYTES
            && (!self.is_blocked() || serving.is_last)
            && let Some(frame) = rings.peek()?
        {
            match frame.record {
                Up::Send { slot, number, .. } => match self.admit(slot, grant, serving)? {
                    Ok(sender) => {
                        bytes += self.take_lot(rings, frame, sender, serving)?;
                        continue;
                    }
                    Err(reason) => {
                        let cost = rings.payload(&frame).len() as u64 + MESSAGE_OVERHEAD;
                        self.refuse(rings, (slot, number, cost), reason, serving);
                        if self.is_refusing && !serving.is_last {
                            break;
                        }
                    }
                },
                Up::Open { .. } => self.name(rings, &frame, grant, serving)?,
                Up::Close { slot } => {
                    // Rule 1: a message that counts as untaken must find its sender's id still there.
                    rings.release();
                    self.close(rings, slot, serving);
                }
                _ => return Err(Corrupt("a sender wrote a listener's record")),
            }
            bytes += frame.size();
            rings.consume(&frame);
        }
        if bytes > 0 {
            // "Taken" is published here, before the endpoint can transmit any of it.
            rings.release();
        }
        Ok(bytes > 0)
    }

    /// Submits a message that has been let in, and with it the small ones of its sender that
    /// follow. Returns how much of the ring they took.
    #[inline(never)]
    fn take_lot(
        &mut self,
        rings: &mut RingPair,
        mut frame: Frame<Up>,
        sender: SenderId,
        serving: &mut Serving<'_>,
    ) -> Result<usize, Corrupt> {
        let Up::Send { slot: own, number: first, .. } = frame.record else { return Ok(0) };
        let mut submitter = serving.endpoint.submitter(sender);
        let (mut next, mut cost, mut bytes, mut result) = (first, 0, 0, Ok(()));
        while let Up::Send { slot, number, call, timeout } = frame.record
            && (slot, number) == (own, next)
            && let payload = rings.payload(&frame)
            && let more = payload.len() as u64 + MESSAGE_OVERHEAD
            && (cost == 0 || cost + more <= LOT)
        {
            let deadline = timeout.map_or(Time::NEVER, |it| serving.now + Span::from(it));
            result = submitter.submit(Message { number, call, deadline, payload });
            if result.is_err() {
                break;
            }
            (next, cost, bytes) = (next + 1, cost + more, bytes + frame.size());
            rings.consume(&frame);
            // A record that makes no sense is left for the caller to find.
            let Ok(Some(following)) = rings.peek() else { break };
            frame = following;
        }
        if next > first {
            serving.senders.get(sender).tab.add(serving.now, first..next, cost);
            self.messages += next - first;
            self.uncharged += cost as usize;
        }
        result.map(|()| bytes).map_err(misuse)
    }

    fn name(
        &mut self,
        rings: &RingPair,
        frame: &Frame<Up>,
        grant: &ClientGrant,
        serving: &Serving<'_>,
    ) -> Result<(), Corrupt> {
        let Up::Open { slot, returning, takes_back } = frame.record else { return Ok(()) };
        rings.slot(slot).ok_or(Corrupt("a slot is out of range"))?;
        if self.slots.len() <= slot as usize {
            self.slots.resize_with(slot as usize + 1, Slot::default);
        }
        let Slot::Free = self.slots[slot as usize] else {
            return Err(Corrupt("a slot was opened twice"));
        };
        let limit = serving.senders.policy.senders_per_user + rings.geometry().slots as usize;
        self.slots[slot as usize] = match grant.account.waiting.take(limit) {
            Some(place) => {
                Slot::Named(Named::read(rings.payload(frame), returning, takes_back, place)?.into())
            }
            None => Slot::Nameless(0),
        };
        Ok(())
    }

    /// The sender that gets a slot's next message, or why none does.
    #[inline]
    fn admit(
        &mut self,
        slot: u32,
        grant: &ClientGrant,
        serving: &mut Serving<'_>,
    ) -> Result<Result<SenderId, Reason>, Corrupt> {
        let sender = match self.slots.get(slot as usize) {
            Some(&Slot::Open(sender)) if serving.senders.get(sender).is_denied => {
                Err(Reason::Denied)
            }
            Some(&Slot::Open(sender)) => Ok(sender),
            Some(Slot::Named(named)) => named.open(slot, grant, serving).inspect(|&sender| {
                self.slots[slot as usize] = Slot::Open(sender);
                self.senders += 1;
            }),
            Some(Slot::Nameless(_)) => Err(Reason::Quota),
            Some(Slot::Free) | None => {
                return Err(Corrupt("a message names a slot that is not open"));
            }
        };
        let memory = serving.senders.check_memory(&grant.account, self.uncharged);
        Ok(sender.and_then(|sender| memory.map(|()| sender)))
    }

    /// If the client has no room for the refusal, the message stays in its ring.
    #[cold]
    fn refuse(
        &mut self,
        rings: &mut RingPair,
        (slot, first, cost): (u32, u64, u64),
        reason: Reason,
        serving: &mut Serving<'_>,
    ) {
        let verdict = Verdict::NotDelivered(reason);
        self.is_refusing =
            rings.write(Down::Outcome { slot, first, count: 1, verdict }, &[]).is_err();
        if self.is_refusing {
            return;
        }
        serving.senders.tally.count(verdict, 1);
        let is_denial = reason == Reason::Denied;
        let event = if is_denial { Event::MessageDenied } else { Event::MessageOverLimit };
        serving.senders.node.usage.count(event);
        let (refused, sent) = match &mut self.slots[slot as usize] {
            Slot::Free => return,
            Slot::Named(named) => (&mut named.refused, 0),
            Slot::Nameless(refused) => (refused, 0),
            Slot::Open(sender) => {
                let info = serving.senders.get(*sender);
                (&mut info.refused, info.tab.freed())
            }
        };
        *refused += cost;
        rings.set_freed(slot, *refused + sent);
    }

    fn close(&mut self, rings: &RingPair, slot: u32, serving: &mut Serving<'_>) {
        if let Some(Slot::Open(sender)) = self.slots.get_mut(slot as usize).map(std::mem::take) {
            self.senders -= 1;
            let info = serving.senders.get(sender);
            info.home = None;
            // Nobody is left to take its messages back, so a shutdown must try to deliver them.
            serving.endpoint.set_returnable(sender, info.is_stream());
            self.blocked.retain(|&blocked| blocked != sender);
            serving.endpoint.close_sender(serving.now, sender);
        }
        // Rule 1: the id is erased here, before it can return to the pool.
        rings.slot(slot).inspect(|slot| slot.reset());
    }

    pub(super) fn close_all(mut self, rings: &RingPair, serving: &mut Serving<'_>) {
        self.blocked.clear();
        for slot in 0..self.slots.len() {
            if !matches!(self.slots[slot], Slot::Free) {
                self.close(rings, slot as u32, serving);
            }
        }
    }
}

fn misuse(error: SubmitError) -> Corrupt {
    Corrupt(match error {
        SubmitError::Number => "a sender's message numbers did not rise",
        SubmitError::Overrun => "a sender did not wait for room",
        SubmitError::TooLarge => "a message is over the size limit",
    })
}
