//! The records of a client that sends.

use std::sync::Arc;

use amo_proto::{
    ClientId, Identity, Incarnation, Message, SenderId, Span, Stamp, SubmitError, Time,
};
use amo_ring::{Address, Corrupt, Down, Frame, MESSAGE_OVERHEAD, Port, Reason, Up, Verdict};

use super::attachment::{Serving, TURN_BYTES};
use super::routes::Target;
use crate::control::Pass;
use crate::node::Node;

const _: () = assert!(MESSAGE_OVERHEAD == amo_proto::MESSAGE_OVERHEAD);

/// What the shard knows of one of the endpoint's senders.
pub(super) struct SenderInfo {
    pub(super) target: Target,
    /// Its client and slot, until it is closed.
    pub(super) home: Option<(usize, u32)>,
    /// The bytes of the messages that were refused before it could be opened.
    pub(super) refused: u64,
    /// Whether it is on its client's list of those that wait for room.
    pub(super) is_blocked: bool,
}

pub(super) struct SenderTable {
    pub(super) node: Arc<Node>,
    pub(super) infos: Vec<Option<SenderInfo>>,
}

impl SenderTable {
    #[inline]
    pub(super) fn get(&mut self, sender: SenderId) -> &mut SenderInfo {
        self.infos[sender.0].as_mut().expect("the endpoint names only senders that it was given")
    }
}

#[derive(Default)]
enum Slot {
    #[default]
    Free,
    /// It becomes a sender at its first message that finds room in the endpoint.
    Named(Box<Named>),
    Open(SenderId),
}

struct Named {
    address: String,
    returning: Option<Identity>,
    refused: u64,
}

#[derive(Default)]
pub(super) struct Sending {
    slots: Vec<Slot>,
    /// The senders with outcomes for which the client has no room.
    pub(super) blocked: Vec<SenderId>,
    /// Whether a refusal waits for room.
    is_refusing: bool,
}

pub(super) fn to_words(Identity { client, number, stamp }: Identity) -> amo_ring::Identity {
    [client.0 as u64, (client.0 >> 64) as u64, number.0.into(), stamp.0]
}

fn from_bytes(bytes: &[u8; 32]) -> Identity {
    let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
    let client = ClientId(u128::from(word(1)) << 64 | u128::from(word(0)));
    Identity { client, number: Incarnation(word(2) as u32), stamp: Stamp(word(3)) }
}

impl Sending {
    /// A client that takes no outcomes gets no more messages taken, which bounds its outcomes.
    pub(super) fn is_blocked(&self) -> bool {
        self.is_refusing || !self.blocked.is_empty()
    }

    pub(super) fn open_senders(&self) -> usize {
        self.slots.iter().filter(|slot| matches!(slot, Slot::Open(_))).count()
    }

    #[inline]
    pub(super) fn serve(
        &mut self,
        port: &mut Port,
        pass: &Pass,
        serving: &mut Serving<'_>,
    ) -> Result<bool, Corrupt> {
        let nudged = port.take_nudge();
        if nudged {
            self.is_refusing = false;
            for sender in self.blocked.drain(..) {
                serving.senders.get(sender).is_blocked = false;
                serving.endpoint.wake_sender(sender);
            }
        }
        let mut bytes = 0;
        while bytes < TURN_BYTES
            && (!self.is_blocked() || serving.is_last)
            && let Some(frame) = port.peek()?
        {
            match frame.record {
                Up::Send { slot, number, call, timeout } => {
                    let deadline =
                        timeout.map_or(Time::NEVER, |timeout| serving.now + Span::from(timeout));
                    if let Some(sender) = self.sender(slot, pass, serving)? {
                        let message =
                            Message { number, call, deadline, payload: port.payload(&frame) };
                        serving.endpoint.submit(sender, message).map_err(misuse)?;
                    } else if !self.refuse(port, &frame, (slot, number), Reason::Busy)
                        && !serving.is_last
                    {
                        break;
                    }
                }
                Up::Open { slot, returning } => self.name(port, &frame, slot, returning)?,
                Up::Close { slot } => self.close(port, slot, serving),
                _ => return Err(Corrupt("a sender wrote a listener's record")),
            }
            bytes += frame.size();
            port.consume(&frame);
        }
        if bytes > 0 {
            // "Taken" is published here, before the endpoint can transmit any of it.
            port.release();
        }
        Ok(nudged || bytes > 0)
    }

