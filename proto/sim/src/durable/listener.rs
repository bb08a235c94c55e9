//! A listener that behaves as the library does, and its channel to the daemon.

use std::collections::{BTreeMap, VecDeque};

use amo_proto::durable::{ListenerIdentity, StreamId};
use fastrand::Rng;

use super::checker::{self, CheckResult, Checker, MessageTag};

/// What a listener writes to its daemon.
#[derive(Clone)]
pub(super) enum Record {
    Hello(u32),
    LastTaken(StreamId, u64),
    Unsettled(StreamId, u64),
    Ready,
    /// `reply` is `None` if the message was dropped.
    Settle {
        stream: StreamId,
        sequence: u64,
        tag: MessageTag,
        reply: Option<Vec<u8>>,
    },
}

/// A message in a listener's ring.
pub(super) struct Delivery {
    pub(super) epoch: u32,
    pub(super) stream: StreamId,
    pub(super) sequence: u64,
    pub(super) call: bool,
    pub(super) redelivery: bool,
    pub(super) payload: Vec<u8>,
}

/// The shared memory of one attachment, which both the listener and the daemon read and write.
pub(super) struct Channel {
    pub(super) identity: ListenerIdentity,
    pub(super) to_listener: VecDeque<Delivery>,
    pub(super) taken: u64,
    /// All that the listener has written.
    pub(super) to_daemon: Vec<Record>,
    /// How many of those records the daemon has read.
    pub(super) read: usize,
    /// How many of them the daemon has said are stable.
    pub(super) released: usize,
    /// The epoch that the daemon knows.
    pub(super) epoch: u32,
    pub(super) has_listener: bool,
    pub(super) has_daemon: bool,
    pub(super) is_new: bool,
}

/// The channels, by attachment id.
pub(super) type Channels = BTreeMap<u64, Channel>;

/// A model listener, which the world steps at random. It outlives daemons, as a real one does.
pub(super) struct Listener {
    identity: ListenerIdentity,
    channel: Option<u64>,
    epoch: u32,
    last_taken: BTreeMap<StreamId, u64>,
    held: BTreeMap<(StreamId, u64), (MessageTag, bool)>,
    /// Settlements that wait for a channel.
    backlog: Vec<Record>,
}

impl Listener {
    pub(super) fn new(identity: ListenerIdentity) -> Self {
        let (last_taken, held, backlog) = Default::default();
        Self { identity, channel: None, epoch: 0, last_taken, held, backlog }
    }

    pub(super) fn identity(&self) -> ListenerIdentity {
        self.identity
    }

    /// Closes the channel, as when the listener ends, is cut off, or sees that the daemon is gone.
    pub(super) fn detach(&mut self, channels: &mut Channels) {
        if let Some(channel) = self.channel.take().and_then(|key| channels.get_mut(&key)) {
            channel.has_listener = false;
            let is_settlement = |record: &&Record| matches!(record, Record::Settle { .. });
            self.backlog.extend(
                channel.to_daemon[channel.released..].iter().filter(is_settlement).cloned(),
            );
        }
    }

    /// Takes one random action. `key` names a new attachment, if a daemon is there to grant one.
    pub(super) fn step(
        &mut self,
        random: &mut Rng,
        channels: &mut Channels,
        key: Option<u64>,
        drop_rate: f64,
        checker: &mut Checker,
    ) -> CheckResult {
        let mut channel = self.channel.and_then(|key| channels.get_mut(&key));
        match (random.u8(..5), &mut channel) {
            (0 | 1, Some(channel)) => return self.take(channel, checker),
            (0..=2, None) => key.into_iter().for_each(|key| self.attach(channels, key)),
            (2, Some(channel)) if !channel.has_daemon => self.detach(channels),
            _ => self.settle(random, channel, drop_rate, checker),
        }
        Ok(())
    }

    fn attach(&mut self, channels: &mut Channels, key: u64) {
        let mut channel = Channel {
            identity: self.identity,
            to_listener: VecDeque::new(),
            taken: 0,
            to_daemon: Vec::new(),
            read: 0,
            released: 0,
            epoch: 0,
            has_listener: true,
            has_daemon: true,
            is_new: true,
        };
        self.greet(&mut channel);
        channels.insert(key, channel);
        self.channel = Some(key);
    }

    fn greet(&mut self, Channel { to_daemon, .. }: &mut Channel) {
        self.epoch += 1;
        to_daemon.push(Record::Hello(self.epoch));
        to_daemon.append(&mut self.backlog);
        to_daemon.extend(
            self.last_taken.iter().map(|(&stream, &sequence)| Record::LastTaken(stream, sequence)),
        );
        to_daemon.extend(
            self.held.keys().map(|&(stream, sequence)| Record::Unsettled(stream, sequence)),
        );
        to_daemon.push(Record::Ready);
    }

    /// Takes a message, even from the ring of a daemon that is dead.
    fn take(&mut self, channel: &mut Channel, checker: &mut Checker) -> CheckResult {
        let Some(Delivery { epoch, stream, sequence, call, redelivery, payload }) =
            channel.to_listener.pop_front()
        else {
            return Ok(());
        };
        channel.taken += 1;
        if epoch != self.epoch {
            return Ok(());
        }
        let last_taken = self.last_taken.entry(stream).or_default();
        *last_taken = sequence.max(*last_taken);
        self.held.insert((stream, sequence), (checker::tag_of(&payload), call));
        checker.on_shown(self.identity, sequence, &payload, redelivery)
    }

    fn settle(
        &mut self,
        random: &mut Rng,
        channel: Option<&mut Channel>,
        drop_rate: f64,
        checker: &mut Checker,
    ) {
        let index = if random.u8(..4) == 0 { random.usize(..=self.held.len()) } else { 0 };
        let Some((&(stream, sequence), &(tag, call))) = self.held.iter().nth(index) else {
            return;
        };
        self.held.remove(&(stream, sequence));
        let is_done = random.f64() >= drop_rate;
        checker.on_settled(tag, is_done);
        if !is_done && self.identity.redelivers {
            return channel.into_iter().for_each(|channel| self.greet(channel));
        }
        let reply = is_done.then(|| if call { checker::reply(tag) } else { Vec::new() });
        channel.map_or(&mut self.backlog, |it| &mut it.to_daemon).push(Record::Settle {
            stream,
            sequence,
            tag,
            reply,
        });
    }
}
