//! What is stored of an incoming stream: how far it has been handed over, and the outcomes.
//!
//! A message that has no outcome is in one of three states:
//!
//! | Its number | Has a listener been shown it? |
//! |---|---|
//! | up to `shown` | Perhaps: it is given only to a listener that asks to see such messages again |
//! | up to `handed` | Only the `holder` knows |
//! | beyond | No |

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;

use super::Source;
use crate::Stamp;
use crate::durable::batch::{BatchBuilder, Run};
use crate::durable::codec::{Fields, Put};
use crate::durable::key::{INCOMING, Key, SETTLEMENTS};
use crate::durable::store::{Disk, Store};
use crate::durable::wire::{MessageId, Origin};
use crate::durable::{Context, Limits, StoreError, StreamId};

/// A listener, as it is known across restarts of the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListenerIdentity {
    /// The listener's user, as the kernel reports it.
    pub user: u32,
    /// The id that the listener chose, which is not zero.
    pub id: u64,
    /// Whether the listener asks to see again what may have been shown before.
    pub redelivers: bool,
}

/// An incoming stream's entry in the store. Only its [`IncomingLog`] changes it.
#[derive(Default)]
pub(super) struct IncomingState {
    pub(super) origin: Origin,
    pub(super) source: Source,
    pub(super) token: u64,
    /// The sender has made the outcomes up to this one stable.
    pub(super) confirmed: u64,
    /// The bytes that the later outcomes take in the store.
    pub(super) unconfirmed_bytes: u64,
    pub(super) shown: u64,
    pub(super) handed: u64,
    /// The highest that `handed` has been. It goes back when offers are not taken.
    pub(super) max_handed: MessageId,
    /// The listener to which messages were last handed over.
    pub(super) holder: Option<ListenerIdentity>,
}

impl IncomingState {
    /// Whether so many outcomes are unconfirmed that no more messages may be handed over.
    pub(super) fn is_full(&self, limits: &Limits) -> bool {
        self.unconfirmed_bytes >= 2 * limits.window as u64
    }
}

/// Owns an incoming stream's entries in the store. The stream records hand-overs and outcomes in
/// it, and the inbox saves it at each commit.
pub(super) struct IncomingLog {
    id: StreamId,
    state: IncomingState,
    settled: u64,
    /// The ranges of messages after `settled` that have outcomes: the last number, by the first.
    ahead: BTreeMap<u64, u64>,
    /// The outcomes since the last full batch or commit.
    builder: Option<BatchBuilder>,
}

impl IncomingLog {
    pub(super) fn new(id: StreamId, state: IncomingState) -> Self {
        Self { id, settled: state.confirmed, state, ahead: BTreeMap::new(), builder: None }
    }

    fn decode(id: StreamId, bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields::new(bytes);
        let (origin, source) = (Origin::decode(&mut fields)?, fields.text()?.parse().ok());
        let [token, confirmed, unconfirmed_bytes, shown, handed, sequence, term] =
            fields.numbers()?;
        let [user, holder, redelivers, settled, ranges] = fields.numbers()?;
        let holder = Some(ListenerIdentity {
            user: user.try_into().ok()?,
            id: holder,
            redelivers: redelivers != 0,
        });
        let holder = holder.filter(|holder| holder.id != 0);
        let state = IncomingState {
            origin,
            source,
            token,
            confirmed,
            unconfirmed_bytes,
            shown,
            handed,
            max_handed: MessageId { sequence, term },
            holder,
        };
        let mut this = Self::new(id, state);
        // Listeners seldom settle out of order, so start-up seldom has to read outcomes. If it
        // must, a placeholder range tells `load` so.
        this.settled = settled;
        this.ahead.extend((ranges > 0).then_some((0, 0)));
        Some(this)
    }

    pub(super) fn load<D: Disk>(
        store: &mut Store<D>,
        id: StreamId,
        state: &[u8],
    ) -> Result<Self, StoreError> {
        let mut this = Self::decode(id, state).ok_or_else(|| Key::state(INCOMING, id).damaged())?;
        store.add_unconfirmed(this.state.unconfirmed_bytes);
        let (has_ranges, mut next) = (this.ahead.pop_first().is_some(), this.settled + 1);
        while has_ranges && let Some(batch) = store.find(SETTLEMENTS, id, next)? {
            this.mark_settled(batch.first(), batch.last());
            next = batch.last() + 1;
        }
        Ok(this)
    }

