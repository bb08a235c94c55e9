//! What a listener remembers of durable streams.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::os::fd::OwnedFd;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::time::{Duration, Instant};

use amo_ring::RingPair;
use amo_ring::durable::{FromListener, OVERHEAD, SettleKind, StreamOrigin, ToListener, presence};

use super::position::Durable;
use crate::fork::CloseOnFork;
use crate::session::{Attachment, DaemonConnection};

/// How long settling waits for room or for a daemon, before it leaves the writing to later calls.
const SETTLE_WAIT: Duration = Duration::from_secs(1);

/// A durable message that has been taken. Its bytes stay in the ring until it is released.
pub(crate) struct DurableMessage {
    pub(crate) position: Durable,
    pub(crate) call: bool,
    pub(crate) payload: NonNull<[u8]>,
}

struct KnownStream {
    origin: Arc<StreamOrigin>,
    /// The highest message of the stream that has been shown to the application.
    last_taken: u64,
}

/// The durable part of a listener's `Inbox`, which owns and calls it. It takes messages from the
/// channel to the daemon's `streams` thread, and writes their settlements. It outlives a daemon,
/// and tells the next one what was shown and what was settled.
#[derive(Default)]
pub(crate) struct DurableInbox {
    id: u64,
    redelivers: bool,
    /// The file in which this listener holds its presence lock.
    presence: Option<CloseOnFork<OwnedFd>>,
    /// The index of the durable channel in the present attachment.
    channel: Option<usize>,
    /// Counts state reports. A message that was sent in another epoch is void.
    epoch: u32,
    /// How many messages that channel has given, void ones included.
    taken: u64,
    streams: HashMap<u64, KnownStream>,
    /// The messages that have been shown and not settled, by stream and number.
    unsettled: BTreeSet<(u64, u64)>,
    /// The records that wait for room or for a daemon, each with its payload.
    backlog: VecDeque<(FromListener, Vec<u8>)>,
    /// Since when a settlement has waited in the backlog.
    waiting_since: Option<Instant>,
    /// The position after the last settlement written.
    settlements_end: u64,
}

fn is_settlement(record: &FromListener) -> bool {
    matches!(record, FromListener::Settle { .. })
}

impl DurableInbox {
    pub(crate) fn new(redelivers: bool) -> Self {
        Self { id: super::new_id(), redelivers, ..Self::default() }
    }

    /// Which channel of the present attachment carries durable messages.
    #[inline]
    pub(crate) fn channel(&self) -> Option<usize> {
        self.channel
    }

