//! One side's end of a channel: the ring that it writes, the ring that it reads, and the flags by
//! which the two sides sleep and wake.
//!
//! Records are contiguous. One that passes the end of a ring runs on into the ring's tail, and the
//! next starts at the front. So a ring stays small enough for the cache, yet takes any message.
//!
//! Nothing that the other side writes is trusted: each word is loaded once, then checked.

use std::sync::Arc;

use crate::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::atomic::{AtomicU64, fence};
use crate::layout::{RECORD_HEADER_LEN, SideHeader};
use crate::memory::ChannelPointers;
use crate::record::Words;
use crate::{Down, Geometry, Memory, Record, Side, Slot};

/// The ring is full. The other side will notify this one when it has made room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

/// The other side has written a cursor or a record that is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Corrupt(pub &'static str);

/// A record that has been read, and where its payload lies.
#[derive(Clone, Copy, Debug)]
pub struct Frame<R> {
    /// The record.
    pub record: R,
    position: u64,
    len: usize,
}

impl<R> Frame<R> {
    /// The size of the record's header and payload.
    pub fn size(&self) -> usize {
        RECORD_HEADER_LEN + self.len
    }
}

/// A channel's shared memory, seen from one side. It keeps the memory mapped.
#[derive(Clone)]
struct ChannelView {
    memory: Arc<Memory>,
    channel: ChannelPointers,
    side: usize,
}

// SAFETY: the pointers lead to atomics that `memory` keeps alive.
unsafe impl Send for ChannelView {}
// SAFETY: as above.
unsafe impl Sync for ChannelView {}

impl ChannelView {
    #[inline]
    fn side_header(&self, side: usize) -> &SideHeader {
        // SAFETY: `self.memory` keeps it mapped, and any bytes are a valid value of it.
        &unsafe { self.channel.control.as_ref() }.sides[side & 1]
    }

    #[inline]
    fn ring(&self, side: usize) -> &[AtomicU64] {
        // SAFETY: as above.
        unsafe { self.channel.rings[side & 1].as_ref() }
    }

    #[inline]
    fn own(&self) -> &SideHeader {
        self.side_header(self.side)
    }

    #[inline]
    fn peer(&self) -> &SideHeader {
        self.side_header(self.side ^ 1)
    }
}

/// One side's end of a channel. It owns that side's cursors, and copies of the other side's.
///
/// The library has one for each channel, under its session's lock; the daemon has the opposite one,
/// on the thread that serves the channel.
///
/// To send, call [`write`](Self::write), then [`flush`](Self::flush), and ring the doorbell if
/// `flush` says so. To receive, call [`peek`](Self::peek), [`consume`](Self::consume) and
/// [`release`](Self::release), and flush too, since the other side may be waiting for room.
pub struct RingPair {
    view: ChannelView,
    size: u64,
    max_payload: usize,
    /// The end of the last record written. The peer sees it at the next flush or release.
    written: u64,
    /// The end of the last record consumed. The peer sees it at the next release.
    read: u64,
    /// The last values seen of the other side's words.
    peer_written: u64,
    peer_released: u64,
    peer_notifications: u32,
    /// How many notifications this side has sent, wrapping.
    notifications: u32,
    /// A record or a notification has been written since the last flush.
    needs_flush: bool,
    /// Ring space or a sender's buffer has been freed since the last flush.
    made_room: bool,
}

impl RingPair {
    /// The end of a channel that has not been used yet. There must be only one for each side.
    pub fn new(memory: Arc<Memory>, channel: usize, side: Side) -> Self {
        let geometry = memory.geometry();
        Self {
            view: ChannelView { channel: memory.channel(channel), memory, side: side as usize },
            size: geometry.ring_size.into(),
            max_payload: geometry.max_payload(),
            written: 0,
            read: 0,
            peer_written: 0,
            peer_released: 0,
            peer_notifications: 0,
            notifications: 0,
            needs_flush: false,
            made_room: false,
        }
    }

    /// The sizes of the attachment that this channel belongs to.
    #[inline]
    pub fn geometry(&self) -> Geometry {
        self.view.memory.geometry()
    }

    /// A sender's slot, if there is one with that index.
    #[inline]
    pub fn slot(&self, index: u32) -> Option<&Slot> {
        // SAFETY: the view keeps the slots mapped, and any bytes are a valid value of them.
        unsafe { self.view.channel.slots.as_ref() }.get(index as usize)
    }

