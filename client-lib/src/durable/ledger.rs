//! What a listener remembers of durable streams. It outlives a daemon, and tells the next one
//! what was shown and what was settled.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::os::fd::OwnedFd;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;
use std::time::{Duration, Instant};

use amo_ring::RingPair;
use amo_ring::durable::{FromListener, OVERHEAD, SettleKind, StreamOrigin, ToListener, presence};

use super::Durable;
use crate::session::{Attachment, CloseOnFork, Tie};

/// How long settling waits for room or for a daemon, before it leaves that to later calls.
const PATIENCE: Duration = Duration::from_secs(1);

struct Known {
    origin: Arc<StreamOrigin>,
    /// The highest of its messages that has been shown.
    took: u64,
}

#[derive(Default)]
pub(crate) struct Ledger {
    id: u64,
    redelivers: bool,
    presence: Option<CloseOnFork<OwnedFd>>,
    /// Which channel of the present attachment is the streams'.
    pub(crate) channel: Option<usize>,
    epoch: u32,
    /// How many messages that channel has given, void ones included.
    taken: u64,
    streams: HashMap<u64, Known>,
    /// Shown and not settled.
    held: BTreeSet<(u64, u64)>,
    /// What waits for room, or for a daemon.
    backlog: VecDeque<(FromListener, Vec<u8>)>,
    /// Since when a settlement has waited there.
    waited_since: Option<Instant>,
    /// The position after the last settlement written.
    settled_at: u64,
}

fn is_settlement(record: &FromListener) -> bool {
    matches!(record, FromListener::Settle { .. })
}

impl Ledger {
    pub(crate) fn new(redelivers: bool) -> Self {
        Self { id: super::new_id(), redelivers, ..Self::default() }
    }

