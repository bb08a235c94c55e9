//! What is stored of an outgoing stream: its head, its messages and their outcomes.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use crate::Stamp;
use crate::durable::codec::{Fields, Put};
use crate::durable::lot::{Draft, Lot, Runs};
use crate::durable::store::{Disk, Key, MESSAGES, OUTGOING, RESULTS, Store};
use crate::durable::{Context, Fault, Refusal, StreamId};

/// How many lots of forgotten outcomes one turn discards.
const TURN_LOTS: usize = 256;
/// A lot of outcomes this small is joined by the next, so that equal ones take no more room.
const SMALL: usize = 64;

#[derive(Default)]
pub(super) struct Head {
    pub(super) user: u32,
    pub(super) name: String,
    pub(super) address: String,
    /// The last handle to open it.
    pub(super) writer: u64,
    /// The receiver's. No message is sent until one is stable.
    pub(super) token: u64,
    /// The last message, the last that has an outcome, and the last whose outcome may go.
    pub(super) stored: u64,
    pub(super) settled: u64,
    pub(super) forgotten: u64,
    /// No outcome up to this one is in the store.
    pub(super) discarded: u64,
    /// The term of message `settled`, and the time of the next.
    pub(super) term: u64,
    pub(super) oldest: Stamp,
    /// What its lots of messages cost, and its lots of outcomes.
    pub(super) backlog_bytes: u64,
    pub(super) result_bytes: u64,
}

impl Head {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        out.numbers([self.user.into(), self.writer, self.token, self.term, self.oldest.0])
            .numbers([self.stored, self.settled, self.forgotten, self.discarded])
            .numbers([self.backlog_bytes, self.result_bytes])
            .field(&self.name)
            .field(&self.address);
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let [user, writer, token, term, oldest] = fields.numbers()?;
        let [stored, settled, forgotten, discarded] = fields.numbers()?;
        let [backlog_bytes, result_bytes] = fields.numbers()?;
        Some(Self {
            user: user.try_into().ok()?,
            name: fields.text()?.into(),
            address: fields.text()?.into(),
            writer,
            token,
            stored,
            settled,
            forgotten,
            discarded,
            term,
            oldest: Stamp(oldest),
            backlog_bytes,
            result_bytes,
        })
    }

    #[inline]
    pub(super) fn bytes(&self) -> u64 {
        self.backlog_bytes + self.result_bytes
    }

    /// Whether a writer may have it. One that an earlier daemon let in knows what was `stored`.
    pub(super) fn admit(
        &self,
        address: &str,
        writer: u64,
        stored: Option<u64>,
    ) -> Result<(), Refusal> {
        let Self { name, address: own, stored: last, .. } = self;
        match stored {
            Some(stored) if stored > *last => Err(Refusal::Broken(format!(
                "stream {name:?} had {stored} messages and now has {last}: its store has been \
                 rolled back or damaged"
            ))),
            // What it has yet to store would take numbers that the other may have used.
            Some(_) if writer != self.writer => Err(Refusal::Busy(format!(
                "another handle has opened stream {name:?} since the daemon restarted"
            ))),
            _ if !address.is_empty() && address != own => Err(Refusal::Invalid(format!(
                "stream {name:?} leads to {own:?}, not to {address:?}; choose another name, or drop it"
            ))),
            _ => Ok(()),
        }
    }
}

/// The numbers of a head as they are on disk.
pub(super) struct Stable {
    pub(super) stored: u64,
    pub(super) settled: u64,
}

pub(super) struct Outflow {
    pub(super) id: StreamId,
    pub(super) head: Head,
    pub(super) stable: Stable,
    /// The messages since the last full lot or commit.
    pub(super) draft: Option<Draft>,
}

impl Outflow {
    pub(super) fn new(id: StreamId, head: Head) -> Self {
        Self {
            id,
            stable: Stable { stored: head.stored, settled: head.settled },
            head,
            draft: None,
        }
    }

    pub(super) fn save<D: Disk>(&mut self, store: &mut Store<D>) {
        if let Some(draft) = self.draft.take() {
            store.put(MESSAGES, self.id, &draft.finish());
        }
        store.set(Key::head(OUTGOING, self.id), Some(Rc::new(self.head.encode())));
    }

    pub(super) fn committed(&mut self) {
        self.stable = Stable { stored: self.head.stored, settled: self.head.settled };
    }

    /// The term of a message, if it is stable and no earlier than `settled`.
    pub(super) fn term_of<D: Disk>(
        &self,
        store: &Store<D>,
        sequence: u64,
    ) -> Result<Option<u64>, Fault> {
        Ok(match sequence {
            _ if sequence == self.head.settled => Some(self.head.term),
            _ if sequence < self.head.settled || sequence > self.stable.stored => None,
            _ => Some(store.get(MESSAGES, self.id, sequence)?.term),
        })
    }

    /// Takes the next outcomes, which end at `last`, and lets their messages go.
    pub(super) fn settle<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        outcomes: Runs<'_>,
        last: u64,
    ) -> Result<(), Fault> {
        let store = &mut cx.store;
        if last > self.head.forgotten {
            self.keep(store, outcomes)?;
        }
        let (head, mut next) = (&mut self.head, outcomes.first);
        head.oldest = cx.wall;
        while next <= self.stable.stored {
            let lot = store.get(MESSAGES, self.id, next)?;
            if next <= last {
                head.term = lot.term;
            }
            if lot.last > last {
                head.oldest = lot.stamp;
                break;
            }
            store.remove(MESSAGES, self.id, &lot);
            (head.backlog_bytes, next) = (head.backlog_bytes - lot.cost(), lot.last + 1);
        }
        head.settled = last;
        Ok(())
    }

    fn keep<D: Disk>(&mut self, store: &mut Store<D>, outcomes: Runs<'_>) -> Result<(), Fault> {
        let head = &mut self.head;
        let is_bare =
            outcomes.bytes.len() <= SMALL && outcomes.clone().all(|run| run.bytes.is_empty());
        let before = match is_bare && head.settled > head.forgotten {
            true => Some(store.get(RESULTS, self.id, head.settled)?),
            false => None,
        };
        let before = before.filter(|lot| lot.size() <= SMALL);
        let mut draft =
            Draft::new(before.as_ref().map_or(outcomes.first, |lot| lot.first), 0, Stamp(0));
        before.iter().flat_map(|lot| lot.runs(0)).chain(outcomes).for_each(|run| draft.merge(run));
        before.iter().for_each(|lot| store.remove(RESULTS, self.id, lot));
        let lot = draft.finish();
        head.result_bytes = head.result_bytes + lot.cost() - before.as_ref().map_or(0, Lot::cost);
        store.put(RESULTS, self.id, &lot);
        Ok(())
    }

    /// Removes some lots of forgotten outcomes. Returns whether there were any.
    pub(super) fn discard<D: Disk>(&mut self, store: &mut Store<D>) -> Result<bool, Fault> {
        let (head, mut lots) = (&mut self.head, 0);
        while lots < TURN_LOTS
            && head.result_bytes > 0
            && head.discarded < head.forgotten
            && let Some(lot) = store.find(RESULTS, self.id, head.discarded + 1)?
            && lot.last <= head.forgotten
        {
            store.remove(RESULTS, self.id, &lot);
            (head.result_bytes, head.discarded) = (head.result_bytes - lot.cost(), lot.last);
            lots += 1;
        }
        Ok(lots > 0)
    }
}
