//! A client's senders, and what they have written to the daemon.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use amo_ring::{Down, Geometry, Identity, MESSAGE_OVERHEAD, NoRoom, Reason, RingPair, Up, Verdict};
use slab::Slab;

use super::queue::Queue;
use super::tickets::{Awaited, Tickets};
use crate::Options;
use crate::session::{Attachment, DaemonConnection, Role};

/// A table of senders that has grown beyond this is given back once it is empty.
const KEPT_LINES: usize = 1024;

pub(super) struct Line {
    address: Box<str>,
    /// Whether the present daemon has been told of it. That waits for its first message.
    opened: bool,
    /// Whether a daemon that is shutting down may give its messages back.
    takes_back: bool,
    /// What an earlier daemon knew it as.
    identity: Option<Identity>,
    /// Bytes submitted to the present daemon, and the last count seen of those freed.
    submitted: u64,
    freed: u64,
    next_number: u64,
    pub(super) awaited: Awaited,
}

/// A message that the last daemon never took, or gave back.
struct Carried {
    slot: usize,
    number: u64,
    call: bool,
    payload: Vec<u8>,
}

/// A message to write.
#[derive(Clone, Copy)]
pub(super) struct Draft {
    pub(super) slot: usize,
    pub(super) call: bool,
    pub(super) timeout: Option<Duration>,
    pub(super) len: usize,
}

pub(crate) struct Senders {
    /// By slot.
    pub(super) lines: Slab<Line>,
    pub(super) tickets: Tickets,
    pub(super) queue: Queue,
    /// The last daemon's limits.
    pub(super) geometry: Geometry,
    patience: Duration,
    /// Above every number that a closed sender used, so that no late outcome of one can be taken
    /// for that of the next in its slot.
    first_number: u64,
    carried: VecDeque<Carried>,
    /// The messages that the present daemon has given back. They join `carried` when it exits.
    /// The senders' buffers bound them.
    given_back: Vec<Carried>,
    /// False for an in-process host, which no other daemon follows.
    takes_back: bool,
    /// Senders whose `Close` is yet to be written, and those whose `Close` ends at a position.
    closing: VecDeque<usize>,
    closed: VecDeque<(u64, usize)>,
}

impl Line {
    /// Whether a message fits in the ring and in this sender's buffer. If not, a nudge will follow.
    #[inline]
    fn has_room(&mut self, rings: &mut RingPair, slot: usize, len: usize, budget: u64) -> bool {
        if !self.opened && self.open(rings, slot).is_err() {
            return false;
        }
        let mut fits = |rings: &RingPair| {
            if self.submitted - self.freed >= budget {
                self.freed =
                    rings.slot(slot as u32).map_or(0, |slot| slot.freed()).min(self.submitted);
            }
            self.submitted - self.freed < budget
        };
        let buffered = fits(rings) || {
            rings.request_room();
            fits(rings)
        };
        buffered && rings.has_room(len)
    }

    #[cold]
    fn open(&mut self, rings: &mut RingPair, slot: usize) -> Result<(), NoRoom> {
        let identity = self.identity.iter().flatten().flat_map(|word| word.to_le_bytes());
        let len = identity.clone().count() + self.address.len();
        rings.write_with(
            Up::Open {
                slot: slot as u32,
                returning: self.identity.is_some(),
                takes_back: self.takes_back,
            },
            len,
            |place| {
                place
                    .iter_mut()
                    .zip(identity.chain(self.address.bytes()))
                    .for_each(|(to, byte)| *to = byte);
            },
        )?;
        self.opened = true;
        Ok(())
    }

    #[inline(always)]
    fn write(
        &mut self,
        rings: &mut RingPair,
        draft: Draft,
        number: u64,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let Draft { slot, call, timeout, len } = draft;
        let record = Up::Send { slot: slot as u32, number, call, timeout };
        rings.write_with(record, len, fill).expect("there was room");
        self.submitted += len as u64 + MESSAGE_OVERHEAD;
    }
}