    fn rings<'a>(&self, tie: &'a mut Tie) -> Option<&'a mut RingPair> {
        Some(&mut tie.attachment.as_mut()?.channels[self.channel?])
    }

    /// Greets a new daemon, and writes what waits. Returns whether that has just all been written.
    #[inline]
    pub(crate) fn pump(&mut self, tie: &mut Tie) -> bool {
        let Some(attachment) = &mut tie.attachment else { return false };
        if let Some(file) = attachment.presence.take() {
            // Without the lock this listener may be taken for dead, which is safe.
            let _ = presence::announce(&*file, self.id);
            (self.presence, self.channel) = (Some(file), Some(attachment.channels.len() - 1));
            self.greet();
        }
        let Some(channel) = self.channel.filter(|_| !self.backlog.is_empty()) else { return false };
        self.write(&mut attachment.channels[channel]);
        attachment.flush();
        self.backlog.is_empty()
    }

    /// For a listener that has closed: once it holds no durable message, it lets the streams go.
    /// They wait for its channel and its presence lock, which receipts for other messages, or a
    /// binding's driver, might otherwise keep open for any length of time.
    #[cold]
    pub(crate) fn leave_if_settled(&mut self, tie: &mut Tie) {
        let is_unwritten = self.channel.is_some() && !self.backlog.is_empty();
        if !self.held.is_empty() || is_unwritten {
            return;
        }
        self.presence = None;
        if let (Some(_), Some(attachment)) = (self.channel.take(), &mut tie.attachment) {
            attachment.close_last_channel();
        }
    }

    /// Starts a new epoch, which makes void every message that has not been taken.
    #[cold]
    fn greet(&mut self) {
        self.epoch = (self.epoch + 1) % ToListener::EPOCH_MODULUS;
        let Self { id: listener, epoch, redelivers, .. } = *self;
        self.backlog.retain(|(record, _)| is_settlement(record));
        self.backlog.push_front((FromListener::Hello { listener, epoch, redelivers }, Vec::new()));
        let took = self.streams.iter().map(|(&stream, known)| (stream, known.took));
        let took = took.map(|(stream, sequence)| FromListener::LastTaken { stream, sequence });
        let holds = self
            .held
            .iter()
            .map(|&(stream, sequence)| FromListener::Unsettled { stream, sequence });
        let records = took.chain(holds).chain([FromListener::Ready]);
        self.backlog.extend(records.map(|record| (record, Vec::new())));
    }

    fn write(&mut self, rings: &mut RingPair) {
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
                self.settled_at = rings.written();
            }
            self.backlog.pop_front();
        }
        self.waited_since = None;
    }

    /// Takes back the settlements that a dead daemon had not made stable.
    pub(crate) fn detach(&mut self, attachment: &mut Attachment) {
        let Some(channel) = self.channel.take() else { return };
        let unstable =
            attachment.channels[channel].unreleased().filter(|(it, _)| is_settlement(it));
        let later = std::mem::take(&mut self.backlog);
        self.backlog =
            unstable.map(|(record, reply)| (record, reply.into())).chain(later).collect();
        (self.taken, self.settled_at) = (0, 0);
    }

    /// The next message, whether it is a call, and its bytes, which are not released.
    #[inline]
    pub(crate) fn take(&mut self, rings: &mut RingPair) -> Option<(Durable, bool, NonNull<[u8]>)> {
        while let Ok(Some(frame)) = rings.peek() {
            rings.consume(&frame);
            match frame.record {
                ToListener::Message { .. } if rings.is_peer_stopped() => {}
                ToListener::Message { stream, sequence, epoch, call, redelivery } => {
                    self.taken += 1;
                    rings.set_taken(self.taken);
                    // A daemon that stops sees this cursor, or else this sees that it has stopped.
                    fence(SeqCst);
                    if epoch == self.epoch
                        && !rings.is_peer_stopped()
                        && let Some(Known { origin, took }) = self.streams.get_mut(&stream)
                    {
                        *took = sequence.max(*took);
                        self.held.insert((stream, sequence));
                        let mark = Durable { origin: origin.clone(), stream, sequence, redelivery };
                        return Some((mark, call, rings.payload(&frame).into()));
                    }
                }
                ToListener::Introduce { stream } => self.meet(stream, rings.payload(&frame)),
                ToListener::Forget { stream } => drop(self.streams.remove(&stream)),
            }
            rings.release();
        }
        None
    }

    fn meet(&mut self, stream: u64, origin: &[u8]) {
        let took = self.streams.get(&stream).map_or(0, |known| known.took);
        if let Some(origin) = StreamOrigin::decode(origin) {
            self.streams.insert(stream, Known { origin: origin.into(), took });
        }
    }

    /// Settles a message. `fill` writes the `len` bytes of its reply.
    #[inline]
    pub(crate) fn settle(
        &mut self,
        tie: &mut Tie,
        (stream, sequence): (u64, u64),
        (how, len): (SettleKind, usize),
        fill: impl FnOnce(&mut [u8]),
    ) {
        let record = FromListener::Settle { stream, sequence, how };
        let rings = self.rings(tie).filter(|_| self.backlog.is_empty());
        if how == SettleKind::Dropped && self.redelivers {
            // What follows it in the ring must not be shown before it is shown again.
            self.held.remove(&(stream, sequence));
            return self.greet();
        } else if let Some(rings) = rings
            && len <= reply_limit(rings)
            && rings.has_room(len)
        {
            rings.write_with(record, len, fill).expect("there was room");
            self.settled_at = rings.written();
        } else {
            let mut reply = vec![0; len];
            fill(&mut reply);
            self.backlog.push_back((record, reply));
        }
        self.held.remove(&(stream, sequence));
    }

    /// Whether a daemon has been given everything.
    #[inline]
    pub(crate) fn is_written(&self) -> bool {
        self.backlog.is_empty()
    }

    /// Until when it is worth waiting for that.
    pub(crate) fn patience(&mut self) -> Instant {
        *self.waited_since.get_or_insert_with(Instant::now) + PATIENCE
    }

    /// Whether something waits for room in the present daemon's ring.
    pub(crate) fn is_blocked(&self) -> bool {
        self.channel.is_some() && !self.backlog.is_empty()
    }

    /// Whether a daemon has made every settlement stable, or none will. If not, a nudge follows.
    pub(crate) fn is_stable(&self, tie: &mut Tie) -> bool {
        let is_written = !self.backlog.iter().any(|(record, _)| is_settlement(record));
        let Some(rings) = self.rings(tie) else { return is_written || tie.attachment.is_some() };
        rings.request_room();
        is_written && rings.released() >= self.settled_at
    }
}

fn reply_limit(rings: &RingPair) -> usize {
    (rings.geometry().max_message as usize).saturating_sub(OVERHEAD)
}
