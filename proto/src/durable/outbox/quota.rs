//! How much of the quotas on outgoing streams each user takes.

use alloc::collections::BTreeMap;

use super::log::{OutgoingLog, OutgoingState};
use crate::durable::{Context, Disk};

/// What one user takes, or all users together.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) streams: usize,
    /// The stored messages and outcomes.
    pub(super) bytes: u64,
    /// The part of `bytes` that is outcomes.
    outcome_bytes: u64,
}

/// The outbox's account of quota usage. Whatever changes a log's size goes through [`Self::track`].
#[derive(Default)]
pub(super) struct QuotaUsage {
    users: BTreeMap<u32, Usage>,
    total: Usage,
}

impl QuotaUsage {
    #[inline]
    pub(super) fn total(&self) -> Usage {
        self.total
    }

    #[inline]
    pub(super) fn of_user(&self, user: u32) -> Usage {
        self.users.get(&user).copied().unwrap_or_default()
    }

    #[inline]
    fn update(&mut self, user: u32, update: impl Fn(&mut Usage)) {
        update(self.users.entry(user).or_default());
        update(&mut self.total);
    }

    pub(super) fn add(&mut self, state: &OutgoingState) {
        self.update(state.user, |usage| {
            usage.streams += 1;
            usage.bytes += state.bytes();
            usage.outcome_bytes += state.outcome_bytes;
        });
    }

    pub(super) fn remove(&mut self, state: &OutgoingState) {
        self.update(state.user, |usage| {
            usage.streams -= 1;
            usage.bytes -= state.bytes();
            usage.outcome_bytes -= state.outcome_bytes;
        });
        self.users.retain(|_, usage| usage.streams > 0);
    }

    /// Runs `change` on a stream's log, and accounts for the bytes that it adds or frees.
    #[inline]
    pub(super) fn track<T>(
        &mut self,
        log: &mut OutgoingLog,
        change: impl FnOnce(&mut OutgoingLog) -> T,
    ) -> T {
        let (old_bytes, old_outcome_bytes) = (log.state().bytes(), log.state().outcome_bytes);
        let result = change(log);
        let state = log.state();
        self.update(state.user, |usage| {
            usage.bytes = usage.bytes + state.bytes() - old_bytes;
            usage.outcome_bytes = usage.outcome_bytes + state.outcome_bytes - old_outcome_bytes;
        });
        result
    }

    /// Whether a stream may store no more replies. Stored messages do not count here, since only
    /// their outcomes can free them. A stream with at most one batch of outcomes is never stopped.
    pub(super) fn is_full_of_replies<D: Disk>(
        &self,
        cx: &Context<D>,
        state: &OutgoingState,
    ) -> bool {
        state.outcome_bytes > cx.limits.batch_bytes as u64
            && (self.of_user(state.user).outcome_bytes >= cx.limits.stored_per_user
                || self.total.outcome_bytes >= cx.limits.max_stored
                || cx.store.room(self.total.bytes) == 0)
    }
}
