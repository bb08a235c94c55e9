//! The waits that are in progress on a stream. Each stays with its own message, even if a refusal
//! gives that message's number to another.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::refusals::Refusal;
use crate::Error;

/// Names one wait. Keys sort by the number of their message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WaitKey {
    pub(super) sequence: u64,
    serial: u64,
    /// The wait is part of a `send` or a `call`, whose caller does not have the number yet.
    pub(super) is_implicit: bool,
}

impl WaitKey {
    /// The error for a wait that `cause` ends while its message may still be delivered.
    pub(super) fn interrupted_error(self, cause: Error) -> Error {
        match self.is_implicit {
            true => Error::Unconfirmed { sequence: self.sequence, cause: Box::new(cause) },
            false => cause,
        }
    }
}

#[derive(Default)]
pub(super) struct Waits {
    live: BTreeSet<WaitKey>,
    /// The waits whose message has been refused.
    refused: BTreeMap<WaitKey, Arc<Refusal>>,
    next_serial: u64,
    /// How many waits are part of a `send` or a `call`.
    implicit: usize,
}

impl Waits {
    /// Starts the wait of a `send` or a `call`.
    pub(super) fn add_implicit(&mut self, sequence: u64) -> WaitKey {
        self.insert(sequence, true, None)
    }

    /// Starts a wait by number. `refusal` is given if the message has been refused already.
    pub(super) fn add(&mut self, sequence: u64, refusal: Option<Arc<Refusal>>) -> WaitKey {
        self.insert(sequence, false, refusal)
    }

    fn insert(
        &mut self,
        sequence: u64,
        is_implicit: bool,
        refusal: Option<Arc<Refusal>>,
    ) -> WaitKey {
        let key = WaitKey { sequence, serial: self.next_serial, is_implicit };
        self.next_serial += 1;
        self.implicit += usize::from(is_implicit);
        match refusal {
            Some(refusal) => _ = self.refused.insert(key, refusal),
            None => _ = self.live.insert(key),
        }
        key
    }

    pub(super) fn remove(&mut self, key: WaitKey) {
        self.implicit -= usize::from(key.is_implicit);
        self.live.remove(&key);
        self.refused.remove(&key);
    }

    pub(super) fn refuse(&mut self, refusal: &Arc<Refusal>) {
        let first = WaitKey { sequence: refusal.last_kept + 1, serial: 0, is_implicit: false };
        let void = self.live.split_off(&first);
        self.refused.extend(void.into_iter().map(|key| (key, refusal.clone())));
    }

    pub(super) fn refusal(&self, key: WaitKey) -> Option<Arc<Refusal>> {
        self.refused.get(&key).cloned()
    }

    /// The lowest number that is waited for.
    pub(super) fn first(&self) -> Option<u64> {
        self.live.first().map(|key| key.sequence)
    }

    /// Whether a `send` or a `call` is in progress.
    pub(super) fn any_implicit(&self) -> bool {
        self.implicit > 0
    }
}