    fn name(
        &mut self,
        port: &Port,
        frame: &Frame<Up>,
        slot: u32,
        returning: bool,
    ) -> Result<(), Corrupt> {
        const BAD: Corrupt = Corrupt("a sender's address is malformed");
        port.slot(slot).ok_or(Corrupt("a slot is out of range"))?;
        let bytes = Some(port.payload(frame))
            .filter(|bytes| bytes.len() <= 32 + Address::MAX_LEN)
            .ok_or(BAD)?
            .to_vec();
        let (returning, address) = match returning {
            true => bytes
                .split_first_chunk()
                .map(|(identity, rest)| (Some(from_bytes(identity)), rest))
                .ok_or(BAD)?,
            false => (None, &bytes[..]),
        };
        let address =
            str::from_utf8(address).ok().filter(|text| Address::parse(text).is_ok()).ok_or(BAD)?;
        if self.slots.len() <= slot as usize {
            self.slots.resize_with(slot as usize + 1, Slot::default);
        }
        let Slot::Free = self.slots[slot as usize] else {
            return Err(Corrupt("a slot was opened twice"));
        };
        self.slots[slot as usize] =
            Slot::Named(Box::new(Named { address: address.into(), returning, refused: 0 }));
        Ok(())
    }

    /// `None` if the endpoint has no room for another sender.
    #[inline]
    fn sender(
        &mut self,
        slot: u32,
        pass: &Pass,
        serving: &mut Serving<'_>,
    ) -> Result<Option<SenderId>, Corrupt> {
        match self.slots.get(slot as usize) {
            Some(&Slot::Open(sender)) => Ok(Some(sender)),
            Some(Slot::Named(named)) => Ok(named
                .open(slot, pass, serving)
                .inspect(|&sender| self.slots[slot as usize] = Slot::Open(sender))),
            Some(Slot::Free) | None => Err(Corrupt("a message names a slot that is not open")),
        }
    }

    /// Returns whether the client had room for the refusal.
    #[cold]
    fn refuse(
        &mut self,
        port: &mut Port,
        frame: &Frame<Up>,
        (slot, first): (u32, u64),
        reason: Reason,
    ) -> bool {
        let outcome =
            Down::Outcome { slot, first, count: 1, verdict: Verdict::NotDelivered(reason) };
        self.is_refusing = port.write(outcome, &[]).is_err();
        if let (Slot::Named(named), false) = (&mut self.slots[slot as usize], self.is_refusing) {
            named.refused += port.payload(frame).len() as u64 + MESSAGE_OVERHEAD;
            port.set_freed(slot, named.refused);
        }
        !self.is_refusing
    }

    fn close(&mut self, port: &Port, slot: u32, serving: &mut Serving<'_>) {
        if let Some(Slot::Open(sender)) = self.slots.get_mut(slot as usize).map(std::mem::take) {
            serving.senders.get(sender).home = None;
            self.blocked.retain(|&blocked| blocked != sender);
            serving.endpoint.close_sender(serving.now, sender);
        }
        // Rule 1: the id is erased here, before it can return to the pool.
        port.slot(slot).inspect(|slot| slot.erase());
    }

    pub(super) fn close_all(mut self, port: &Port, serving: &mut Serving<'_>) {
        self.blocked.clear();
        for slot in 0..self.slots.len() {
            if !matches!(self.slots[slot], Slot::Free) {
                self.close(port, slot as u32, serving);
            }
        }
    }
}

impl Named {
    #[cold]
    fn open(&self, slot: u32, pass: &Pass, serving: &mut Serving<'_>) -> Option<SenderId> {
        let Address { host, service } =
            Address::parse(&self.address).expect("it was checked when it was named");
        let ids = &serving.senders.node.ids;
        // Rule 1: a second claimant gets a fresh id.
        let returning = self.returning.filter(|identity| ids.adopt(identity.client));
        let Ok(sender) = serving.endpoint.open_sender(serving.now, service, pass.uid, returning)
        else {
            returning.inspect(|identity| ids.retire(identity.client));
            return None;
        };
        let infos = &mut serving.senders.infos;
        if infos.len() <= sender.0 {
            infos.resize_with(sender.0 + 1, || None);
        }
        let home = Some((serving.index, slot));
        infos[sender.0] = Some(SenderInfo {
            target: host.into(),
            home,
            refused: self.refused,
            is_blocked: false,
        });
        Some(sender)
    }
}

fn misuse(error: SubmitError) -> Corrupt {
    Corrupt(match error {
        SubmitError::Number => "a sender's message numbers did not rise",
        SubmitError::Overrun => "a sender did not wait for room",
        SubmitError::TooLarge => "a message is over the size limit",
    })
}
