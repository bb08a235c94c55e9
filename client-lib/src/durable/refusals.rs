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

/// The daemon's word that it stores no more.
pub(super) struct Refusal {
    pub(super) problem: RefusalKind,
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
        let kind = match self.problem {
            RefusalKind::Full => Error::Full,
            RefusalKind::Denied => Error::Denied,
            RefusalKind::Busy => Error::Busy,
            RefusalKind::Invalid => Error::Refused,
            RefusalKind::Broken => Error::Broken,
        };
        kind(self.text.clone())
    }

    fn can_be_cleared(&self) -> bool {
        matches!(self.problem, RefusalKind::Full | RefusalKind::Denied)
    }
}

#[derive(Default)]
pub(super) struct Refusals {
    /// The refusal that stops all new messages.
    current: Option<Arc<Refusal>>,
    /// Who was given each number that is not yet stored, in order.
    holders: VecDeque<(u64, Caller)>,
    /// Void numbers whose holders have neither waited for them nor been given them again.
    void: BTreeMap<(Caller, u64), Arc<Refusal>>,
    /// Callers that have lost messages and do not know. Their next message fails, so that it
    /// cannot overtake those.
    untold: BTreeMap<Caller, Arc<Refusal>>,
    /// Callers that have been told and have not yet gone on, each with the refusal's `last_kept`.
    told: BTreeMap<Caller, u64>,
    /// Messages have been sent side by side. One caller may then stand for several, as futures in
    /// one task do, and the one that resumes need not be the one that was told.
    is_concurrent: bool,
    /// The `last_kept` of the first refusal since the daemon was last given up on.
    first: Option<u64>,
}

impl Refusals {
    pub(super) fn current(&self) -> Option<Arc<Refusal>> {
        self.current.clone()
    }

    /// The refusal that `caller` must get in place of a number for its next message.
    #[inline]
    pub(super) fn stopping(&self, caller: Caller) -> Option<Arc<Refusal>> {
        self.current.as_ref().or_else(|| self.untold.get(&caller)).cloned()
    }

    /// `caller` is about to submit, and `is_beside_another` if a `send` or a `call` is in progress.
    #[inline]
    pub(super) fn submitting(&mut self, caller: Caller, is_beside_another: bool) {
        let follows_another = self.holders.back().is_some_and(|&(_, holder)| holder != caller);
        self.is_concurrent |= is_beside_another || follows_another;
    }

    /// `caller` has gone on from any refusal that it was told of.
    #[inline]
    pub(super) fn submitted(&mut self, caller: Caller) {
        self.told.remove(&caller);
    }

    /// `caller` may ask about this message later, by its number alone.
    #[inline]
    pub(super) fn hold(&mut self, caller: Caller, sequence: u64) {
        let place = self.holders.partition_point(|&(earlier, _)| earlier < sequence);
        self.holders.insert(place, (sequence, caller));
    }

    /// The message that `caller` knows by this number has been refused.
    pub(super) fn make_void(&mut self, caller: Caller, sequence: u64, refusal: &Arc<Refusal>) {
        self.void.insert((caller, sequence), refusal.clone());
        self.untold.insert(caller, refusal.clone());
    }

    pub(super) fn stored(&mut self, through: u64) {
        self.holders.drain(..self.holders.partition_point(|&(sequence, _)| sequence <= through));
    }

    pub(super) fn refuse(&mut self, refusal: &Arc<Refusal>) {
        if self.void.len() > MAX_REMEMBERED {
            self.void.retain(|(caller, _), _| self.untold.contains_key(caller));
        }
        if self.void.len() > MAX_REMEMBERED {
            (self.void, self.untold) = Default::default();
        }
        while let Some(&(sequence, caller)) =
            self.holders.back().filter(|it| it.0 > refusal.last_kept)
        {
            self.holders.pop_back();
            self.make_void(caller, sequence, refusal);
        }
        self.first.get_or_insert(refusal.last_kept);
        self.current = Some(refusal.clone());
    }

    /// The refusal that voided the message which `caller` knows by this number.
    pub(super) fn take_void(&mut self, caller: Caller, sequence: u64) -> Option<Arc<Refusal>> {
        self.void.remove(&(caller, sequence))
    }

    /// The error to give `caller`, who then knows of the refusal.
    #[cold]
    pub(super) fn tell(&mut self, caller: Caller, refusal: &Refusal) -> Error {
        self.untold.remove(&caller);
        if self.told.len() >= MAX_REMEMBERED {
            (self.told, self.is_concurrent) = (BTreeMap::new(), true);
        }
        self.told.entry(caller).or_insert(refusal.last_kept);
        refusal.error()
    }

    /// Whether `resume_at(sequence)` is an answer to a refusal. Any messages from that number on
    /// are then others', who resumed sooner, and a replay would skip new messages for them.
    pub(super) fn is_answered_by(&self, caller: Caller, sequence: u64) -> bool {
        let own = self.told.get(&caller).copied();
        let anyones = self.first.filter(|_| self.is_concurrent);
        own.into_iter().chain(anyones).any(|last_kept| last_kept < sequence)
    }

    /// The daemon has been given up on, so messages are in doubt and a replay is to be expected.
    pub(super) fn expect_replay(&mut self) {
        self.first = None;
    }

    /// `caller` wants the stream to take messages again.
    pub(super) fn clear(&mut self, caller: Caller) {
        self.current.take_if(|refusal| refusal.can_be_cleared());
        self.told.remove(&caller);
    }

    /// `caller` has named its next number, and so knows what is stored.
    pub(super) fn count_as_told(&mut self, caller: Caller) {
        self.untold.remove(&caller);
    }
}
