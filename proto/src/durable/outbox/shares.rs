//! What each user has of the quotas.

use alloc::collections::BTreeMap;

use super::head::{Head, Outflow};
use crate::durable::{Context, Disk};

/// What one user has, or all of them.
#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    pub(super) streams: usize,
    pub(super) bytes: u64,
    /// The part of those that is outcomes.
    results: u64,
}

#[derive(Default)]
pub(super) struct Shares {
    users: BTreeMap<u32, Share>,
    pub(super) all: Share,
}

impl Shares {
    #[inline]
    pub(super) fn of(&self, user: u32) -> Share {
        self.users.get(&user).copied().unwrap_or_default()
    }

    #[inline]
    fn change(&mut self, user: u32, change: impl Fn(&mut Share)) {
        change(self.users.entry(user).or_default());
        change(&mut self.all);
    }

    pub(super) fn add(&mut self, head: &Head) {
        self.change(head.user, |it| {
            it.streams += 1;
            (it.bytes, it.results) = (it.bytes + head.bytes(), it.results + head.result_bytes);
        });
    }

    pub(super) fn remove(&mut self, head: &Head) {
        self.change(head.user, |it| {
            it.streams -= 1;
            (it.bytes, it.results) = (it.bytes - head.bytes(), it.results - head.result_bytes);
        });
        self.users.retain(|_, share| share.streams > 0);
    }

    /// Runs `change` on a stream, and books what that adds or frees.
    #[inline]
    pub(super) fn book<T>(
        &mut self,
        flow: &mut Outflow,
        change: impl FnOnce(&mut Outflow) -> T,
    ) -> T {
        let (bytes, results, result) = (flow.head.bytes(), flow.head.result_bytes, change(flow));
        self.change(flow.head.user, |it| {
            it.bytes = it.bytes + flow.head.bytes() - bytes;
            it.results = it.results + flow.head.result_bytes - results;
        });
        result
    }

    /// Whether a stream may keep no more replies. Messages do not count, since only replies free
    /// them; nor is a stream held up that keeps next to none.
    pub(super) fn chokes<D: Disk>(&self, cx: &Context<D>, head: &Head) -> bool {
        head.result_bytes > cx.limits.lot as u64
            && (self.of(head.user).results >= cx.limits.stored_per_user
                || self.all.results >= cx.limits.max_stored
                || cx.store.room(self.all.bytes) == 0)
    }
}
