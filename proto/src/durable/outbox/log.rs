//! What is stored of an outgoing stream: its state, its messages and their outcomes.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use crate::Stamp;
use crate::durable::batch::{BATCH_OVERHEAD, Batch, BatchBuilder, EncodedRuns, Run};
use crate::durable::codec::{Fields, Put};
use crate::durable::flaw::flawed;
use crate::durable::key::{Key, MESSAGES, OUTCOMES, OUTGOING};
use crate::durable::store::{Disk, Store};
use crate::durable::{Context, Refusal, StoreError, StreamId};

/// How many batches of forgotten outcomes one turn discards.
const MAX_DISCARDS_PER_TURN: usize = 256;
/// A batch of outcomes up to this size is merged with the next, so that a series of equal outcomes
/// does not grow the store.
const MAX_MERGED_BYTES: usize = 64;

/// An outgoing stream's entry in the store. Only its [`OutgoingLog`] changes it.
#[derive(Default)]
pub(super) struct OutgoingState {
    pub(super) user: u32,
    pub(super) name: String,
    pub(super) address: String,
    /// The id of the last handle to open the stream.
    pub(super) writer: u64,
    /// The receiver's token, or zero. No message is sent until a token is stable.
    pub(super) token: u64,
    /// The last message that has been appended.
    pub(super) stored: u64,
    /// The last message that has an outcome.
    pub(super) settled: u64,
    /// The last outcome that the writer no longer needs.
    pub(super) forgotten: u64,
    /// No outcome up to this one is in the store.
    pub(super) discarded: u64,
    /// The term of message `settled`.
    pub(super) term: u64,
    /// When message `settled` + 1 was stored.
    pub(super) oldest: Stamp,
    /// What the batches of messages count in the quotas.
    pub(super) backlog_bytes: u64,
    /// What the batches of outcomes count in the quotas.
    pub(super) outcome_bytes: u64,
}

impl OutgoingState {
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        out.numbers([self.user.into(), self.writer, self.token, self.term, self.oldest.0])
            .numbers([self.stored, self.settled, self.forgotten, self.discarded])
            .numbers([self.backlog_bytes, self.outcome_bytes])
            .field(&self.name)
            .field(&self.address);
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields::new(bytes);
        let [user, writer, token, term, oldest] = fields.numbers()?;
        let [stored, settled, forgotten, discarded] = fields.numbers()?;
        let [backlog_bytes, outcome_bytes] = fields.numbers()?;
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
            outcome_bytes,
        })
    }

    #[inline]
    pub(super) fn bytes(&self) -> u64 {
        self.backlog_bytes + self.outcome_bytes
    }

    /// Checks that a writer may open the stream. A writer that had it open under an earlier daemon
    /// gives the last message that it was told is `stored`.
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
            // This writer's unstored messages would take numbers that the other writer may have
            // used.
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

/// A stream's `stored` and `settled` as of the last commit.
#[derive(Clone, Copy)]
pub(super) struct Stable {
    pub(super) stored: u64,
    pub(super) settled: u64,
}

/// Owns an outgoing stream's entries in the store. The outbox appends messages to it, and the
/// stream's transmitter gives it their outcomes.
pub(super) struct OutgoingLog {
    id: StreamId,
    state: OutgoingState,
    stable: Stable,
    /// The messages since the last full batch or commit.
    builder: Option<BatchBuilder>,
}

impl OutgoingLog {
    pub(super) fn new(id: StreamId, state: OutgoingState) -> Self {
        let stable = Stable { stored: state.stored, settled: state.settled };
        Self { id, state, stable, builder: None }
    }

    pub(super) fn id(&self) -> StreamId {
        self.id
    }

    /// The state as it will be after the next commit.
    #[inline]
    pub(super) fn state(&self) -> &OutgoingState {
        &self.state
    }

    pub(super) fn into_state(self) -> OutgoingState {
        self.state
    }

    pub(super) fn stable(&self) -> Stable {
        self.stable
    }

    /// Returns whether the writer has changed.
    pub(super) fn set_writer(&mut self, writer: u64) -> bool {
        core::mem::replace(&mut self.state.writer, writer) != writer
    }

    /// Returns whether the token has changed.
    pub(super) fn set_token(&mut self, token: u64) -> bool {
        core::mem::replace(&mut self.state.token, token) != token
    }

    /// Lets the outcomes up to `through` be discarded. Returns whether that is a change.
    pub(super) fn forget(&mut self, through: u64) -> bool {
        let (before, through) = (self.state.forgotten, through.min(self.state.stored));
        self.state.forgotten = before.max(through);
        before < through
    }

    /// Whether a message has been appended since the log was last saved.
    #[inline]
    pub(super) fn has_unsaved_messages(&self) -> bool {
        self.builder.is_some()
    }

