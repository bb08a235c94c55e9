//! Which of a thread's channels to clients it polls, and which must ring their doorbells.
//!
//! A channel that has lately been active is *polled*: its thread reads its ring each turn, and the
//! client makes no system call. An idle channel is *parked*: it costs a turn nothing, and its
//! client rings the doorbell when it next writes.

use std::io;
use std::ops::{Index, IndexMut};

use amo_proto::{Span, Time};
use amo_ring::{Corrupt, Doorbell, RingPair};
use slab::Slab;

use crate::doorbells::{DoorbellEvent, DoorbellSet};

/// What a [`RingPoller`] needs to know of a channel.
pub trait Pollable {
    /// The daemon's side of the channel's rings.
    fn rings(&self) -> &RingPair;

    /// The daemon's end of the channel's doorbell.
    fn doorbell(&self) -> &Doorbell;

    /// Asks the client to ring the doorbell, and then looks at the rings once more. Returns whether
    /// there is input already, for which the client may not ring.
    fn request_wake(&self) -> bool;

    /// Whether the channel waits for something that rings no doorbell, and so cannot be parked.
    fn is_stalled(&self) -> bool {
        false
    }
}

struct Entry<C> {
    channel: C,
    /// When the channel was last active. `None` while it is parked.
    last_active: Option<Time>,
}

/// Owns one thread's channels and the set of their doorbells. Each shard has one, and so has the
/// `streams` thread.
///
/// A channel is named by its index, which is also its doorbell's key, and is used again once the
/// channel is removed. The thread may add other descriptors to the set, with keys near
/// `usize::MAX`.
pub struct RingPoller<C> {
    entries: Slab<Entry<C>>,
    /// The indexes of the entries whose `last_active` is set.
    polled: Vec<usize>,
    doorbells: DoorbellSet,
}

impl<C: Pollable> RingPoller<C> {
    /// A poller with no channels.
    pub fn new(doorbells: DoorbellSet) -> Self {
        Self { entries: Slab::new(), polled: Vec::new(), doorbells }
    }

    /// The set on which the thread waits.
    pub fn doorbells(&self) -> &DoorbellSet {
        &self.doorbells
    }

    /// Adds a channel, which starts out polled. Returns its index.
    pub fn insert(&mut self, channel: C, now: Time) -> io::Result<usize> {
        self.doorbells.add(channel.doorbell(), self.entries.vacant_key())?;
        let index = self.entries.insert(Entry { channel, last_active: None });
        self.activate(index, now);
        Ok(index)
    }

    /// Takes a channel out. The other polled channels keep their order.
    pub fn remove(&mut self, index: usize) -> C {
        let Entry { channel, .. } = self.entries.remove(index);
        self.polled.retain(|&polled| polled != index);
        self.doorbells.remove(channel.doorbell());
        channel
    }

    /// The indexes of the polled channels. One that starts to be polled goes last.
    #[inline]
    pub fn polled(&self) -> &[usize] {
        &self.polled
    }

    /// Calls `visit` on each polled channel, until it fails.
    pub fn try_for_each_polled<E>(
        &mut self,
        mut visit: impl FnMut(&mut C) -> Result<(), E>,
    ) -> Result<(), E> {
        self.polled.iter().try_for_each(|&index| visit(&mut self.entries[index].channel))
    }

    /// Puts the polled channels in the order of `key`.
    pub fn sort_polled_by_key(&mut self, key: impl Fn(&C) -> u64) {
        self.polled.sort_unstable_by_key(|&index| key(&self.entries[index].channel));
    }

    /// Notes that a channel is active, so that it is polled until it has been idle for a while.
    #[inline]
    pub fn activate(&mut self, index: usize, now: Time) -> &mut C {
        let entry = &mut self.entries[index];
        if entry.last_active.replace(now).is_none() {
            entry.channel.rings().cancel_wake_request();
            self.polled.push(index);
        }
        &mut entry.channel
    }

    /// Has a parked channel polled until the next [`park_idle`](Self::park_idle).
    pub fn poll_once(&mut self, index: usize) {
        self.entries[index].last_active.get_or_insert_with(|| {
            self.polled.push(index);
            Time(0)
        });
    }

    /// Runs `serve` on a polled channel, which counts as active unless that returns `Ok(false)`.
    #[inline(always)]
    pub fn serve(
        &mut self,
        index: usize,
        now: Time,
        serve: impl FnOnce(&mut C) -> Result<bool, Corrupt>,
    ) -> Result<bool, Corrupt> {
        let entry = &mut self.entries[index];
        debug_assert!(entry.last_active.is_some(), "a parked channel was served");
        let served = serve(&mut entry.channel);
        if !matches!(served, Ok(false)) {
            entry.last_active = Some(now);
        }
        served
    }

    /// Activates the channel whose doorbell has rung, and clears the doorbell. Returns whether its
    /// client has hung up, or `None` if the event is not a channel's.
    pub fn on_doorbell(&mut self, event: DoorbellEvent, now: Time) -> Option<bool> {
        let channel = self.entries.contains(event.key).then(|| self.activate(event.key, now))?;
        Some(event.has_hung_up || channel.doorbell().clear().is_err())
    }

