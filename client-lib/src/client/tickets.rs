//! Outcomes on their way from the daemon to whoever holds the handle.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use amo_ring::Verdict;
use slab::Slab;

/// One submission: a message, or a batch of them.
#[derive(Default)]
pub(super) struct Ticket {
    pub(super) slot: usize,
    /// How many of its messages have no outcome yet.
    pub(super) open: usize,
    pub(super) deadline: Option<Instant>,
    pub(super) reply: Vec<u8>,
    /// The places of the messages that are not done.
    pub(super) failures: Vec<(Range<usize>, Verdict)>,
    /// It is to be reported when it next moves on.
    pub(super) is_watched: bool,
    /// Its handle was dropped.
    abandoned: bool,
}

impl Ticket {
    /// One whose messages, however many, all end so.
    pub(super) fn failed(verdict: Verdict) -> Self {
        Self { failures: vec![(0..usize::MAX, verdict)], ..Self::default() }
    }

    pub(super) fn verdict(&self) -> Verdict {
        self.failures.first().map_or(Verdict::Done, |&(_, verdict)| verdict)
    }
}

/// A run of one sender's messages that await their outcomes.
struct Run {
    numbers: Range<u64>,
    ticket: usize,
    /// The first one's place in its ticket.
    place: usize,
}

/// All of one sender's messages that await their outcomes, in order.
#[derive(Default)]
pub(super) struct Awaited(VecDeque<Run>);

impl Awaited {
    #[inline]
    pub(super) fn push(&mut self, number: u64, ticket: usize, place: usize) {
        match self.0.back_mut() {
            Some(last) if last.ticket == ticket && last.continues_to(number, place) => {
                last.numbers.end += 1
            }
            _ => self.0.push_back(Run { numbers: number..number + 1, ticket, place }),
        }
    }

    fn position(&self, number: u64) -> usize {
        match self.0.front() {
            Some(first) if first.numbers.end > number => 0,
            _ => self.0.partition_point(|run| run.numbers.end <= number),
        }
    }

    /// The ticket of a message that has no outcome yet.
    pub(super) fn ticket_of(&self, number: u64) -> Option<usize> {
        self.0
            .get(self.position(number))
            .filter(|run| run.numbers.contains(&number))
            .map(|run| run.ticket)
    }

    /// The first run of a ticket's messages that has no outcome yet.
    pub(super) fn first_of(&self, ticket: usize) -> Option<Range<u64>> {
        self.0.iter().find(|run| run.ticket == ticket).map(|run| run.numbers.clone())
    }

    /// Removes the first run that lies within `numbers`. Returns its ticket and its places.
    fn take(&mut self, numbers: &Range<u64>) -> Option<(usize, Range<usize>)> {
        let position = self.position(numbers.start);
        let run = self
            .0
            .get_mut(position)
            .filter(|run| run.numbers.start < numbers.end && !numbers.is_empty())?;
        let Range { start, end } = run.numbers;
        let place_of = |number: u64| run.place + (number.clamp(start, end) - start) as usize;
        let (ticket, places) = (run.ticket, place_of(numbers.start)..place_of(numbers.end));
        let rest = (numbers.end < end).then_some(Run {
            numbers: numbers.end..end,
            ticket,
            place: places.end,
        });
        match (start < numbers.start, rest) {
            (false, None) => drop(self.0.remove(position)),
            (false, Some(rest)) => *run = rest,
            (true, rest) => {
                run.numbers.end = numbers.start;
                rest.into_iter().for_each(|rest| self.0.insert(position + 1, rest));
            }
        }
        Some((ticket, places))
    }
}

impl Run {
    #[inline]
    fn continues_to(&self, number: u64, place: usize) -> bool {
        self.numbers.end == number && self.place + (number - self.numbers.start) as usize == place
    }
}

#[derive(Default)]
pub(super) struct Tickets {
    pub(super) table: Slab<Ticket>,
    /// How many have a deadline.
    pub(super) timed: usize,
    /// Those that were watched and have moved on.
    pub(super) reports: Vec<usize>,
}

impl Tickets {
    #[inline]
    pub(super) fn issue(&mut self, slot: usize, len: usize, deadline: Option<Instant>) -> usize {
        self.timed += usize::from(deadline.is_some());
        self.table.insert(Ticket { slot, open: len, deadline, ..Ticket::default() })
    }

    #[inline]
    pub(super) fn redeem(&mut self, ticket: usize) -> Ticket {
        let ticket = self.table.remove(ticket);
        self.timed -= usize::from(ticket.deadline.is_some());
        ticket
    }

    pub(super) fn abandon(&mut self, ticket: usize) {
        self.table[ticket].abandoned = true;
        if self.table[ticket].open == 0 {
            self.redeem(ticket);
        }
    }

    #[inline]
    pub(super) fn report(&mut self, ticket: usize) {
        if std::mem::take(&mut self.table[ticket].is_watched) {
            self.reports.push(ticket);
        }
    }

    /// Gives outcomes to places of a ticket.
    pub(super) fn decide(
        &mut self,
        key: usize,
        places: Range<usize>,
        verdict: Verdict,
        reply: &[u8],
    ) {
        let ticket = &mut self.table[key];
        ticket.open -= places.len();
        if ticket.abandoned {
            return self.abandon(key);
        }
        match (verdict, ticket.failures.last_mut()) {
            (Verdict::Done, _) => ticket.reply.extend_from_slice(reply),
            (_, Some((last, same))) if last.end == places.start && *same == verdict => {
                last.end = places.end
            }
            _ => ticket.failures.push((places, verdict)),
        }
        if ticket.is_watched && ticket.open == 0 {
            self.report(key);
        }
    }

    /// Gives outcomes to those of `numbers` that have none yet.
    #[inline]
    pub(super) fn resolve(
        &mut self,
        awaited: &mut Awaited,
        numbers: Range<u64>,
        verdict: Verdict,
        reply: &[u8],
    ) {
        while let Some((ticket, places)) = awaited.take(&numbers) {
            self.decide(ticket, places, verdict, reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use amo_ring::Reason;

    use super::*;

    #[test]
    fn outcomes_in_any_order_reach_their_places_once() {
        let (mut tickets, mut awaited) = (Tickets::default(), Awaited::default());
        let (batch, single) = (tickets.issue(0, 6, None), tickets.issue(0, 1, None));
        // Another thread's message came in the middle of the batch.
        for (number, place) in [10, 11, 12, 13, 15, 16].into_iter().zip(0..) {
            if number == 15 {
                awaited.push(14, single, 0);
            }
            awaited.push(number, batch, place);
        }
        let lost = Verdict::Unknown(Reason::Dropped);
        tickets.resolve(&mut awaited, 11..12, lost, &[]);
        tickets.resolve(&mut awaited, 14..15, Verdict::Done, b"hi");
        tickets.resolve(&mut awaited, 13..16, lost, &[]);
        assert_eq!(tickets.table[batch].open, 3);
        tickets.resolve(&mut awaited, 0..99, Verdict::Done, &[]);

        let (batch, single) = (tickets.redeem(batch), tickets.redeem(single));
        assert_eq!((batch.open, batch.failures), (0, vec![(1..2, lost), (3..5, lost)]));
        assert_eq!((single.verdict(), &single.reply[..]), (Verdict::Done, &b"hi"[..]));
    }
}