impl Senders {
    pub(super) fn new(connection: &DaemonConnection, options: &Options) -> Self {
        Self {
            lines: Slab::new(),
            tickets: Tickets::default(),
            queue: Queue::default(),
            geometry: connection.attachment().expect("a session starts attached").channels[0]
                .geometry(),
            patience: options.wait_for_restart,
            first_number: 0,
            carried: VecDeque::new(),
            given_back: Vec::new(),
            takes_back: options.host.is_none(),
            closing: VecDeque::new(),
            closed: VecDeque::new(),
        }
    }

    pub(super) fn add(&mut self, address: &str) -> Option<usize> {
        (self.lines.vacant_key() < self.geometry.slots as usize).then(|| {
            self.lines.insert(Line {
                address: address.into(),
                opened: false,
                takes_back: self.takes_back,
                identity: None,
                submitted: 0,
                freed: 0,
                next_number: self.first_number,
                awaited: Awaited::default(),
            })
        })
    }

    pub(super) fn close(&mut self, slot: usize) {
        self.closing.push_back(slot);
    }

    /// Whether the daemon has everything that was submitted, or will get it with no more help.
    pub(super) fn is_handed_over(&self) -> bool {
        self.carried.is_empty() && self.given_back.is_empty()
    }

    /// Why a message cannot be sent, however long it waits.
    #[inline]
    pub(super) fn obstacle(&self, connection: &DaemonConnection, draft: Draft) -> Option<Reason> {
        if draft.len > self.geometry.max_message as usize {
            Some(Reason::TooLarge)
        } else if draft.slot >= self.geometry.slots as usize {
            Some(Reason::Busy)
        } else if !connection.is_attached() && connection.mismatched_version().is_some() {
            Some(Reason::VersionMismatch)
        } else {
            connection.has_been_down_for(self.patience).then_some(Reason::NoDaemon)
        }
    }

    /// Whether a message can be written now. If not, the session's wait will end when it may.
    #[inline]
    pub(super) fn has_room(&mut self, connection: &mut DaemonConnection, draft: Draft) -> bool {
        let Some(attachment) = connection.attachment_mut() else { return false };
        let (rings, budget) = (&mut attachment.channels[0], self.geometry.send_buffer.into());
        self.carried.is_empty()
            && self.lines[draft.slot].has_room(rings, draft.slot, draft.len, budget)
    }

    /// Writes a message for which there is room, as `place` of `ticket`.
    #[inline]
    pub(super) fn write(
        &mut self,
        connection: &mut DaemonConnection,
        draft: Draft,
        (ticket, place): (usize, usize),
        fill: impl FnOnce(&mut [u8]),
    ) {
        let (line, attachment) =
            (&mut self.lines[draft.slot], connection.attachment_mut().expect("there was room"));
        line.write(&mut attachment.channels[0], draft, line.next_number, fill);
        line.awaited.push(line.next_number, ticket, place);
        line.next_number += 1;
    }

    /// Writes, from `place` of `ticket` on, as many of `messages` as there is room for at once.
    /// A message of this draft must have just had room.
    #[inline]
    pub(super) fn write_run(
        &mut self,
        connection: &mut DaemonConnection,
        draft: Draft,
        (ticket, place): (usize, usize),
        messages: &[impl AsRef<[u8]>],
    ) -> usize {
        let rings = &mut connection.attachment_mut().expect("there was room").channels[0];
        let (line, Geometry { max_message, send_buffer, .. }) =
            (&mut self.lines[draft.slot], self.geometry);
        for (count, message) in messages.iter().map(AsRef::as_ref).enumerate() {
            let len = message.len();
            if len > max_message as usize
                || line.submitted - line.freed >= send_buffer.into()
                || !rings.has_room(len)
            {
                return count;
            }
            let number = line.next_number;
            line.write(rings, Draft { len, ..draft }, number, |to| to.copy_from_slice(message));
            line.awaited.push(number, ticket, place + count);
            line.next_number += 1;
        }
        messages.len()
    }