    /// The index of the ring word at which the record at `position` starts.
    #[inline]
    fn word_index(&self, position: u64) -> usize {
        (position & (self.size - 1)) as usize / 8
    }

    /// The position after a record with `len` bytes of payload.
    #[inline]
    fn position_after(&self, position: u64, len: usize) -> u64 {
        let to_end = self.size - (position & (self.size - 1));
        position + ((RECORD_HEADER_LEN + len).next_multiple_of(8) as u64).min(to_end)
    }

    /// Whether a record with `len` bytes of payload fits. If not, room has been requested, and a
    /// notification will follow.
    #[inline]
    pub fn has_room(&mut self, len: usize) -> bool {
        let needed = self.position_after(self.written, len).saturating_sub(self.size);
        self.peer_released >= needed || self.has_room_slow(needed)
    }

    #[cold]
    fn has_room_slow(&mut self, needed: u64) -> bool {
        self.released() >= needed || {
            self.request_room();
            self.released() >= needed
        }
    }

    /// Requests a notification when room is next made, in the ring or in a sender's buffer. The
    /// caller must then check for room once more.
    pub fn request_room(&self) {
        self.view.own().wake_flags.room.store(1, Relaxed);
        fence(SeqCst);
    }

    /// The position up to which the other side has released what this side wrote.
    pub fn released(&mut self) -> u64 {
        let released = self.view.peer().consumer.released.load(Acquire);
        self.peer_released = released.clamp(self.peer_released, self.written);
        self.peer_released
    }

    /// The position after the last record written.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Writes a record whose payload `fill` makes in place. The other side sees all of it or none.
    ///
    /// # Panics
    /// If `len` is over the geometry's limit.
    #[inline(always)]
    pub fn write_with(
        &mut self,
        record: impl Record,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), NoRoom> {
        assert!(len <= self.max_payload);
        if !self.has_room(len) {
            return Err(NoRoom);
        }
        let words = &self.view.ring(self.view.side)[self.word_index(self.written)..];
        let (header, payload) = words.split_at(RECORD_HEADER_LEN / 8);
        assert!(len <= payload.len() * 8);
        // SAFETY: the range is in the ring, and the other side has released it. One that breaks
        // that rule can change only which bytes it gets itself.
        fill(unsafe { std::slice::from_raw_parts_mut(payload.as_ptr().cast_mut().cast(), len) });
        header
            .iter()
            .zip(record.encode().pack(len))
            .for_each(|(word, value)| word.store(value, Relaxed));
        self.written = self.position_after(self.written, len);
        self.needs_flush = true;
        Ok(())
    }

    /// Writes a record with this payload.
    #[inline(always)]
    pub fn write(&mut self, record: impl Record, payload: &[u8]) -> Result<(), NoRoom> {
        self.write_with(record, payload.len(), |place| place.copy_from_slice(payload))
    }

    #[inline(always)]
    fn frame<R: Record>(&self, side: usize, position: u64, end: u64) -> Result<Frame<R>, Corrupt> {
        let header = &self.view.ring(side)[self.word_index(position)..][..RECORD_HEADER_LEN / 8];
        let (words, len) = Words::unpack([0, 1, 2].map(|index| header[index].load(Relaxed)));
        if len > self.max_payload || self.position_after(position, len) > end {
            return Err(Corrupt("a record's length is out of range"));
        }
        Ok(Frame {
            record: R::decode(words).ok_or(Corrupt("a record's kind is unknown"))?,
            position,
            len,
        })
    }

    #[inline]
    fn bytes<R>(&self, side: usize, frame: &Frame<R>) -> &[u8] {
        let words =
            &self.view.ring(side)[self.word_index(frame.position) + RECORD_HEADER_LEN / 8..];
        assert!(frame.len <= words.len() * 8);
        // SAFETY: the range is in the ring, and a side that keeps the rules leaves it alone until it
        // is released. The daemon assumes no more than the range: it copies these bytes once, and
        // acts only on the copy.
        unsafe { std::slice::from_raw_parts(words.as_ptr().cast(), frame.len) }
    }