    pub(super) fn save<D: Disk>(&mut self, store: &mut Store<D>) {
        self.finish_batch(store);
        let IncomingState {
            ref origin,
            source,
            token,
            confirmed,
            unconfirmed_bytes,
            shown,
            handed,
            max_handed,
            holder,
        } = self.state;
        let holder = holder.map_or([0; 3], |it| [it.user.into(), it.id, it.redelivers.into()]);
        let mut out = Vec::with_capacity(192);
        origin.encode(&mut out);
        out.field(source.map(|source| source.to_string()).unwrap_or_default())
            .numbers([
                token,
                confirmed,
                unconfirmed_bytes,
                shown,
                handed,
                max_handed.sequence,
                max_handed.term,
            ])
            .numbers(holder)
            .numbers([self.settled, self.ahead.len() as u64]);
        store.set(Key::state(INCOMING, self.id), Some(Rc::new(out)));
    }

    pub(super) fn id(&self) -> StreamId {
        self.id
    }

    /// The state as it will be after the next commit.
    #[inline]
    pub(super) fn state(&self) -> &IncomingState {
        &self.state
    }

    /// Every message up to this one has its outcome.
    #[inline]
    pub(super) fn settled(&self) -> u64 {
        self.settled
    }

    /// Returns whether the source has changed.
    pub(super) fn set_source(&mut self, source: Source) -> bool {
        core::mem::replace(&mut self.state.source, source) != source
    }

    /// Makes `holder` the stream's listener. It must have been shown nothing beyond `shown` or the
    /// last outcome, so whatever was handed over after those is taken back.
    pub(super) fn set_holder(&mut self, holder: ListenerIdentity) {
        self.state.shown = self.state.shown.max(self.last_outcome());
        (self.state.handed, self.state.holder) = (self.state.shown, Some(holder));
    }

    pub(super) fn take_holder(&mut self) -> Option<ListenerIdentity> {
        self.state.holder.take()
    }

    /// Hands over the messages up to `last`.
    pub(super) fn hand_over(&mut self, last: MessageId) {
        self.state.handed = last.sequence;
        self.state.max_handed = self.state.max_handed.max(last);
    }

    /// Takes back the messages after `taken`, but for any that may have been shown.
    pub(super) fn take_back_after(&mut self, taken: u64) {
        self.state.handed = self.state.shown.max(taken).max(self.last_outcome());
    }

    /// Records that the messages up to `sequence` may have been shown, if they were handed over.
    pub(super) fn mark_shown(&mut self, sequence: u64) {
        self.state.shown = self.state.shown.max(sequence.min(self.state.handed));
    }

    /// Records that any message that has been handed over may have been shown.
    pub(super) fn mark_all_shown(&mut self) {
        self.state.shown = self.state.handed;
    }

    /// Moves the outcomes that are still being batched to the store.
    pub(super) fn finish_batch<D: Disk>(&mut self, store: &mut Store<D>) {
        if let Some(batch) = self.builder.take().map(BatchBuilder::finish) {
            store.put(SETTLEMENTS, self.id, &batch);
            self.state.unconfirmed_bytes += batch.cost();
            store.add_unconfirmed(batch.cost());
        }
    }

    #[inline]
    pub(super) fn has_outcome(&self, sequence: u64) -> bool {
        let before = || self.ahead.range(..=sequence).next_back();
        sequence <= self.settled || before().is_some_and(|(_, &last)| sequence <= last)
    }

    /// The last message that has an outcome.
    fn last_outcome(&self) -> u64 {
        self.ahead.last_key_value().map_or(self.settled, |(_, &last)| last)
    }

    #[inline]
    fn mark_settled(&mut self, first: u64, last: u64) {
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
        if self
            .builder
            .as_ref()
            .is_some_and(|builder| !builder.accepts(&outcome, cx.limits.batch_bytes))
        {
            self.finish_batch(&mut cx.store);
        }
        self.builder
            .get_or_insert_with(|| BatchBuilder::new(outcome.first, 0, Stamp(0)))
            .merge(outcome);
        self.mark_settled(outcome.first, outcome.last);
    }

    /// Discards the outcomes that the sender has made stable. Returns whether there were any.
    pub(super) fn confirm<D: Disk>(
        &mut self,
        store: &mut Store<D>,
        through: u64,
    ) -> Result<bool, StoreError> {
        let (through, mut next) = (through.min(self.settled), self.state.confirmed + 1);
        if through < next {
            return Ok(false);
        }
        self.finish_batch(store);
        while next <= through {
            let batch = store.get(SETTLEMENTS, self.id, next)?;
            if batch.last() <= through {
                store.remove(SETTLEMENTS, self.id, &batch);
                self.state.unconfirmed_bytes -= batch.cost();
                store.remove_unconfirmed(batch.cost());
            }
            next = batch.last() + 1;
        }
        self.state.confirmed = through;
        Ok(true)
    }
}
