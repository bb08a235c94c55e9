//! The state of a client: its senders, what they write to the daemon, and the outcomes that come
//! back. [`queued`] and [`restart`] have the paths that a plain call does not take.

mod queued;
mod restart;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use amo_ring::{Down, Geometry, Reason, RingPair, Up, Verdict};
use slab::Slab;

use super::entries::{DEADLINE_GRACE, MessageRef, PendingTable};
use super::queue::SendQueue;
use super::slot::{MessageHeader, SenderSlot};
use crate::Options;
use crate::session::{Attachment, DaemonConnection, Role};
use restart::CarriedMessage;

/// A table that has grown beyond this many slots gives its memory back once it is empty.
const MAX_KEPT_SLOTS: usize = 1024;

/// A sender whose `Close` has been written. Its slot is free once the daemon has released that.
struct ClosedSlot {
    slot: usize,
    /// The ring position at which the `Close` ends.
    end: u64,
}

/// The state of one [`Client`](super::Client), behind its session's lock. It owns the senders' slots
/// and the pending entries, and is the only user of the client's one channel. A `Sender` calls it to
/// write a message, and the session pumps it to read outcomes.
pub(crate) struct SenderTable {
    slots: Slab<SenderSlot>,
    pending: PendingTable,
    queue: SendQueue,
    /// The generation of the attachment in which every sender's first queued message has found no
    /// room. Until that daemon writes something, there is no use in trying again.
    queue_blocked_in: Option<u64>,
    /// The limits of the present daemon, or else of the last one.
    geometry: Geometry,
    wait_for_restart: Duration,
    /// The first message number of a new sender. It is above every number that a closed sender used,
    /// so that a late outcome cannot be taken for that of the next sender in the same slot.
    first_number: u64,
    /// The messages to write to the next daemon before any new one.
    carried: VecDeque<CarriedMessage>,
    /// The messages that the present daemon has given back. They join `carried` when it exits.
    /// The senders' buffers bound them.
    given_back: Vec<CarriedMessage>,
    /// False for an in-process host, which no other daemon follows.
    takes_back: bool,
    /// The slots whose `Close` is yet to be written.
    closing: VecDeque<usize>,
    closed: VecDeque<ClosedSlot>,
}

impl SenderTable {
    pub(super) fn new(connection: &DaemonConnection, options: &Options) -> Self {
        let attachment = connection.attachment().expect("a session starts attached");
        Self {
            slots: Slab::new(),
            pending: PendingTable::default(),
            queue: SendQueue::default(),
            queue_blocked_in: None,
            geometry: attachment.channels[0].geometry(),
            wait_for_restart: options.wait_for_restart,
            first_number: 0,
            carried: VecDeque::new(),
            given_back: Vec::new(),
            takes_back: options.host.is_none(),
            closing: VecDeque::new(),
            closed: VecDeque::new(),
        }
    }

    pub(super) fn geometry(&self) -> Geometry {
        self.geometry
    }

    #[inline]
    pub(super) fn pending(&mut self) -> &mut PendingTable {
        &mut self.pending
    }

    #[inline]
    pub(super) fn queue(&mut self) -> &mut SendQueue {
        &mut self.queue
    }

    /// Adds a sender, and returns its slot; or `None` at the daemon's limit.
    pub(super) fn add(&mut self, address: &str) -> Option<usize> {
        (self.slots.vacant_key() < self.geometry.slots as usize).then(|| {
            self.slots.insert(SenderSlot::new(address, self.first_number, self.takes_back))
        })
    }

    /// Has a later pump close the sender and free its slot.
    pub(super) fn close(&mut self, slot: usize) {
        self.closing.push_back(slot);
    }

    /// Whether the daemon has everything that was submitted, or will get it with no more help.
    pub(super) fn is_handed_over(&self) -> bool {
        self.carried.is_empty() && self.given_back.is_empty()
    }