    /// The next record, which stays the next until [`RingPair::consume`].
    #[inline(always)]
    pub fn peek<R: Record>(&mut self) -> Result<Option<Frame<R>>, Corrupt> {
        if self.read == self.peer_written {
            let written = self.view.peer().producer.written.load(Acquire);
            if written == self.read {
                return Ok(None);
            }
            if written.wrapping_sub(self.read) > self.size {
                return Err(Corrupt("the write cursor is out of range"));
            }
            self.peer_written = written;
        }
        self.frame(self.view.side ^ 1, self.read, self.peer_written).map(Some)
    }

    /// The payload of a record that has not been released.
    #[inline]
    pub fn payload<R>(&self, frame: &Frame<R>) -> &[u8] {
        self.bytes(self.view.side ^ 1, frame)
    }

    /// Moves past the record that [`RingPair::peek`] gave.
    #[inline]
    pub fn consume<R>(&mut self, frame: &Frame<R>) {
        self.read = self.position_after(frame.position, frame.len);
    }

    /// A reader that goes on from here without borrowing this pair. The pair must not be read or
    /// released until [`RingPair::resume`].
    pub fn reader(&self) -> BatchReader {
        BatchReader(Self { view: self.view.clone(), ..*self })
    }

    /// Moves past the records that `reader` has taken.
    pub fn resume(&mut self, BatchReader(reader): BatchReader) {
        (self.read, self.peer_written) = (reader.read, reader.peer_written);
    }

    /// Gives back the space of every record consumed. A side that sees this also sees every record
    /// written before it, so an answer cannot outlive the slot that it was for.
    #[inline]
    pub fn release(&mut self) {
        if self.needs_flush {
            self.view.own().producer.written.store(self.written, Release);
        }
        self.view.own().consumer.released.store(self.read, Release);
        self.made_room = true;
    }

    /// The records that this side wrote and the other side never released. Call it once the other
    /// side is gone.
    pub fn unreleased<R: Record>(&mut self) -> impl Iterator<Item = (R, &[u8])> {
        let mut position = self.released();
        let this = &*self;
        std::iter::from_fn(move || {
            let frame = this.frame::<R>(this.view.side, position, this.written).ok()?;
            position = this.position_after(position, frame.len);
            Some((frame.record, this.bytes(this.view.side, &frame)))
        })
    }

    /// Publishes how many bytes have left a sender's buffer.
    pub fn set_freed(&mut self, slot: u32, total: u64) {
        if let Some(slot) = self.slot(slot) {
            slot.set_freed(total);
        }
        self.made_room = true;
    }

    /// Publishes how many messages the application has been shown, before it is shown the last.
    #[inline]
    pub fn set_taken(&self, count: u64) {
        self.view.own().consumer.taken.store(count, Release);
        // Keep this store ahead of the application's work, or a kill could leave the work done and
        // the message counted as not taken.
        std::sync::atomic::compiler_fence(SeqCst);
    }

    /// How many messages the other side has taken. It is final once that side stops or dies.
    pub fn peer_taken(&self) -> u64 {
        self.view.peer().consumer.taken.load(Acquire)
    }

    /// Publishes that this side takes no more messages, and notifies the other side.
    pub fn stop(&mut self) {
        self.view.own().producer.stopped.store(1, Release);
        self.notify();
    }

    /// Whether the other side has called [`stop`](Self::stop).
    pub fn is_peer_stopped(&self) -> bool {
        self.view.peer().producer.stopped.load(Acquire) != 0
    }

    fn notify(&mut self) {
        self.notifications = self.notifications.wrapping_add(1);
        self.view.own().producer.notifications.store(self.notifications, Release);
        self.needs_flush = true;
    }

    /// Whether the other side has sent a notification since the last call. It sends one when it
    /// makes room that was requested, and when it stops.
    #[inline]
    pub fn take_notification(&mut self) -> bool {
        let notifications = self.view.peer().producer.notifications.load(Acquire);
        std::mem::replace(&mut self.peer_notifications, notifications) != notifications
    }

    /// Whether there is a notification to take.
    pub fn has_notification(&self) -> bool {
        self.view.peer().producer.notifications.load(Relaxed) != self.peer_notifications
    }

