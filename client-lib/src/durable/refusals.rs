//! What a refusal means to each of the callers that share a stream.
//!
//! A refusal voids every number after the last stored one, and those numbers are then given to
//! other messages. So a number alone does not say which message a caller means. This module
//! remembers who held the void numbers, and who has been told of a refusal.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use amo_ring::durable::RefusalKind;

use super::caller::Caller;
use crate::Error;

/// How many void numbers, and how many callers, are remembered from earlier refusals.
const MAX_REMEMBERED: usize = 1 << 16;

/// The daemon's notice that it stores no more of a stream's messages.
pub(super) struct Refusal {
    pub(super) kind: RefusalKind,
    pub(super) text: String,
    /// The last message that is not void.
    pub(super) last_kept: u64,
    /// The last message that an earlier daemon may have stored all the same.
    pub(super) last_in_doubt: u64,
    /// The last message that can have an outcome.
    pub(super) last_outcome: u64,
}

impl Refusal {
    pub(super) fn error(&self) -> Error {
        let kind = match self.kind {
            RefusalKind::Full => Error::Full,
            RefusalKind::Denied => Error::Denied,
            RefusalKind::Busy => Error::Busy,
            RefusalKind::Invalid => Error::Refused,
            RefusalKind::Broken => Error::Broken,
        };
        kind(self.text.clone())
    }

    fn can_be_cleared(&self) -> bool {
        matches!(self.kind, RefusalKind::Full | RefusalKind::Denied)
    }
}

/// Which callers have lost messages to a refusal, and which of them know it. The outbox owns it.
#[derive(Default)]
pub(super) struct Refusals {
    /// The refusal that stops all new messages.
    current: Option<Arc<Refusal>>,
    /// Who was given each number that is not yet stored, in order.
    holders: VecDeque<(u64, Caller)>,
    /// Void numbers whose holders have neither waited for them nor been given them again.
    void: BTreeMap<(Caller, u64), Arc<Refusal>>,
    /// Callers that have lost messages and have not been told. Their next message fails, so that it
    /// cannot overtake the lost ones.
    uninformed: BTreeMap<Caller, Arc<Refusal>>,
    /// Callers that have been told and have not sent or resumed since, each with the refusal's
    /// `last_kept`.
    informed: BTreeMap<Caller, u64>,
    /// Messages have been sent concurrently. One caller may then stand for several, as futures in
    /// one task do, and the caller that resumes need not be the one that was told.
    is_concurrent: bool,
    /// The `last_kept` of the first refusal since the daemon was last given up on.
    first_last_kept: Option<u64>,
}

impl Refusals {
    pub(super) fn current(&self) -> Option<Arc<Refusal>> {
        self.current.clone()
    }

    /// The refusal that `caller` must get in place of a number for its next message.
    #[inline]
    pub(super) fn blocking_refusal(&self, caller: Caller) -> Option<Arc<Refusal>> {
        self.current.as_ref().or_else(|| self.uninformed.get(&caller)).cloned()
    }

    /// Notes that `caller` is about to submit. `is_during_another` says that a `send` or a `call`
    /// is in progress.
    #[inline]
    pub(super) fn before_submit(&mut self, caller: Caller, is_during_another: bool) {
        let follows_another = self.holders.back().is_some_and(|&(_, holder)| holder != caller);
        self.is_concurrent |= is_during_another || follows_another;
    }

    /// Notes that `caller` has submitted, and so has moved on from any refusal that it was told of.
    #[inline]
    pub(super) fn after_submit(&mut self, caller: Caller) {
        self.informed.remove(&caller);
    }

    /// Notes that `caller` was given this number, and may ask about the message by the number
    /// alone.
    #[inline]
    pub(super) fn record_holder(&mut self, caller: Caller, sequence: u64) {
        let index = self.holders.partition_point(|&(earlier, _)| earlier < sequence);
        self.holders.insert(index, (sequence, caller));
    }

    /// Notes that the message which `caller` knows by this number has been refused.
    pub(super) fn make_void(&mut self, caller: Caller, sequence: u64, refusal: &Arc<Refusal>) {
        self.void.insert((caller, sequence), refusal.clone());
        self.uninformed.insert(caller, refusal.clone());
    }

    pub(super) fn on_stored(&mut self, through: u64) {
        self.holders.drain(..self.holders.partition_point(|&(sequence, _)| sequence <= through));
    }

    pub(super) fn refuse(&mut self, refusal: &Arc<Refusal>) {
        if self.void.len() > MAX_REMEMBERED {
            self.void.retain(|(caller, _), _| self.uninformed.contains_key(caller));
        }
        if self.void.len() > MAX_REMEMBERED {
            (self.void, self.uninformed) = Default::default();
        }
        while let Some(&(sequence, caller)) =
            self.holders.back().filter(|it| it.0 > refusal.last_kept)
        {
            self.holders.pop_back();
            self.make_void(caller, sequence, refusal);
        }
        self.first_last_kept.get_or_insert(refusal.last_kept);
        self.current = Some(refusal.clone());
    }

    /// The refusal that voided the message which `caller` knows by this number.
    pub(super) fn take_void(&mut self, caller: Caller, sequence: u64) -> Option<Arc<Refusal>> {
        self.void.remove(&(caller, sequence))
    }

    /// The error to give `caller`, who then knows of the refusal.
    #[cold]
    pub(super) fn report(&mut self, caller: Caller, refusal: &Refusal) -> Error {
        self.uninformed.remove(&caller);
        if self.informed.len() >= MAX_REMEMBERED {
            (self.informed, self.is_concurrent) = (BTreeMap::new(), true);
        }
        self.informed.entry(caller).or_insert(refusal.last_kept);
        refusal.error()
    }

    /// Whether `resume_at(sequence)` is this caller's response to a refusal, and not a replay. Any
    /// messages from that number on are then those of callers that resumed sooner, and a replay
    /// would skip this caller's new messages as if they were stored.
    pub(super) fn is_response_to_refusal(&self, caller: Caller, sequence: u64) -> bool {
        let own = self.informed.get(&caller).copied();
        let any_callers = self.first_last_kept.filter(|_| self.is_concurrent);
        own.into_iter().chain(any_callers).any(|last_kept| last_kept < sequence)
    }

    /// The daemon has been given up on, so messages are in doubt and a replay is to be expected.
    pub(super) fn expect_replay(&mut self) {
        self.first_last_kept = None;
    }

    /// Lets the stream take messages again, at `caller`'s request, if the refusal is of a kind that
    /// can pass.
    pub(super) fn clear(&mut self, caller: Caller) {
        self.current.take_if(|refusal| refusal.can_be_cleared());
        self.informed.remove(&caller);
    }

    /// `caller` has named its next number, and so knows what is stored.
    pub(super) fn mark_informed(&mut self, caller: Caller) {
        self.uninformed.remove(&caller);
    }
}
