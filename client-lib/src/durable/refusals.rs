//! What a refusal means to each of the callers that share a stream.
//!
//! A refusal voids every number after the last stored one, and those numbers are then given to
//! other messages. So a number alone does not say which message a caller means. This module
//! remembers who held the void numbers, and who has been told of a refusal.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use amo_ring::durable::Problem;

use super::caller::Caller;
use crate::Error;

/// How many void numbers, and how many callers, are remembered from earlier refusals.
const MAX_REMEMBERED: usize = 1 << 16;

/// The daemon's word that it stores no more.
pub(super) struct Refusal {
    pub(super) problem: Problem,
    pub(super) text: String,
    /// The last message that is not void.
    pub(super) last_kept: u64,
    /// The last message that can have an outcome.
    pub(super) last_outcome: u64,
}

impl Refusal {
    pub(super) fn error(&self) -> Error {
        let kind = match self.problem {
            Problem::Full => Error::Full,
            Problem::Denied => Error::Denied,
            Problem::Busy => Error::Busy,
            Problem::Invalid => Error::Refused,
            Problem::Broken => Error::Broken,
        };
        kind(self.text.clone())
    }

    fn can_be_cleared(&self) -> bool {
        matches!(self.problem, Problem::Full | Problem::Denied)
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
    /// `told` has overflowed, so any caller may have been told.
    has_lost_count: bool,
    /// The first refusal's `last_kept`.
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

    /// `caller` has been given a number.
    #[inline]
    pub(super) fn numbered(&mut self, caller: Caller, sequence: u64) {
        self.told.remove(&caller);
        self.void.remove(&(caller, sequence));
    }

    /// `caller` may ask about this new message later, by its number alone.
    #[inline]
    pub(super) fn hold(&mut self, caller: Caller, sequence: u64) {
        self.holders.push_back((sequence, caller));
    }

    pub(super) fn stored(&mut self, through: u64) {
        self.holders.drain(..self.holders.partition_point(|&(sequence, _)| sequence <= through));
    }

    pub(super) fn refuse(&mut self, refusal: &Arc<Refusal>) {
        if self.void.len().max(self.untold.len()) > MAX_REMEMBERED {
            (self.void, self.untold) = Default::default();
        }
        let kept = self.holders.partition_point(|&(sequence, _)| sequence <= refusal.last_kept);
        for (sequence, caller) in self.holders.drain(kept..) {
            self.void.insert((caller, sequence), refusal.clone());
            self.untold.insert(caller, refusal.clone());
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
            (self.told, self.has_lost_count) = (BTreeMap::new(), true);
        }
        self.told.entry(caller).or_insert(refusal.last_kept);
        refusal.error()
    }

    /// Whether `caller` has yet to go on from a refusal that came before this number.
    pub(super) fn was_told_before(&self, caller: Caller, sequence: u64) -> bool {
        self.told.get(&caller).is_some_and(|&last_kept| last_kept < sequence)
            || self.has_lost_count && self.any_before(sequence)
    }

    /// Whether there has ever been a refusal before this number.
    pub(super) fn any_before(&self, sequence: u64) -> bool {
        self.first.is_some_and(|last_kept| last_kept < sequence)
    }

    /// `caller` wants the stream to take messages again.
    pub(super) fn clear(&mut self, caller: Caller) {
        self.current.take_if(|refusal| refusal.can_be_cleared());
        self.told.remove(&caller);
        self.untold.remove(&caller);
    }
}