    fn rings<'a>(&self, connection: &'a mut DaemonConnection) -> Option<&'a mut RingPair> {
        Some(&mut connection.attachment_mut()?.channels[self.channel?])
    }

    /// Reports this listener's state to a new daemon, and writes the backlog. Returns whether the
    /// backlog has just become empty.
    #[inline]
    pub(crate) fn pump(&mut self, connection: &mut DaemonConnection) -> bool {
        let Some(attachment) = connection.attachment_mut() else { return false };
        if let Some(file) = attachment.take_presence_file() {
            // Without the lock this listener may be taken for dead, which is safe.
            let _ = presence::announce(&*file, self.id);
            (self.presence, self.channel) = (Some(file), Some(attachment.channels.len() - 1));
            self.queue_state_report();
        }
        let Some(channel) = self.channel.filter(|_| !self.backlog.is_empty()) else { return false };
        self.write_backlog(&mut attachment.channels[channel]);
        attachment.flush();
        self.backlog.is_empty()
    }

    /// For a listener that has closed: once it holds no durable message, closes the durable channel
    /// and drops the presence lock. Its streams cannot go to another listener before that, and
    /// receipts for other messages, or a binding's driver, may keep the attachment for any length
    /// of time.
    #[cold]
    pub(crate) fn close_if_settled(&mut self, connection: &mut DaemonConnection) {
        let is_unwritten = self.channel.is_some() && !self.backlog.is_empty();
        if !self.unsettled.is_empty() || is_unwritten {
            return;
        }
        self.presence = None;
        if let (Some(_), Some(attachment)) = (self.channel.take(), connection.attachment_mut()) {
            attachment.close_last_channel();
        }
    }

    /// Queues a state report. That starts a new epoch, which makes void every message that has not
    /// been taken.
    #[cold]
    fn queue_state_report(&mut self) {
        self.epoch = (self.epoch + 1) % ToListener::EPOCH_MODULUS;
        let Self { id: listener, epoch, redelivers, .. } = *self;
        self.backlog.retain(|(record, _)| is_settlement(record));
        self.backlog.push_front((FromListener::Hello { listener, epoch, redelivers }, Vec::new()));
        let last_taken = self.streams.iter().map(|(&stream, known)| (stream, known.last_taken));
        let last_taken =
            last_taken.map(|(stream, sequence)| FromListener::LastTaken { stream, sequence });
        let unsettled = self
            .unsettled
            .iter()
            .map(|&(stream, sequence)| FromListener::Unsettled { stream, sequence });
        let records = last_taken.chain(unsettled).chain([FromListener::Ready]);
        self.backlog.extend(records.map(|record| (record, Vec::new())));
    }

    fn write_backlog(&mut self, rings: &mut RingPair) {
        while let Some((record, reply)) = self.backlog.front_mut() {
            if let FromListener::Settle { how, .. } = record
                && reply.len() > reply_limit(rings)
            {
                (*how, *reply) = (SettleKind::ReplyTooLarge, Vec::new());
            }
            if rings.write(*record, reply).is_err() {
                return;
            }
            if is_settlement(record) {
                self.settlements_end = rings.written();
            }
            self.backlog.pop_front();
        }
        self.waiting_since = None;
    }

    /// Moves back into the backlog the settlements that a dead daemon had not put on disk.
    pub(crate) fn detach(&mut self, attachment: &mut Attachment) {
        let Some(channel) = self.channel.take() else { return };
        let unreleased =
            attachment.channels[channel].unreleased().filter(|(it, _)| is_settlement(it));
        let later = std::mem::take(&mut self.backlog);
        self.backlog =
            unreleased.map(|(record, reply)| (record, reply.into())).chain(later).collect();
        (self.taken, self.settlements_end) = (0, 0);
    }

    /// Takes the next message that is not void.
    #[inline]
    pub(crate) fn take(&mut self, rings: &mut RingPair) -> Option<DurableMessage> {
        while let Ok(Some(frame)) = rings.peek() {
            rings.consume(&frame);
            match frame.record {
                ToListener::Message { .. } if rings.is_peer_stopped() => {}
                ToListener::Message { stream, sequence, epoch, call, redelivery } => {
                    self.taken += 1;
                    rings.set_taken(self.taken);
                    // Either a daemon that is stopping sees this cursor, or the check below sees
                    // that it has stopped.
                    fence(SeqCst);
                    if epoch == self.epoch
                        && !rings.is_peer_stopped()
                        && let Some(KnownStream { origin, last_taken }) =
                            self.streams.get_mut(&stream)
                    {
                        *last_taken = sequence.max(*last_taken);
                        self.unsettled.insert((stream, sequence));
                        let position = Durable::new(origin.clone(), stream, sequence, redelivery);
                        let payload = rings.payload(&frame).into();
                        return Some(DurableMessage { position, call, payload });
                    }
                }
                ToListener::Introduce { stream } => self.add_stream(stream, rings.payload(&frame)),
                ToListener::Forget { stream } => drop(self.streams.remove(&stream)),
            }
            rings.release();
        }
        None
    }

    fn add_stream(&mut self, stream: u64, origin: &[u8]) {
        let last_taken = self.streams.get(&stream).map_or(0, |known| known.last_taken);
        if let Some(origin) = StreamOrigin::decode(origin) {
            self.streams.insert(stream, KnownStream { origin: origin.into(), last_taken });
        }
    }

    /// Settles a message. `fill` writes the `len` bytes of its reply.
    #[inline]
    pub(crate) fn settle(
        &mut self,
        connection: &mut DaemonConnection,
        position: &Durable,
        how: SettleKind,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let (stream, sequence) = (position.stream(), position.sequence());
        let record = FromListener::Settle { stream, sequence, how };
        let rings = self.rings(connection).filter(|_| self.backlog.is_empty());
        if how == SettleKind::Dropped && self.redelivers {
            // The messages after it in the ring must not be shown before it is redelivered, so a
            // new epoch makes them void.
            self.unsettled.remove(&(stream, sequence));
            return self.queue_state_report();
        } else if let Some(rings) = rings
            && len <= reply_limit(rings)
            && rings.has_room(len)
        {
            rings.write_with(record, len, fill).expect("there was room");
            self.settlements_end = rings.written();
        } else {
            let mut reply = vec![0; len];
            fill(&mut reply);
            self.backlog.push_back((record, reply));
        }
        self.unsettled.remove(&(stream, sequence));
    }

    /// Whether every record has been written to a daemon.
    #[inline]
    pub(crate) fn is_written(&self) -> bool {
        self.backlog.is_empty()
    }

    /// Until when settling should wait for the backlog to be written.
    pub(crate) fn write_deadline(&mut self) -> Instant {
        *self.waiting_since.get_or_insert_with(Instant::now) + SETTLE_WAIT
    }

    /// Whether something waits for room in the present daemon's ring.
    pub(crate) fn is_waiting_for_room(&self) -> bool {
        self.channel.is_some() && !self.backlog.is_empty()
    }

    /// Whether every settlement is on disk, or the daemon has no store and so never will have them.
    /// If not, a notification will follow.
    pub(crate) fn is_on_disk(&self, connection: &mut DaemonConnection) -> bool {
        let is_written = !self.backlog.iter().any(|(record, _)| is_settlement(record));
        let Some(rings) = self.rings(connection) else {
            return is_written || connection.is_attached();
        };
        rings.request_room();
        is_written && rings.released() >= self.settlements_end
    }
}

fn reply_limit(rings: &RingPair) -> usize {
    (rings.geometry().max_message as usize).saturating_sub(OVERHEAD)
}
