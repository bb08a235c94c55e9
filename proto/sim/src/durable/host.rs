//! A daemon's turn, as its `streams` thread takes it.

use amo_proto::durable::{Fault, Offer, Ports, StreamId, Streams};
use amo_proto::{Full, Reason, Verdict};

use super::disk::{Fuse, Shared, SimDisk};
use super::judge::Judge;
use super::listener::{Channel, Channels, Delivery, Record};
use super::network::Network;

pub(super) type Daemon = Streams<SimDisk>;

/// Each output is a step, and is lost if the daemon does not live through it.
pub(super) struct Outputs<'a> {
    pub(super) fuse: &'a Shared<Fuse>,
    pub(super) network: &'a mut Network,
    pub(super) channels: &'a mut Channels,
    /// How many messages a ring holds.
    pub(super) ring: usize,
    /// The streams whose calls found no room.
    pub(super) blocked: Vec<StreamId>,
}

impl Ports for Outputs<'_> {
    fn call(&mut self, stream: StreamId, _: &str, request: &[u8]) -> Result<(), Full> {
        let mut fuse = self.fuse.borrow_mut();
        if fuse.random.u8(..16) == 0 {
            self.blocked.push(stream);
            return Err(Full);
        }
        if fuse.survives() {
            self.network.call(stream, request);
        }
        Ok(())
    }

    fn hang_up(&mut self, stream: StreamId) {
        self.network.hang_up(stream);
    }

    fn answer(&mut self, ticket: usize, answer: &[u8]) {
        if self.fuse.borrow_mut().survives() {
            self.network.answer(ticket, answer);
        }
    }

    fn offer(&mut self, key: u64, offer: Offer<'_>) -> Result<(), Full> {
        let Offer { stream, sequence, call, again, payload, .. } = offer;
        let channel =
            self.channels.get_mut(&key).filter(|it| it.down.len() < self.ring).ok_or(Full)?;
        if self.fuse.borrow_mut().survives() {
            let (epoch, place, payload) = (channel.epoch, (stream, sequence), payload.into());
            channel.down.push_back(Delivery { epoch, place, call, again, payload });
        }
        Ok(())
    }

    fn withdraw(&mut self, _: u64, _: StreamId) {}

    fn progress(&mut self, _: StreamId) {}
}

/// Reads up to `limit` of a listener's records, and notices if it has hung up.
pub(super) fn serve(
    Daemon { cx, inbox, .. }: &mut Daemon,
    key: u64,
    channel: &mut Channel,
    limit: usize,
) {
    if std::mem::take(&mut channel.is_new) {
        inbox.attach(key, "s");
    }
    inbox.taken(key, channel.taken);
    let limit = if channel.has_listener { limit } else { usize::MAX };
    for record in channel.up[channel.read..].iter().take(limit) {
        match *record {
            Record::Hello(epoch) => {
                inbox.hello(key, channel.holder);
                channel.epoch = epoch;
            }
            Record::Took(stream, sequence) => inbox.took(cx, key, stream, sequence),
            Record::Holds(stream, sequence) => inbox.holds(key, stream, sequence),
            Record::Ready => inbox.ready(cx, key),
            Record::Settle(stream, sequence, _, ref reply) => {
                let dropped = (Verdict::Unknown(Reason::Dropped), &[][..]);
                let outcome = reply.as_deref().map_or(dropped, |reply| (Verdict::Done, reply));
                inbox.settle(cx, key, (stream, sequence), outcome);
            }
        }
        channel.read += 1;
    }
    if !channel.has_listener {
        inbox.detach(key, channel.taken);
        channel.has_daemon = false;
    }
}

/// Tells a listener that what has been read of its records is stable.
pub(super) fn release(channel: &mut Channel, judge: &mut Judge) {
    for record in &channel.up[channel.released..channel.read] {
        if let Record::Settle(_, _, name, _) = record {
            judge.released(*name);
        }
    }
    channel.released = channel.read;
}

/// A disk may fail. Nothing in a simulation damages it.
pub(super) fn excuse<T>(result: Result<T, Fault>) -> Result<Option<T>, String> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Fault::Io(_)) => Ok(None),
        Err(fault) => Err(format!("of a sound store: {fault}")),
    }
}