    /// Publishes what has been written. Returns whether the caller must ring the doorbell.
    #[inline]
    #[must_use]
    pub fn flush(&mut self) -> bool {
        if self.needs_flush {
            self.view.own().producer.written.store(self.written, Release);
        } else if !self.made_room {
            return false;
        }
        // This pairs with the fence after each request: either the requester sees what was
        // published here, or this side sees the request.
        fence(SeqCst);
        let take_flag =
            |flag: &crate::atomic::AtomicU32| flag.load(Relaxed) != 0 && flag.swap(0, Relaxed) != 0;
        if std::mem::take(&mut self.made_room) && take_flag(&self.view.peer().wake_flags.room) {
            self.notify();
            fence(SeqCst);
        }
        let wake_flags = &self.view.peer().wake_flags;
        if self.needs_flush && wake_flags.idle.load(Relaxed) != 0 {
            wake_flags.idle.store(0, Relaxed);
        }
        std::mem::take(&mut self.needs_flush) && take_flag(&self.view.peer().wake_flags.wake)
    }

    /// Whether the other side hints that it is only waiting, and so does not need this processor.
    #[inline]
    pub fn is_peer_idle(&self) -> bool {
        self.view.peer().wake_flags.idle.load(Relaxed) != 0
    }

    /// Whether there is *input*: a record to read, or a notification to take.
    #[inline]
    pub fn has_input(&self) -> bool {
        self.view.has_moved(self.read, self.peer_notifications)
    }

    /// Requests the doorbell at the next input. The caller must then check for input once more
    /// before it sleeps.
    pub fn request_wake(&self) {
        self.view.request_wake();
    }

    /// Withdraws the request for the doorbell, which saves the other side a system call.
    pub fn cancel_wake_request(&self) {
        self.view.own().wake_flags.wake.store(0, Relaxed);
    }

    /// A watcher, with which a thread can wait for input without borrowing this pair.
    pub fn watcher(&self) -> RingWatcher {
        RingWatcher {
            view: self.view.clone(),
            written: self.peer_written,
            notifications: self.peer_notifications,
        }
    }

    /// Makes `watcher` wait for input that this pair has not seen yet. Records that are already in
    /// the ring and unread count as input only if `wants_records`.
    pub fn reset_watcher(&self, watcher: &mut RingWatcher, wants_records: bool) {
        let written =
            if wants_records { self.read } else { self.view.peer().producer.written.load(Acquire) };
        (watcher.written, watcher.notifications) = (written, self.peer_notifications);
    }
}

impl ChannelView {
    #[inline]
    fn has_moved(&self, written: u64, notifications: u32) -> bool {
        let producer = &self.peer().producer;
        producer.written.load(Relaxed) != written
            || producer.notifications.load(Relaxed) != notifications
    }

    fn request_wake(&self) {
        self.own().wake_flags.wake.store(1, Relaxed);
        fence(SeqCst);
    }
}

/// Takes a listener's messages, with no lock, while other threads write to its [`RingPair`].
/// `recv_batch` uses it. It keeps the memory mapped.
pub struct BatchReader(RingPair);

impl BatchReader {
    /// Takes the next record if it is a message that wants no reply, and publishes `count` as the
    /// number of messages taken.
    #[inline(always)]
    pub fn take_message(&mut self, count: u64) -> Option<&[u8]> {
        let frame = self.0.peek().ok()??;
        let Down::Message { call: false, .. } = frame.record else { return None };
        self.0.set_taken(count);
        self.0.consume(&frame);
        Some(self.0.payload(&frame))
    }
}

/// Lets a thread spin or sleep for a channel's input while other threads use its [`RingPair`]. It
/// only reads the other side's cursor and sets this side's flags. It keeps the memory mapped.
#[derive(Clone)]
pub struct RingWatcher {
    view: ChannelView,
    written: u64,
    notifications: u32,
}

impl RingWatcher {
    /// Whether input has come since the watcher was made or reset.
    #[inline]
    pub fn has_input(&self) -> bool {
        self.view.has_moved(self.written, self.notifications)
    }

    /// Hints that this side does not need its processor until the next input, or withdraws the
    /// hint.
    #[inline]
    pub fn set_idle(&self, is_idle: bool) {
        self.view.own().wake_flags.idle.store(is_idle.into(), Relaxed);
    }

    /// Requests the doorbell at the next input. The caller must then check for input once more
    /// before it sleeps.
    pub fn request_wake(&self) {
        self.view.request_wake();
    }
}