    /// Gives `Ok` if a message can be written now, and `Err` if it must end `NotDelivered`. It gives
    /// `None` if the message must wait; the session's wait then ends when there may be room.
    #[inline]
    pub(super) fn admit(
        &mut self,
        connection: &mut DaemonConnection,
        header: MessageHeader,
    ) -> Option<Result<(), Reason>> {
        let refusal = self.refusal(connection, header);
        refusal.map(Err).or_else(|| self.has_room(connection, header).then_some(Ok(())))
    }

    /// Why a message cannot be sent, however long it waits.
    #[inline]
    pub(super) fn refusal(
        &self,
        connection: &DaemonConnection,
        header: MessageHeader,
    ) -> Option<Reason> {
        if header.len > self.geometry.max_message as usize {
            Some(Reason::TooLarge)
        } else if header.slot >= self.geometry.slots as usize {
            Some(Reason::Busy)
        } else if !connection.is_attached() && connection.mismatched_version().is_some() {
            Some(Reason::VersionMismatch)
        } else {
            connection.has_been_down_for(self.wait_for_restart).then_some(Reason::NoDaemon)
        }
    }

    #[inline]
    fn has_room(&mut self, connection: &mut DaemonConnection, header: MessageHeader) -> bool {
        let Some(attachment) = connection.attachment_mut() else { return false };
        let rings = &mut attachment.channels[0];
        self.carried.is_empty()
            && self.slots[header.slot].has_room(rings, header, self.geometry.send_buffer)
    }

    /// Writes a message that has just been admitted. Its outcome will go to `message`.
    #[inline]
    pub(super) fn write(
        &mut self,
        connection: &mut DaemonConnection,
        header: MessageHeader,
        message: MessageRef,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let rings = &mut connection.attachment_mut().expect("there was room").channels[0];
        self.slots[header.slot].write(rings, header, message, fill);
    }

    /// Writes as many of `messages` as there is room for at once, and returns how many that was. The
    /// first of them must have just been admitted, and its outcome will go to `first`.
    #[inline]
    pub(super) fn write_run(
        &mut self,
        connection: &mut DaemonConnection,
        header: MessageHeader,
        first: MessageRef,
        messages: &[impl AsRef<[u8]>],
    ) -> usize {
        let rings = &mut connection.attachment_mut().expect("there was room").channels[0];
        let (sender, Geometry { max_message, send_buffer, .. }) =
            (&mut self.slots[header.slot], self.geometry);
        for (count, bytes) in messages.iter().map(AsRef::as_ref).enumerate() {
            let len = bytes.len();
            if len > max_message as usize
                || !sender.has_buffer_room(send_buffer)
                || !rings.has_room(len)
            {
                return count;
            }
            let message = MessageRef { index: first.index + count, ..first };
            sender.write(rings, MessageHeader { len, ..header }, message, |to| {
                to.copy_from_slice(bytes)
            });
        }
        messages.len()
    }

    /// Ends the undecided messages of an entry whose deadline the daemon has missed.
    pub(super) fn expire(&mut self, key: usize) {
        // The message may still be queued, if this process has been paused.
        self.withdraw_late();
        if self.pending.slot(key).is_some() && !self.pending.is_complete(key) {
            self.expire_carried();
        }
        // An abandoned entry is removed at its last outcome, which it may just have had.
        let Some(slot) = self.pending.slot(key) else { return };
        let awaited = self.slots[slot].awaited();
        while let Some(numbers) = awaited.first_run_of(key) {
            self.pending.resolve(awaited, numbers, Verdict::Unknown(Reason::Deadline), &[]);
        }
    }

    /// Reads outcomes, and frees the slots that the daemon has finished with. Returns whether any
    /// record was read.
    fn read_input(&mut self, rings: &mut RingPair) -> bool {
        // Load the cursor first. The daemon publishes a sender's last outcomes before it releases the
        // `Close`, so they are all read before the slot is freed.
        let released = if self.closed.is_empty() { 0 } else { rings.released() };
        let any = self.read_outcomes(rings);
        while let Some(&ClosedSlot { slot, .. }) =
            self.closed.front().filter(|it| it.end <= released)
        {
            self.closed.pop_front();
            self.remove(slot);
        }
        any
    }