    /// Adds the stream's next message. No output goes out before it is committed.
    #[inline]
    pub(super) fn append<D: Disk>(&mut self, cx: &mut Context<D>, run: Run<'_>, term: u64) {
        if let Some(full) =
            self.builder.take_if(|builder| !builder.accepts(&run, cx.limits.batch_bytes))
        {
            cx.store.put(MESSAGES, self.id, &full.finish());
        }
        let state = &mut self.state;
        if state.settled == state.stored {
            state.oldest = cx.wall;
        }
        let builder = self.builder.get_or_insert_with(|| {
            state.backlog_bytes += BATCH_OVERHEAD;
            BatchBuilder::new(run.first, term, cx.wall)
        });
        let before = builder.size();
        builder.push(run);
        state.backlog_bytes += (builder.size() - before) as u64;
        state.stored = run.last;
        match flawed!(cx.limits, StoredBeforeSync) {
            true => self.stable.stored = run.last,
            false => cx.store.require_commit(),
        }
    }

    pub(super) fn save<D: Disk>(&mut self, store: &mut Store<D>) {
        if let Some(builder) = self.builder.take() {
            store.put(MESSAGES, self.id, &builder.finish());
        }
        store.set(Key::state(OUTGOING, self.id), Some(Rc::new(self.state.encode())));
    }

    pub(super) fn on_committed(&mut self) {
        self.stable = Stable { stored: self.state.stored, settled: self.state.settled };
    }

    /// The term of a message, if it is stable and no earlier than `settled`.
    pub(super) fn term_of<D: Disk>(
        &self,
        store: &Store<D>,
        sequence: u64,
    ) -> Result<Option<u64>, StoreError> {
        Ok(match sequence {
            _ if sequence == self.state.settled => Some(self.state.term),
            _ if sequence < self.state.settled || sequence > self.stable.stored => None,
            _ => Some(store.get(MESSAGES, self.id, sequence)?.term()),
        })
    }

    /// Records the next outcomes, which end at `last`, and removes their messages.
    pub(super) fn settle<D: Disk>(
        &mut self,
        cx: &mut Context<D>,
        outcomes: EncodedRuns<'_>,
        last: u64,
    ) -> Result<(), StoreError> {
        let store = &mut cx.store;
        if last > self.state.forgotten {
            self.store_outcomes(store, outcomes)?;
        }
        let (state, mut next) = (&mut self.state, outcomes.first);
        state.oldest = cx.wall;
        while next <= self.stable.stored {
            let batch = store.get(MESSAGES, self.id, next)?;
            if next <= last {
                state.term = batch.term();
            }
            if batch.last() > last {
                state.oldest = batch.stamp();
                break;
            }
            store.remove(MESSAGES, self.id, &batch);
            (state.backlog_bytes, next) = (state.backlog_bytes - batch.cost(), batch.last() + 1);
        }
        state.settled = last;
        Ok(())
    }

    /// Stores outcomes until the writer forgets them.
    fn store_outcomes<D: Disk>(
        &mut self,
        store: &mut Store<D>,
        outcomes: EncodedRuns<'_>,
    ) -> Result<(), StoreError> {
        let state = &mut self.state;
        let has_no_replies = outcomes.bytes.len() <= MAX_MERGED_BYTES
            && outcomes.clone().all(|run| run.bytes.is_empty());
        let before = match has_no_replies && state.settled > state.forgotten {
            true => Some(store.get(OUTCOMES, self.id, state.settled)?),
            false => None,
        };
        let before = before.filter(|batch| batch.size() <= MAX_MERGED_BYTES);
        let mut builder = BatchBuilder::new(
            before.as_ref().map_or(outcomes.first, |batch| batch.first()),
            0,
            Stamp(0),
        );
        before
            .iter()
            .flat_map(|batch| batch.runs(0))
            .chain(outcomes)
            .for_each(|run| builder.merge(run));
        before.iter().for_each(|batch| store.remove(OUTCOMES, self.id, batch));
        let batch = builder.finish();
        state.outcome_bytes =
            state.outcome_bytes + batch.cost() - before.as_ref().map_or(0, Batch::cost);
        store.put(OUTCOMES, self.id, &batch);
        Ok(())
    }

    /// Removes some batches of forgotten outcomes. Returns whether there were any.
    pub(super) fn discard<D: Disk>(&mut self, store: &mut Store<D>) -> Result<bool, StoreError> {
        let (state, mut batches) = (&mut self.state, 0);
        while batches < MAX_DISCARDS_PER_TURN
            && state.outcome_bytes > 0
            && state.discarded < state.forgotten
            && let Some(batch) = store.find(OUTCOMES, self.id, state.discarded + 1)?
            && batch.last() <= state.forgotten
        {
            store.remove(OUTCOMES, self.id, &batch);
            (state.outcome_bytes, state.discarded) =
                (state.outcome_bytes - batch.cost(), batch.last());
            batches += 1;
        }
        Ok(batches > 0)
    }
}
