//! A message that an event loop follows.

use std::convert::identity;
use std::time::{Duration, Instant};

use amo_ring::Reason;

use super::pending::{Claim, Pending, Stake};
use super::queue::Place;
use super::sender::{Sender, room_for};
use super::senders::Senders;
use crate::Outcome;
use crate::session::Guard;

/// How far a [`Flight`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// It waits for room. Dropping it now means that it is never sent.
    Queued,
    /// Nothing can call it back.
    Sent,
    /// It has its outcome.
    Ended,
}

/// A message that is started without blocking, and whose progress a
/// [`Driver`](crate::driven::Driver) reports.
#[derive(Debug)]
pub struct Flight {
    pending: Pending<Vec<u8>>,
    /// Where it had to wait, if it had to.
    place: Option<Place>,
}

impl Flight {
    /// Sends a message; or, if there is no room, queues it behind this sender's other flights.
    pub fn start(sender: &Sender, call: bool, message: &[u8]) -> Self {
        let session = &*sender.handle.session;
        let Ok(mut state) = session.lock() else {
            return Self::new(sender.claim(Stake::Forked), None);
        };
        session.pump(&mut state);
        let (draft, deadline) = (sender.draft(call, message.len()), sender.deadline());
        let room = if state.role.queue.has_sender(draft.slot) {
            state.role.obstacle(&state.connection, draft).map(Err)
        } else {
            room_for(&mut state, draft)
        };
        if let Some(room) = room {
            let fill = |place: &mut [u8]| place.copy_from_slice(message);
            let ticket = sender.finish(&mut state, (draft, deadline), room, fill);
            return Self::new(sender.claim(Stake::Ticket(ticket)), None);
        }
        let ticket = sender.issue(&mut state, 1, deadline);
        let place = state.role.queue.push((draft, deadline), ticket, message);
        if deadline.is_some() && deadline == state.role.queue.first_deadline() {
            session.wake_event_loop(Duration::ZERO);
        }
        // The sender's `Open` may have been written, and must be taken to make room.
        session.pump(&mut state);
        Self::new(sender.claim(Stake::Ticket(ticket)), Some(place))
    }

    /// Follows a message that has been sent in another way.
    pub fn of<T>(pending: Pending<T>) -> Self {
        Self::new(pending.claim, None)
    }

    fn new(claim: Claim, place: Option<Place>) -> Self {
        Self { pending: Pending { claim, reply: identity }, place }
    }

    /// Whether any of a sender's flights is queued.
    pub fn is_any_queued(sender: &Sender) -> bool {
        let handle = &sender.handle;
        handle.session.lock().is_ok_and(|state| state.role.queue.has_sender(handle.slot))
    }

    /// The small number by which it is reported. Once its outcome is taken or it is dropped, it
    /// has none, and another may get the same. In the child of a fork a new one has none.
    pub fn key(&self) -> Option<usize> {
        match self.pending.claim.stake? {
            Stake::Ticket(key) => Some(key),
            Stake::Forked => None,
        }
    }

    fn lock(&self) -> Option<(Guard<'_, Senders>, usize)> {
        let key = self.key()?;
        Some((self.pending.claim.handle.session.lock().ok()?, key))
    }

    fn is_queued(&self, senders: &Senders) -> bool {
        self.place.is_some_and(|place| senders.queue.holds(place))
    }

    /// Its stage. Unless that is the last, the driver reports its key when it has a later one.
    pub fn watch(&self) -> Stage {
        let Some((mut state, key)) = self.lock() else { return Stage::Ended };
        let ticket = &mut state.role.tickets.table[key];
        if ticket.open == 0 {
            return Stage::Ended;
        }
        ticket.is_watched = true;
        if self.is_queued(&state.role) { Stage::Queued } else { Stage::Sent }
    }

    /// Blocks for at most `timeout`, until it has left the queue. Returns whether it has.
    pub fn wait_sent(&self, timeout: Duration) -> bool {
        let Some((state, key)) = self.place.and_then(|_| self.lock()) else { return true };
        let until = Instant::now().checked_add(timeout);
        let until = until.into_iter().chain(state.role.tickets.table[key].deadline).min();
        let session = &self.pending.claim.handle.session;
        session.wait(state, until, |state| (!self.is_queued(&state.role)).then_some(())).1.is_some()
    }

    /// As [`Pending::wait_timeout`], but a queued message's deadline is kept only roughly.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<Outcome<Vec<u8>>> {
        self.pending.wait_timeout(timeout)
    }

    /// Takes it out of the queue, to end `NotDelivered`, unless it has left already.
    pub fn withdraw(&mut self, reason: Reason) {
        if let Some(place) = self.place.take()
            && let Some((mut state, _)) = self.lock()
            && state.role.withdraw(place, reason)
            && !state.role.queue.has_sender(place.0)
        {
            // A task may be waiting for just that.
            self.pending.claim.handle.session.wake_event_loop(Duration::ZERO);
        }
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.withdraw(Reason::Dropped);
    }
}
