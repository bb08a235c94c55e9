//! A listener that behaves as the library does, and its channel to the daemon.

use std::collections::{BTreeMap, VecDeque};

use amo_proto::durable::{Holder, StreamId};
use fastrand::Rng;

use super::judge::{self, Judge, Judgement, Name};

#[derive(Clone)]
pub(super) enum Record {
    Hello(u32),
    Took(StreamId, u64),
    Holds(StreamId, u64),
    Ready,
    /// With no reply, it was dropped.
    Settle(StreamId, u64, Name, Option<Vec<u8>>),
}

pub(super) struct Delivery {
    pub(super) epoch: u32,
    pub(super) place: (StreamId, u64),
    pub(super) call: bool,
    pub(super) again: bool,
    pub(super) payload: Vec<u8>,
}

pub(super) struct Channel {
    pub(super) holder: Holder,
    pub(super) down: VecDeque<Delivery>,
    pub(super) taken: u64,
    /// What the listener has written; how much the daemon has read, and has released.
    pub(super) up: Vec<Record>,
    pub(super) read: usize,
    pub(super) released: usize,
    /// The epoch that the daemon knows.
    pub(super) epoch: u32,
    pub(super) has_listener: bool,
    pub(super) has_daemon: bool,
    pub(super) is_new: bool,
}

/// By attachment.
pub(super) type Channels = BTreeMap<u64, Channel>;

pub(super) struct Listener {
    pub(super) holder: Holder,
    channel: Option<u64>,
    epoch: u32,
    took: BTreeMap<StreamId, u64>,
    held: BTreeMap<(StreamId, u64), (Name, bool)>,
    /// Settlements that wait for a channel.
    backlog: Vec<Record>,
}

impl Listener {
    pub(super) fn new(holder: Holder) -> Self {
        let (took, held, backlog) = Default::default();
        Self { holder, channel: None, epoch: 0, took, held, backlog }
    }

    /// Lets go of its channel, as when it ends, is cut off, or sees that the daemon is gone.
    pub(super) fn detach(&mut self, channels: &mut Channels) {
        if let Some(channel) = self.channel.take().and_then(|key| channels.get_mut(&key)) {
            channel.has_listener = false;
            let is_settlement = |record: &&Record| matches!(record, Record::Settle(..));
            self.backlog
                .extend(channel.up[channel.released..].iter().filter(is_settlement).cloned());
        }
    }

    /// Does one thing. `key` names a new attachment, if a daemon is there to grant one.
    pub(super) fn step(
        &mut self,
        random: &mut Rng,
        channels: &mut Channels,
        key: Option<u64>,
        drops: f64,
        judge: &mut Judge,
    ) -> Judgement {
        let mut channel = self.channel.and_then(|key| channels.get_mut(&key));
        match (random.u8(..5), &mut channel) {
            (0 | 1, Some(channel)) => return self.take(channel, judge),
            (0..=2, None) => key.into_iter().for_each(|key| self.attach(channels, key)),
            (2, Some(channel)) if !channel.has_daemon => self.detach(channels),
            _ => self.settle(random, channel, drops, judge),
        }
        Ok(())
    }

    fn attach(&mut self, channels: &mut Channels, key: u64) {
        let mut channel = Channel {
            holder: self.holder,
            down: VecDeque::new(),
            taken: 0,
            up: Vec::new(),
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

    fn greet(&mut self, Channel { up, .. }: &mut Channel) {
        self.epoch += 1;
        up.push(Record::Hello(self.epoch));
        up.append(&mut self.backlog);
        up.extend(self.took.iter().map(|(&stream, &sequence)| Record::Took(stream, sequence)));
        up.extend(self.held.keys().map(|&(stream, sequence)| Record::Holds(stream, sequence)));
        up.push(Record::Ready);
    }

    /// It may go on with the ring of a daemon that is dead.
    fn take(&mut self, channel: &mut Channel, judge: &mut Judge) -> Judgement {
        let Some(Delivery { epoch, place, call, again, payload }) = channel.down.pop_front() else {
            return Ok(());
        };
        channel.taken += 1;
        if epoch != self.epoch {
            return Ok(());
        }
        let took = self.took.entry(place.0).or_default();
        *took = place.1.max(*took);
        self.held.insert(place, (judge::name(&payload), call));
        judge.shown((self.holder.id, self.holder.redelivers), place.1, &payload, again)
    }

    fn settle(
        &mut self,
        random: &mut Rng,
        channel: Option<&mut Channel>,
        drops: f64,
        judge: &mut Judge,
    ) {
        let place = if random.u8(..4) == 0 { random.usize(..=self.held.len()) } else { 0 };
        let Some((&(stream, sequence), &(name, call))) = self.held.iter().nth(place) else {
            return;
        };
        self.held.remove(&(stream, sequence));
        let is_done = random.f64() >= drops;
        judge.settled(name, is_done);
        if !is_done && self.holder.redelivers {
            return channel.into_iter().for_each(|channel| self.greet(channel));
        }
        let reply = is_done.then(|| if call { judge::reply(name) } else { Vec::new() });
        channel
            .map_or(&mut self.backlog, |it| &mut it.up)
            .push(Record::Settle(stream, sequence, name, reply));
    }
}