    /// Ends what is left of a ticket whose deadline the daemon has not kept.
    pub(super) fn expire(&mut self, ticket: usize) {
        // It may still be queued, if this process has been paused.
        self.withdraw_late();
        if self.tickets.table.get(ticket).is_some_and(|it| it.open > 0) {
            self.expire_carried();
        }
        // An abandoned ticket is removed at its last outcome, which it may just have had.
        let Some(slot) = self.tickets.table.get(ticket).map(|it| it.slot) else { return };
        let awaited = &mut self.lines[slot].awaited;
        while let Some(numbers) = awaited.first_of(ticket) {
            self.tickets.resolve(awaited, numbers, Verdict::Unknown(Reason::Deadline), &[]);
        }
    }

    /// Ends the overdue messages that wait for the next daemon, wherever they are in the queue.
    /// [`Senders::carry`] discards them when it reaches them.
    fn expire_carried(&mut self) {
        let (now, verdict) = (Instant::now(), Verdict::NotDelivered(Reason::Deadline));
        for &Carried { slot, number, .. } in self.given_back.iter().chain(&self.carried) {
            let awaited = &mut self.lines[slot].awaited;
            let deadline = awaited.ticket_of(number).and_then(|it| self.tickets.table[it].deadline);
            if deadline.is_some_and(|deadline| deadline <= now) {
                self.tickets.resolve(awaited, number..number + 1, verdict, &[]);
            }
        }
    }

    fn read_outcomes(&mut self, rings: &mut RingPair) -> bool {
        let mut any = false;
        // The daemon is trusted. Memory that this process has itself overwritten reads as empty.
        while let Ok(Some(frame)) = rings.peek::<Down>() {
            if let Down::Outcome { slot, first, count, verdict } = frame.record
                && let Some(line) = self.lines.get_mut(slot as usize)
            {
                let numbers = first..first.saturating_add(count);
                self.tickets.resolve(&mut line.awaited, numbers, verdict, rings.payload(&frame));
            } else if let Down::GiveBack { slot, number, call } = frame.record
                && self.lines.contains(slot as usize)
            {
                let payload = rings.payload(&frame).into();
                self.given_back.push(Carried { slot: slot as usize, number, call, payload });
            }
            rings.consume(&frame);
            any = true;
        }
        if any {
            rings.release();
        }
        any
    }

    /// Reads outcomes, and frees the slots that the daemon is done with.
    fn catch_up(&mut self, rings: &mut RingPair) -> bool {
        // The daemon publishes a sender's last outcomes before it takes the `Close`.
        let released = if self.closed.is_empty() { 0 } else { rings.released() };
        let any = self.read_outcomes(rings);
        while let Some((_, slot)) = self.closed.front().copied().filter(|&(end, _)| end <= released)
        {
            self.closed.pop_front();
            self.remove(slot);
        }
        any
    }

    fn remove(&mut self, slot: usize) {
        let Line { mut awaited, next_number, .. } = self.lines.remove(slot);
        self.first_number = self.first_number.max(next_number);
        self.given_back.retain(|message| message.slot != slot);
        // Only abandoned tickets are left, so nobody reads this verdict.
        self.tickets.resolve(&mut awaited, 0..u64::MAX, Verdict::Unknown(Reason::Dropped), &[]);
        if self.lines.is_empty() && self.lines.capacity() > KEPT_LINES {
            (self.lines, self.closing, self.closed) = Default::default();
        }
    }

    /// Writes, or ends, the messages that the last daemon left.
    #[cold]
    fn carry(&mut self, connection: &mut DaemonConnection) {
        while let Some(&Carried { slot, number, call, ref payload }) = self.carried.front() {
            let ticket = self.lines[slot].awaited.ticket_of(number);
            let deadline = ticket.and_then(|ticket| self.tickets.table[ticket].deadline);
            let timeout =
                deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let draft = Draft { slot, call, timeout, len: payload.len() };
            let late = ticket.is_none() || timeout == Some(Duration::ZERO);
            let obstacle = late.then_some(Reason::Deadline).or(self.obstacle(connection, draft));
            let line = &mut self.lines[slot];
            if let Some(reason) = obstacle {
                self.tickets.resolve(
                    &mut line.awaited,
                    number..number + 1,
                    Verdict::NotDelivered(reason),
                    &[],
                );
            } else if let Some(rings) =
                connection.attachment_mut().map(|attachment| &mut attachment.channels[0])
                && line.has_room(rings, slot, draft.len, self.geometry.send_buffer.into())
            {
                line.write(rings, draft, number, |place| place.copy_from_slice(payload));
            } else {
                return;
            }
            self.carried.pop_front();
        }
    }