    /// Puts each outcome in the down ring into its pending entry. Returns whether any record was read.
    fn read_outcomes(&mut self, rings: &mut RingPair) -> bool {
        let mut any = false;
        // The daemon is trusted, so a corrupt ring means that this process has overwritten it. It then
        // reads as empty.
        while let Ok(Some(frame)) = rings.peek::<Down>() {
            if let Down::Outcome { slot, first, count, verdict } = frame.record
                && let Some(sender) = self.slots.get_mut(slot as usize)
            {
                let numbers = first..first.saturating_add(count);
                self.pending.resolve(sender.awaited(), numbers, verdict, rings.payload(&frame));
            } else if let Down::GiveBack { slot, number, call } = frame.record
                && self.slots.contains(slot as usize)
            {
                let payload = rings.payload(&frame).into();
                self.given_back.push(CarriedMessage { slot: slot as usize, number, call, payload });
            }
            rings.consume(&frame);
            any = true;
        }
        if any {
            rings.release();
        }
        any
    }

    fn write_closes(&mut self, connection: &mut DaemonConnection) {
        while let Some(&slot) = self.closing.front().filter(|_| self.carried.is_empty()) {
            match connection.attachment_mut().filter(|_| self.slots[slot].is_opened()) {
                None => self.remove(slot),
                Some(Attachment { channels, .. }) => {
                    if channels[0].write(Up::Close { slot: slot as u32 }, &[]).is_err() {
                        return;
                    }
                    self.closed.push_back(ClosedSlot { slot, end: channels[0].written() });
                }
            }
            self.closing.pop_front();
        }
    }

    fn remove(&mut self, slot: usize) {
        let mut sender = self.slots.remove(slot);
        self.first_number = self.first_number.max(sender.next_number());
        self.given_back.retain(|message| message.slot != slot);
        // Only abandoned entries are left, so nobody reads this verdict.
        self.pending.resolve(sender.awaited(), 0..u64::MAX, Verdict::Unknown(Reason::Dropped), &[]);
        if self.slots.is_empty() && self.slots.capacity() > MAX_KEPT_SLOTS {
            (self.slots, self.closing, self.closed) = Default::default();
        }
    }
}

impl Role for SenderTable {
    #[inline]
    fn pump(&mut self, connection: &mut DaemonConnection) -> bool {
        let mut changed = false;
        if let Some(attachment) = connection.attachment_mut() {
            let rings = &mut attachment.channels[0];
            self.geometry = rings.geometry();
            changed = rings.take_notification() | self.read_input(rings);
        }
        if !self.carried.is_empty() {
            let before = self.carried.len();
            self.write_carried(connection);
            changed |= self.carried.len() < before;
        }
        if !self.queue.is_empty() {
            changed |= self.write_queued(connection, changed);
        }
        self.write_closes(connection);
        connection.flush();
        changed
    }

    fn detach(&mut self, mut attachment: Attachment) {
        self.recover(&mut attachment.channels[0]);
    }

    fn next_timeout(&self) -> Option<Duration> {
        self.pending.has_deadlines().then(|| {
            let next =
                self.queue.first_deadline().into_iter().chain(self.pending.next_sweep()).min();
            next.map_or(DEADLINE_GRACE, |next| {
                next.saturating_duration_since(Instant::now()).min(DEADLINE_GRACE)
            })
        })
    }

    /// A thread that blocks expires its own entry. Nobody looks at a watched entry until its key is
    /// reported, so the driver must expire those.
    fn expire_overdue(&mut self) {
        self.pending.sweep().into_iter().for_each(|key| self.expire(key));
    }

    fn take_ready_keys(&mut self, keys: &mut Vec<usize>) {
        self.pending.take_ready_keys(keys);
    }

    fn is_flushed(&self, _: &mut DaemonConnection) -> bool {
        self.is_handed_over()
    }
}
