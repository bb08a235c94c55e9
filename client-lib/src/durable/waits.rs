//! The waits that are in progress on a stream. Each is for one message, whatever becomes of its
//! number.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::refusals::Refusal;

/// Names one wait. They sort by the number of their message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WaitKey {
    pub(super) sequence: u64,
    serial: u64,
}

#[derive(Default)]
pub(super) struct Waits {
    live: BTreeSet<WaitKey>,
    /// Those whose message has been refused.
    refused: BTreeMap<WaitKey, Arc<Refusal>>,
    next_serial: u64,
}

impl Waits {
    /// `refusal` is given if the message is known to have been refused already.
    pub(super) fn add(&mut self, sequence: u64, refusal: Option<Arc<Refusal>>) -> WaitKey {
        let key = WaitKey { sequence, serial: self.next_serial };
        self.next_serial += 1;
        match refusal {
            Some(refusal) => _ = self.refused.insert(key, refusal),
            None => _ = self.live.insert(key),
        }
        key
    }

    pub(super) fn remove(&mut self, key: WaitKey) {
        self.live.remove(&key);
        self.refused.remove(&key);
    }

    pub(super) fn refuse(&mut self, refusal: &Arc<Refusal>) {
        let void = self.live.split_off(&WaitKey { sequence: refusal.last_kept + 1, serial: 0 });
        self.refused.extend(void.into_iter().map(|key| (key, refusal.clone())));
    }

    pub(super) fn refusal(&self, key: WaitKey) -> Option<Arc<Refusal>> {
        self.refused.get(&key).cloned()
    }

    /// The lowest number that is waited for.
    pub(super) fn first(&self) -> Option<u64> {
        self.live.first().map(|key| key.sequence)
    }

    /// Whether this number, or a later one, is waited for.
    pub(super) fn any_from(&self, sequence: u64) -> bool {
        self.live.last().is_some_and(|key| key.sequence >= sequence)
    }
}