    /// Calls `visit` on each polled channel, and parks those that have been idle for `idle`.
    /// Returns whether one of the idle ones turned out to have input, and so is still polled.
    #[inline]
    pub fn park_idle(&mut self, now: Time, idle: Span, mut visit: impl FnMut(&mut C)) -> bool {
        let mut any_input = false;
        self.polled.retain(|&index| {
            let Entry { channel, last_active } = &mut self.entries[index];
            visit(channel);
            if last_active.is_some_and(|active| now - active < idle) {
                return true;
            }
            let has_input = channel.request_wake();
            any_input |= has_input;
            *last_active = last_active.filter(|_| has_input || channel.is_stalled());
            last_active.is_some()
        });
        any_input
    }

    /// Parks every channel and asks no client to ring, for a thread that can serve none for now.
    pub fn park_all(&mut self) {
        self.polled.drain(..).for_each(|index| self.entries[index].last_active = None);
    }

    /// Takes every channel out, with its doorbell still open.
    pub fn into_channels(self) -> impl Iterator<Item = C> {
        self.entries.into_iter().map(|(_, entry)| entry.channel)
    }

    /// Every channel, polled or parked, with its index.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &C)> {
        self.entries.iter().map(|(index, entry)| (index, &entry.channel))
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Frees spare room, and calls `shrink_channel` on each channel to do the same.
    pub(crate) fn shrink(&mut self, mut shrink_channel: impl FnMut(&mut C)) {
        self.entries.shrink_to_fit();
        self.entries.iter_mut().for_each(|(_, entry)| shrink_channel(&mut entry.channel));
    }
}

impl<C> Index<usize> for RingPoller<C> {
    type Output = C;

    #[inline]
    fn index(&self, index: usize) -> &C {
        &self.entries[index].channel
    }
}

impl<C> IndexMut<usize> for RingPoller<C> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut C {
        &mut self.entries[index].channel
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use amo_ring::{Geometry, Memory, Side, Up};

    use super::*;
    use crate::doorbells::EventBuffer;

    const IDLE: Span = Span::secs(2);

    /// Either side of a channel.
    struct End {
        rings: RingPair,
        doorbell: Doorbell,
    }

    impl Pollable for End {
        fn rings(&self) -> &RingPair {
            &self.rings
        }

        fn doorbell(&self) -> &Doorbell {
            &self.doorbell
        }

        fn request_wake(&self) -> bool {
            self.rings.request_wake();
            self.rings.has_input()
        }
    }

    impl End {
        /// Writes a record as a client does. Returns whether it had to ring.
        fn write(&mut self) -> bool {
            self.rings.write(Up::Close { slot: 0 }, &[]).unwrap();
            self.rings.flush() && self.doorbell.ring().is_ok()
        }
    }

    fn at(seconds: u64) -> Time {
        Time(0) + Span::secs(100 + seconds)
    }

    /// A poller with one channel, added at `at(0)`, and that channel's client.
    fn poller_and_client() -> (RingPoller<End>, End) {
        let geometry = Geometry {
            channels: 1,
            slots: 1,
            ring_size: 1 << 16,
            max_message: 1 << 10,
            send_buffer: 1 << 16,
        };
        let memory = Arc::new(Memory::create(geometry).unwrap().0);
        let end = |side, doorbell| End { rings: RingPair::new(memory.clone(), 0, side), doorbell };
        let (ours, theirs) = Doorbell::pair().unwrap();
        let mut poller = RingPoller::new(DoorbellSet::new().unwrap());
        assert_eq!(poller.insert(end(Side::Daemon, ours), at(0)).unwrap(), 0);
        (poller, end(Side::Client, theirs))
    }

    /// For each doorbell that has rung, whether its client has hung up.
    fn answer_doorbells(poller: &mut RingPoller<End>, now: Time) -> Vec<bool> {
        let mut buffer = EventBuffer::default();
        let events = poller.doorbells().wait(&mut buffer, Some(Duration::ZERO));
        events.map(|event| poller.on_doorbell(event, now).unwrap()).collect()
    }

    #[test]
    fn an_idle_channel_is_parked_until_its_client_rings() {
        let (mut poller, mut client) = poller_and_client();
        poller.serve(0, at(1), |_| Ok(true)).unwrap();
        poller.serve(0, at(2), |_| Ok(false)).unwrap();
        poller.park_idle(at(2), IDLE, |_| ());
        assert_eq!(poller.polled(), [0]);
        poller.park_idle(at(3), IDLE, |_| ());
        assert!(poller.polled().is_empty());

        assert!(client.write());
        assert_eq!(answer_doorbells(&mut poller, at(4)), [false]);
        assert_eq!(poller.polled(), [0]);
        assert!(answer_doorbells(&mut poller, at(4)).is_empty());

        drop(client);
        assert_eq!(answer_doorbells(&mut poller, at(5)), [true]);
        let _still_open = poller.remove(0);
        assert!(poller.polled().is_empty() && answer_doorbells(&mut poller, at(5)).is_empty());
    }

    #[test]
    fn a_record_that_rang_no_doorbell_keeps_its_channel_polled() {
        let (mut poller, mut client) = poller_and_client();
        assert!(!client.write());
        assert!(poller.park_idle(at(9), IDLE, |_| ()));
        assert_eq!(poller.polled(), [0]);
    }

    #[test]
    fn polling_once_does_not_count_as_activity() {
        let (mut poller, _client) = poller_and_client();
        poller.park_all();
        poller.poll_once(0);
        poller.poll_once(0);
        assert_eq!(poller.polled(), [0]);
        poller.park_idle(at(0), IDLE, |_| ());
        assert!(poller.polled().is_empty());
    }
}
