//! What is stored of an incoming stream: how far it has been handed over, and the outcomes.
//!
//! A message that has no outcome is in one of three states:
//!
//! | Its number | Has a listener been shown it? |
//! |---|---|
//! | up to `shown` | Perhaps: it is given only to a listener that asks to see such messages again |
//! | up to `handed` | Only the `holder` knows |
//! | beyond | No: its number is still good |

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;

use super::Source;
use crate::Stamp;
use crate::durable::codec::{Fields, Put};
use crate::durable::lot::{Draft, Run};
use crate::durable::store::{Disk, INCOMING, Key, SETTLEMENTS, Store};
use crate::durable::wire::Origin;
use crate::durable::{Context, Fault, Limits, StreamId};

/// A listener, as it is known across restarts of the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    /// Its user, for whom the kernel vouches.
    pub user: u32,
    /// Its own id, which is not zero.
    pub id: u64,
    /// Whether it asks to see again what may have been shown before.
    pub redelivers: bool,
}

#[derive(Default)]
pub(super) struct Head {
    pub(super) origin: Origin,
    pub(super) source: Source,
    pub(super) token: u64,
    /// The sender has made the outcomes up to this one stable.
    pub(super) confirmed: u64,
    /// What the later ones take of the store.
    pub(super) kept: u64,
    pub(super) shown: u64,
    pub(super) handed: u64,
    /// The most that `handed` has been, and that message's term.
    pub(super) tip: (u64, u64),
    pub(super) holder: Option<Holder>,
}

impl Head {
    /// Whether it keeps so many outcomes that no more may be handed over.
    pub(super) fn is_full(&self, limits: &Limits) -> bool {
        self.kept >= 2 * limits.window as u64
    }
}

pub(super) struct Position {
    pub(super) id: StreamId,
    pub(super) head: Head,
    /// Every message up to this one has its outcome.
    pub(super) settled: u64,
    /// The first and the last of each later stretch of messages that have theirs.
    ahead: BTreeMap<u64, u64>,
    /// The outcomes since the last full lot or commit.
    draft: Option<Draft>,
}

impl Position {
    pub(super) fn new(id: StreamId, head: Head) -> Self {
        Self { id, settled: head.confirmed, head, ahead: BTreeMap::new(), draft: None }
    }

    fn decode(id: StreamId, bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (origin, source) = (Origin::read(&mut fields)?, fields.text()?.parse().ok());
        let [token, confirmed, kept, shown, handed, tip, term] = fields.numbers()?;
        let [user, holder, redelivers, settled, stretches] = fields.numbers()?;
        let holder =
            Some(Holder { user: user.try_into().ok()?, id: holder, redelivers: redelivers != 0 });
        let holder = holder.filter(|holder| holder.id != 0);
        let head = Head {
            origin,
            source,
            token,
            confirmed,
            kept,
            shown,
            handed,
            tip: (tip, term),
            holder,
        };
        let mut this = Self::new(id, head);
        // Listeners seldom settle out of order, so this spares start-up the reading of outcomes.
        this.settled = settled;
        this.ahead.extend((stretches > 0).then_some((0, 0)));
        Some(this)
    }

    pub(super) fn load<D: Disk>(
        store: &mut Store<D>,
        id: StreamId,
        head: &[u8],
    ) -> Result<Self, Fault> {
        let mut this = Self::decode(id, head).ok_or_else(|| Key::head(INCOMING, id).damaged())?;
        store.unconfirmed_bytes += this.head.kept;
        let (has_more, mut next) = (this.ahead.pop_first().is_some(), this.settled + 1);
        while has_more && let Some(lot) = store.find(SETTLEMENTS, id, next)? {
            this.mark(lot.first, lot.last);
            next = lot.last + 1;
        }
        Ok(this)
    }

    pub(super) fn save<D: Disk>(&mut self, store: &mut Store<D>) {
        self.seal(store);
        let Head { ref origin, source, token, confirmed, kept, shown, handed, tip, holder } =
            self.head;
        let holder = holder.map_or([0; 3], |it| [it.user.into(), it.id, it.redelivers.into()]);
        let mut out = Vec::with_capacity(192);
        origin.put(&mut out);
        out.field(source.map(|source| source.to_string()).unwrap_or_default())
            .numbers([token, confirmed, kept, shown, handed, tip.0, tip.1])
            .numbers(holder)
            .numbers([self.settled, self.ahead.len() as u64]);
        store.set(Key::head(INCOMING, self.id), Some(Rc::new(out)));
    }

    pub(super) fn seal<D: Disk>(&mut self, store: &mut Store<D>) {
        if let Some(lot) = self.draft.take().map(Draft::finish) {
            store.put(SETTLEMENTS, self.id, &lot);
            self.head.kept += lot.cost();
            store.unconfirmed_bytes += lot.cost();
        }
    }

    #[inline]
    pub(super) fn has_outcome(&self, sequence: u64) -> bool {
        let before = || self.ahead.range(..=sequence).next_back();
        sequence <= self.settled || before().is_some_and(|(_, &last)| sequence <= last)
    }

    /// The last message that has an outcome.
    pub(super) fn last_outcome(&self) -> u64 {
        self.ahead.last_key_value().map_or(self.settled, |(_, &last)| last)
    }

    #[inline]
    fn mark(&mut self, first: u64, last: u64) {
        let last = self.ahead.remove(&(last + 1)).unwrap_or(last);
        if first == self.settled + 1 {
            self.settled = last;
            return;
        }
        match self.ahead.range_mut(..first).next_back().filter(|(_, end)| **end + 1 == first) {
            Some((_, end)) => *end = last,
            None => drop(self.ahead.insert(first, last)),
        }
    }

    /// Records the outcome of a message that has none.
    #[inline]
    pub(super) fn settle<D: Disk>(&mut self, cx: &mut Context<D>, outcome: Run<'_>) {
        if self.draft.as_ref().is_some_and(|draft| !draft.takes(&outcome, cx.limits.lot)) {
            self.seal(&mut cx.store);
        }
        self.draft.get_or_insert_with(|| Draft::new(outcome.first, 0, Stamp(0))).merge(outcome);
        self.mark(outcome.first, outcome.last);
    }

    /// Discards the outcomes that the sender has made stable. Returns whether there were any.
    pub(super) fn confirm<D: Disk>(
        &mut self,
        store: &mut Store<D>,
        through: u64,
    ) -> Result<bool, Fault> {
        let (through, mut next) = (through.min(self.settled), self.head.confirmed + 1);
        if through < next {
            return Ok(false);
        }
        self.seal(store);
        while next <= through {
            let lot = store.get(SETTLEMENTS, self.id, next)?;
            if lot.last <= through {
                store.remove(SETTLEMENTS, self.id, &lot);
                self.head.kept -= lot.cost();
                store.unconfirmed_bytes -= lot.cost();
            }
            next = lot.last + 1;
        }
        self.head.confirmed = through;
        Ok(true)
    }
}
