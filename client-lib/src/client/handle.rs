//! What keeps a sender's slot open, and what holds the key of a pending entry.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_ring::{Reason, Verdict};

use super::entries::{DEADLINE_GRACE, Results};
use super::table::SenderTable;
use crate::session::{Guard, Session};

/// Owns a slot in a client's table. A sender, its clones and their pending outcomes share it, and the
/// slot is closed when the last of them is dropped.
pub(super) struct SlotHandle {
    session: Arc<Session<SenderTable>>,
    slot: usize,
    address: Box<str>,
}

impl SlotHandle {
    pub(super) fn new(session: Arc<Session<SenderTable>>, slot: usize, address: &str) -> Self {
        Self { session, slot, address: address.into() }
    }

    #[inline]
    pub(super) fn session(&self) -> &Session<SenderTable> {
        &self.session
    }

    #[inline]
    pub(super) fn slot(&self) -> usize {
        self.slot
    }

    pub(super) fn address(&self) -> &str {
        &self.address
    }

    /// Waits until a pending entry is complete, then removes it and returns its results. It gives
    /// `None`, and leaves the entry, if `until` comes first.
    #[inline]
    pub(super) fn wait_for_results<'a>(
        &'a self,
        mut state: Guard<'a, SenderTable>,
        key: usize,
        until: Option<Instant>,
    ) -> Option<Results> {
        let deadline = state.role.pending().deadline(key);
        let overdue_at = deadline.and_then(|deadline| deadline.checked_add(DEADLINE_GRACE));
        let until = until.into_iter().chain(overdue_at).min();
        let (mut state, complete) = self
            .session
            .wait(state, until, |state| state.role.pending().is_complete(key).then_some(()));
        if complete.is_none() {
            overdue_at.filter(|&overdue_at| overdue_at <= Instant::now())?;
            state.role.expire(key);
        }
        Some(state.role.pending().remove(key))
    }
}

impl Drop for SlotHandle {
    fn drop(&mut self) {
        let Ok(mut state) = self.session.lock() else { return };
        state.role.close(self.slot);
        self.session.pump(&mut state);
        if state.role.pending().is_empty() {
            return;
        }
        // Nobody may ever wait for the pending messages, so this is the last chance to see that their
        // daemon has gone and to give them to the next.
        self.session.check_daemon(&mut state);
        if !state.is_driven() {
            drop(self.session.wait(state, None, |state| state.role.is_handed_over().then_some(())));
        }
    }
}

/// Where the outcome of a submission is.
#[derive(Clone, Copy)]
pub(super) enum Submission {
    /// In the pending entry with this key.
    Entry(usize),
    /// Nothing was sent, since the sender belongs to the parent process.
    Forked,
}

/// The inside of a `Pending` or a `Batch`. It owns a pending entry, which it abandons if it is
/// dropped, and keeps the sender's slot open.
pub(super) struct EntryHandle {
    sender: Arc<SlotHandle>,
    /// `None` once the results have been taken.
    submission: Option<Submission>,
}

impl EntryHandle {
    #[inline]
    pub(super) fn new(sender: Arc<SlotHandle>, submission: Submission) -> Self {
        Self { sender, submission: Some(submission) }
    }

    pub(super) fn session(&self) -> &Session<SenderTable> {
        self.sender.session()
    }

    /// The entry's key, if there is an entry and its results have not been taken.
    pub(super) fn key(&self) -> Option<usize> {
        match self.submission? {
            Submission::Entry(key) => Some(key),
            Submission::Forked => None,
        }
    }

    /// Takes the results, after waiting at most `timeout` for them.
    pub(super) fn wait_timeout(&mut self, timeout: Option<Duration>) -> Option<Results> {
        let submission = self.submission.expect("the outcome has been returned already");
        let results = match (submission, self.sender.session.lock()) {
            (Submission::Forked, _) => Results::all(Verdict::NotDelivered(Reason::Forked)),
            (_, Err(_)) => Results::all(Verdict::Unknown(Reason::Forked)),
            (Submission::Entry(key), Ok(mut state)) => {
                if state.role.pending().is_complete(key) {
                    state.role.pending().remove(key)
                } else {
                    let until = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
                    self.sender.wait_for_results(state, key, until)?
                }
            }
        };
        self.submission = None;
        Some(results)
    }

    pub(super) fn wait(&mut self) -> Results {
        self.wait_timeout(None).expect("a wait with no timeout ends with the outcome")
    }
}

impl Drop for EntryHandle {
    fn drop(&mut self) {
        if let Some(key) = self.key()
            && let Ok(mut state) = self.session().lock()
        {
            state.role.pending().abandon(key);
        }
    }
}
