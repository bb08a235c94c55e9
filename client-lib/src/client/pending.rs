//! Handles to outcomes that are not known yet.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_ring::{Reason, Verdict};

use super::sender::Handle;
use super::senders::Senders;
use super::tickets::Ticket;
use crate::session::{Guard, Session};
use crate::{Outcome, Outcomes};

/// The daemon keeps deadlines. If it is this late with one, it is stopped, and the library does.
pub(super) const GRACE: Duration = Duration::from_secs(1);

/// Waits for a ticket's outcomes until `until`, and takes it if it has them all.
#[inline]
pub(super) fn collect<'a>(
    session: &'a Session<Senders>,
    state: Guard<'a, Senders>,
    key: usize,
    until: Option<Instant>,
) -> Option<Ticket> {
    let overdue =
        state.role.tickets.table[key].deadline.and_then(|deadline| deadline.checked_add(GRACE));
    let first = until.into_iter().chain(overdue).min();
    let (mut state, decided) =
        session.wait(state, first, |state| (state.role.tickets.table[key].open == 0).then_some(()));
    if decided.is_none() {
        overdue.filter(|&overdue| overdue <= Instant::now())?;
        state.role.expire(key);
    }
    Some(state.role.tickets.redeem(key))
}

/// What came of a submission.
#[derive(Clone, Copy)]
pub(super) enum Stake {
    Ticket(usize),
    /// Nothing was sent, since the sender is the parent process's.
    Forked,
}

/// The right to a ticket. It keeps its sender open.
pub(super) struct Claim {
    pub(super) handle: Arc<Handle>,
    pub(super) stake: Option<Stake>,
}

impl Claim {
    fn collect(&mut self, timeout: Option<Duration>) -> Option<Ticket> {
        let stake = self.stake.expect("the outcome has been returned already");
        let session = &self.handle.session;
        let ticket = match (stake, session.lock()) {
            (Stake::Forked, _) => Ticket::failed(Verdict::NotDelivered(Reason::Forked)),
            (_, Err(_)) => Ticket::failed(Verdict::Unknown(Reason::Forked)),
            (Stake::Ticket(key), Ok(mut state)) if state.role.tickets.table[key].open == 0 => {
                state.role.tickets.redeem(key)
            }
            (Stake::Ticket(key), Ok(state)) => {
                let until = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
                collect(session, state, key, until)?
            }
        };
        self.stake = None;
        Some(ticket)
    }

    fn wait(&mut self) -> Ticket {
        self.collect(None).expect("a wait with no timeout ends with the outcome")
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(Stake::Ticket(ticket)) = self.stake
            && let Ok(mut state) = self.handle.session.lock()
        {
            state.role.tickets.abandon(ticket);
        }
    }
}

/// A message whose outcome is on its way. Dropping this does not stop the message.
#[must_use = "the message may not be delivered; only its outcome says"]
pub struct Pending<T = ()> {
    pub(super) claim: Claim,
    pub(super) reply: fn(Vec<u8>) -> T,
}

impl<T> Pending<T> {
    fn outcome(&self, ticket: Ticket) -> Outcome<T> {
        Outcome::new(ticket.verdict(), || (self.reply)(ticket.reply))
    }

    /// Waits for the outcome.
    ///
    /// # Panics
    /// This and the other two methods panic if one of them has returned the outcome already.
    pub fn wait(mut self) -> Outcome<T> {
        let ticket = self.claim.wait();
        self.outcome(ticket)
    }

    /// Waits at most `timeout` for the outcome. The message goes on after `None`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<Outcome<T>> {
        self.claim.collect(Some(timeout)).map(|ticket| self.outcome(ticket))
    }

    /// The outcome, if it is known now.
    pub fn try_wait(&mut self) -> Option<Outcome<T>> {
        self.wait_timeout(Duration::ZERO)
    }
}

/// Messages whose outcomes are on their way. Dropping this does not stop them.
#[must_use = "the messages may not be delivered; only their outcomes say"]
pub struct Batch {
    pub(super) claim: Claim,
    pub(super) len: usize,
}

impl Batch {
    /// Waits for every outcome.
    ///
    /// # Panics
    /// This and the other two methods panic if one of them has returned the outcomes already.
    pub fn wait(mut self) -> Outcomes {
        Outcomes::new(self.len, self.claim.wait().failures)
    }

    /// Waits at most `timeout` for every outcome.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<Outcomes> {
        self.claim.collect(Some(timeout)).map(|ticket| Outcomes::new(self.len, ticket.failures))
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
