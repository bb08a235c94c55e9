//! Messages that wait for room on behalf of callers that may not block.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use amo_ring::{Reason, Verdict};

use super::pending::GRACE;
use super::senders::{Draft, Senders};

use crate::session::DaemonConnection;

/// The least time between two searches for overdue tickets.
const SWEEP_PAUSE: Duration = Duration::from_millis(50);

/// A sender's slot, and a number that rises with each message queued.
pub(super) type Place = (usize, u64);

struct Waiting {
    ticket: usize,
    call: bool,
    deadline: Option<Instant>,
    payload: Vec<u8>,
}

/// Each message here has a [`Flight`](super::Flight), which takes it out when it is dropped.
#[derive(Default)]
pub(super) struct Queue {
    waiting: BTreeMap<Place, Waiting>,
    deadlines: BTreeSet<(Instant, Place)>,
    next_number: u64,
    /// The slot that gets the next room.
    turn: usize,
    /// The attachment that has refused each sender's first message, and so owes a nudge.
    refused_by: Option<u64>,
    /// No ticket is overdue before this.
    next_sweep: Option<Instant>,
}

impl Queue {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn holds(&self, place: Place) -> bool {
        self.waiting.contains_key(&place)
    }

    /// The next message of the first sender, from `slot` on, that has any.
    fn first_from(&self, slot: usize) -> Option<(Place, &Waiting)> {
        self.waiting.range((slot, 0)..).next().map(|(&place, waiting)| (place, waiting))
    }

    pub(super) fn has_sender(&self, slot: usize) -> bool {
        self.first_from(slot).is_some_and(|((first, _), _)| first == slot)
    }

    pub(super) fn first_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// How soon an event loop must call again, if any message has a deadline.
    pub(super) fn next_timeout(&self) -> Duration {
        let alarm = self.first_deadline().into_iter().chain(self.next_sweep).min();
        alarm.map_or(GRACE, |alarm| alarm.saturating_duration_since(Instant::now()).min(GRACE))
    }

    pub(super) fn push(
        &mut self,
        (Draft { slot, call, .. }, deadline): (Draft, Option<Instant>),
        ticket: usize,
        message: &[u8],
    ) -> Place {
        let place = (slot, self.next_number);
        self.next_number += 1;
        self.waiting.insert(place, Waiting { ticket, call, deadline, payload: message.into() });
        self.deadlines.extend(deadline.map(|deadline| (deadline, place)));
        place
    }

    fn remove(&mut self, place: Place) -> Option<Waiting> {
        let waiting = self.waiting.remove(&place)?;
        if let Some(deadline) = waiting.deadline {
            self.deadlines.remove(&(deadline, place));
        }
        Some(waiting)
    }

    /// The slots that have messages here, starting with the one whose turn it is.
    fn rota(&self) -> VecDeque<usize> {
        let from = |slot| self.first_from(slot).map(|((slot, _), _)| slot);
        let mut slots: VecDeque<_> =
            std::iter::successors(from(0), |&slot| from(slot + 1)).collect();
        slots.rotate_left(slots.partition_point(|&slot| slot < self.turn));
        slots
    }
}

impl Senders {
    /// Ends a message that is still queued. Returns whether it was.
    pub(super) fn withdraw(&mut self, place: Place, reason: Reason) -> bool {
        let Some(Waiting { ticket, .. }) = self.queue.remove(place) else { return false };
        self.tickets.decide(ticket, 0..1, Verdict::NotDelivered(reason), &[]);
        true
    }

    /// Ends the queued messages whose deadlines have passed. Returns whether there were any.
    pub(super) fn withdraw_late(&mut self) -> bool {
        let mut any = false;
        while let Some(&(deadline, place)) = self.queue.deadlines.first()
            && deadline <= Instant::now()
        {
            any |= self.withdraw(place, Reason::Deadline);
        }
        any
    }

    /// Writes the queued messages that fit, one of each sender in turn. Returns whether any has
    /// left the queue.
    #[cold]
    pub(super) fn advance_queue(
        &mut self,
        connection: &mut DaemonConnection,
        has_news: bool,
    ) -> bool {
        let mut any = self.withdraw_late();
        let asked =
            (connection.is_attached() && self.is_handed_over()).then_some(connection.generation());
        let refused_by = std::mem::replace(&mut self.queue.refused_by, asked);
        if asked.is_some() && refused_by == asked && !has_news {
            return any;
        }
        let mut rota = self.queue.rota();
        while let Some(slot) = rota.pop_front() {
            if self.advance_sender(connection, slot) {
                (any, self.queue.turn) = (true, slot + 1);
                rota.push_back(slot);
            }
        }
        any
    }

    fn advance_sender(&mut self, connection: &mut DaemonConnection, slot: usize) -> bool {
        let Some((place, next)) = self.queue.first_from(slot).filter(|(at, _)| at.0 == slot) else {
            return false;
        };
        let timeout = next.deadline.map(|it| it.saturating_duration_since(Instant::now()));
        let draft = Draft { slot, call: next.call, timeout, len: next.payload.len() };
        if let Some(reason) = self.obstacle(connection, draft) {
            return self.withdraw(place, reason);
        }
        if !self.has_room(connection, draft) {
            return false;
        }
        let Waiting { ticket, payload, .. } = self.queue.remove(place).expect("it was just seen");
        self.write(connection, draft, (ticket, 0), |to| to.copy_from_slice(&payload));
        self.tickets.report(ticket);
        true
    }
}

impl Senders {
    /// Ends the tickets whose deadlines the daemon has not kept. A thread that blocks does that
    /// for its own ticket, but nobody comes for a watched one until it is reported.
    pub(super) fn sweep(&mut self) {
        if self.tickets.timed == 0 {
            return self.queue.next_sweep = None;
        }
        let now = Instant::now();
        if self.queue.next_sweep.is_some_and(|next| now < next) {
            return;
        }
        // No ticket that is yet to be issued can be overdue sooner than this.
        let (mut next, mut overdue) = (now + GRACE, Vec::new());
        for (key, ticket) in self.tickets.table.iter().filter(|(_, ticket)| ticket.open > 0) {
            match ticket.deadline.and_then(|deadline| deadline.checked_add(GRACE)) {
                Some(due) if due <= now => overdue.push(key),
                Some(due) => next = next.min(due),
                None => {}
            }
        }
        overdue.into_iter().for_each(|key| self.expire(key));
        self.queue.next_sweep = Some(next.max(now + SWEEP_PAUSE));
    }
}
