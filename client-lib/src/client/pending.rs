//! Handles to outcomes that are not known yet.

use std::fmt;
use std::time::Duration;

use super::entries::Results;
use super::handle::EntryHandle;
use crate::{Outcome, Outcomes};

/// A message whose outcome is on its way. Dropping this does not stop the message.
#[must_use = "the message may not be delivered; only its outcome says"]
pub struct Pending<T = ()> {
    entry: EntryHandle,
    /// Turns the reply into what the caller gets: itself for a call, and nothing for a send.
    convert_reply: fn(Vec<u8>) -> T,
}

impl<T> Pending<T> {
    #[inline]
    pub(super) fn new(entry: EntryHandle, convert_reply: fn(Vec<u8>) -> T) -> Self {
        Self { entry, convert_reply }
    }

    pub(super) fn entry(&self) -> &EntryHandle {
        &self.entry
    }

    pub(super) fn into_entry(self) -> EntryHandle {
        self.entry
    }

    fn outcome(&self, results: Results) -> Outcome<T> {
        Outcome::new(results.verdict(), || (self.convert_reply)(results.reply))
    }

    /// Waits for the outcome.
    ///
    /// # Panics
    /// This and the other two methods panic if one of them has returned the outcome already.
    pub fn wait(mut self) -> Outcome<T> {
        let results = self.entry.wait();
        self.outcome(results)
    }

    /// Waits at most `timeout` for the outcome. The message goes on after `None`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<Outcome<T>> {
        self.entry.wait_timeout(Some(timeout)).map(|results| self.outcome(results))
    }

    /// The outcome, if it is known now.
    pub fn try_wait(&mut self) -> Option<Outcome<T>> {
        self.wait_timeout(Duration::ZERO)
    }
}

/// Messages whose outcomes are on their way. Dropping this does not stop them.
#[must_use = "the messages may not be delivered; only their outcomes say"]
pub struct Batch {
    entry: EntryHandle,
    len: usize,
}

impl Batch {
    pub(super) fn new(entry: EntryHandle, len: usize) -> Self {
        Self { entry, len }
    }

    /// Waits for every outcome.
    ///
    /// # Panics
    /// This and the other two methods panic if one of them has returned the outcomes already.
    pub fn wait(mut self) -> Outcomes {
        Outcomes::new(self.len, self.entry.wait().failures)
    }

    /// Waits at most `timeout` for every outcome.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<Outcomes> {
        self.entry
            .wait_timeout(Some(timeout))
            .map(|results| Outcomes::new(self.len, results.failures))
    }

    /// The outcomes, if they are all known now.
    pub fn try_wait(&mut self) -> Option<Outcomes> {
        self.wait_timeout(Duration::ZERO)
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").finish_non_exhaustive()
    }
}