    fn write_closes(&mut self, connection: &mut DaemonConnection) {
        while let Some(&slot) = self.closing.front().filter(|_| self.carried.is_empty()) {
            match connection.attachment_mut().filter(|_| self.lines[slot].opened) {
                None => self.remove(slot),
                Some(Attachment { channels, .. }) => {
                    if channels[0].write(Up::Close { slot: slot as u32 }, &[]).is_err() {
                        return;
                    }
                    self.closed.push_back((channels[0].written(), slot));
                }
            }
            self.closing.pop_front();
        }
    }
}

impl Role for Senders {
    #[inline]
    fn pump(&mut self, connection: &mut DaemonConnection) -> bool {
        let mut changed = false;
        if let Some(attachment) = connection.attachment_mut() {
            let rings = &mut attachment.channels[0];
            self.geometry = rings.geometry();
            changed = rings.take_notification() | self.catch_up(rings);
        }
        if !self.carried.is_empty() {
            let before = self.carried.len();
            self.carry(connection);
            changed |= self.carried.len() < before;
        }
        if !self.queue.is_empty() {
            changed |= self.advance_queue(connection, changed);
        }
        self.write_closes(connection);
        connection.flush();
        changed
    }

    fn detach(&mut self, mut attachment: Attachment) {
        let rings = &mut attachment.channels[0];
        self.catch_up(rings);
        self.closing.extend(self.closed.drain(..).map(|(_, slot)| slot));

        let earlier = std::mem::take(&mut self.carried);
        for (record, payload) in rings.unreleased() {
            if let Up::Send { slot, number, call, .. } = record {
                self.carried.push_back(Carried {
                    slot: slot as usize,
                    number,
                    call,
                    payload: payload.into(),
                });
            }
        }
        self.carried.extend(earlier);
        let mut first_untaken = vec![u64::MAX; self.lines.capacity()];
        self.carried.iter().rev().for_each(|carried| first_untaken[carried.slot] = carried.number);

        // The numbers that each sender was given back. Any gap in them has had its outcome.
        let mut given_back = vec![None; self.lines.capacity()];
        for message in std::mem::take(&mut self.given_back).into_iter().rev() {
            let numbers = given_back[message.slot].get_or_insert(0..message.number + 1);
            numbers.start = message.number;
            self.carried.push_front(message);
        }

        for (slot, line) in &mut self.lines {
            let untaken = first_untaken[slot];
            let given_back = given_back[slot].take().unwrap_or(untaken..untaken);
            let in_doubt = Verdict::Unknown(Reason::DaemonLost);
            self.tickets.resolve(&mut line.awaited, 0..given_back.start, in_doubt, &[]);
            // The daemon ended before it could give these back, but had promised not to send them.
            let unsent = Verdict::NotDelivered(Reason::DaemonLost);
            self.tickets.resolve(&mut line.awaited, given_back.end..untaken, unsent, &[]);
            let recorded =
                rings.slot(slot as u32).filter(|_| line.opened).and_then(|slot| slot.identity());
            line.identity = recorded.or(line.identity);
            (line.opened, line.submitted, line.freed) = (false, 0, 0);
        }
    }

    fn expire_overdue(&mut self) {
        self.sweep();
    }

    fn take_ready_keys(&mut self, keys: &mut Vec<usize>) {
        keys.append(&mut self.tickets.reports);
    }

    fn is_flushed(&self, _: &mut DaemonConnection) -> bool {
        self.is_handed_over()
    }

    fn next_timeout(&self) -> Option<Duration> {
        (self.tickets.timed > 0).then(|| self.queue.next_timeout())
    }
}
