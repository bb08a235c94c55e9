//! A receiving application, with its share of the client library.

use std::collections::VecDeque;

use amo_proto::{Delivery, Endpoint, Full, ListenerId, Reason, Settlement, Time};

use super::{Recorder, SERVICES};
use crate::checker::{Event, MessageId};
use crate::payload;

/// A listening application. It owns its rings and its unsettled messages, and outlives its daemon.
/// Its `Host` connects it to the endpoints, and a driver makes it take and settle messages.
#[derive(Clone, Debug, Hash)]
pub struct Listener {
    /// An index into [`SERVICES`].
    pub service: usize,
    /// The reader for which order must hold.
    pub reader: u64,
    /// How many messages each of its rings holds.
    pub capacity: usize,
    /// The length of each reply.
    pub reply_len: usize,
    /// Whether the listener takes and settles every message at once, with no driver.
    pub auto_settle: bool,
    stage: Stage,
    /// One ring for each shard, or none while the listener is not attached.
    rings: Vec<Ring>,
    /// The messages that have been taken and not settled.
    held: Vec<Item>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Stage {
    Listening,
    Stopped,
    Gone,
}

#[derive(Clone, Debug, Hash)]
struct Ring {
    id: ListenerId,
    items: VecDeque<Item>,
    taken: u64,
    /// Whether the daemon waits for room.
    full: bool,
    /// Settlements that the daemon has not taken yet.
    settled: VecDeque<(Item, bool)>,
}

#[derive(Clone, Copy, Debug, Hash)]
struct Item {
    id: MessageId,
    digest: u64,
    call: bool,
    shard: usize,
    index: u64,
}

impl Listener {
    /// A listener that settles automatically, and whose rings never fill.
    pub fn new(service: usize, reader: u64) -> Self {
        Self {
            service,
            reader,
            capacity: usize::MAX,
            reply_len: payload::MIN_LEN,
            auto_settle: true,
            stage: Stage::Listening,
            rings: Vec::new(),
            held: Vec::new(),
        }
    }

    /// Whether `id` is this listener's id on that shard.
    pub(super) fn has_id(&self, shard: usize, id: ListenerId) -> bool {
        self.rings.get(shard).is_some_and(|ring| ring.id == id)
    }

    /// Whether the listener still takes messages.
    pub fn is_listening(&self) -> bool {
        self.stage == Stage::Listening
    }

    /// Whether a message waits to be taken.
    pub fn has_unread(&self) -> bool {
        self.rings.iter().any(|ring| !ring.items.is_empty())
    }

    /// How many messages it has taken and not settled.
    pub fn unsettled(&self) -> usize {
        self.held.len()
    }

    /// Takes one message, from the first ring at or after `start` that has any.
    pub fn take(&mut self, host: usize, start: usize, recorder: &mut Recorder) {
        let count = self.rings.len();
        let mut shards = (0..count).map(|step| (start + step) % count);
        let Some(item) = shards.find_map(|shard| self.rings[shard].items.pop_front()) else {
            return;
        };
        self.rings[item.shard].taken += 1;
        let Item { id, digest, .. } = item;
        recorder.note(host, format_args!("SEE {id}"));
        recorder.record(Event::Seen {
            id,
            service: self.service as u64,
            reader: self.reader,
            digest,
        });
        self.held.push(item);
    }

    /// Settles the unsettled message at `index` or, unless `done`, drops it.
    pub fn settle(&mut self, host: usize, index: usize, done: bool, recorder: &mut Recorder) {
        let item = self.held.remove(index);
        recorder.note(host, format_args!("{} {}", if done { "settle" } else { "drop" }, item.id));
        if done {
            let reply = payload::digest(&reply(item, self.reply_len));
            recorder.record(Event::Settled { id: item.id, reply });
        }
        self.rings[item.shard].settled.push_back((item, done));
    }

    /// Stops taking messages. The unsettled ones may still be settled.
    pub(super) fn stop(&mut self, shards: &mut [Endpoint]) {
        for (ring, endpoint) in self.rings.iter_mut().zip(shards) {
            endpoint.stop_listener(ring.id, ring.taken);
            ring.items.clear();
            ring.full = false;
        }
        self.stage = if self.rings.is_empty() { Stage::Gone } else { Stage::Stopped };
    }

    pub(super) fn kill(&mut self, shards: &mut [Endpoint]) {
        for (ring, endpoint) in self.rings.drain(..).zip(shards) {
            endpoint.close_listener(ring.id, ring.taken);
        }
        self.held.clear();
        self.stage = Stage::Gone;
    }

    /// The daemon died, and its rings are discarded.
    pub(super) fn daemon_died(&mut self) {
        self.rings.clear();
        self.held.clear();
    }

    pub(super) fn attach(&mut self, shards: &mut [Endpoint], now: Time) {
        if self.is_listening() && self.rings.is_empty() {
            self.rings.extend(shards.iter_mut().map(|endpoint| Ring {
                id: endpoint.listen(now, SERVICES[self.service]),
                items: VecDeque::new(),
                taken: 0,
                full: false,
                settled: VecDeque::new(),
            }));
        }
    }

    pub(super) fn deliver(&mut self, shard: usize, delivery: Delivery<'_>) -> Result<(), Full> {
        assert!(self.is_listening(), "a stopped listener was handed a message");
        let ring = &mut self.rings[shard];
        if ring.items.len() >= self.capacity {
            ring.full = true;
            return Err(Full);
        }
        ring.items.push_back(Item {
            id: payload::identify(delivery.payload),
            digest: payload::digest(delivery.payload),
            call: delivery.call,
            shard,
            index: ring.taken + ring.items.len() as u64,
        });
        Ok(())
    }

    /// Lets the daemon read its rings. Returns whether that told the daemon anything.
    pub(super) fn feed(&mut self, shards: &mut [Endpoint], now: Time) -> bool {
        let mut changed = false;
        for (ring, endpoint) in self.rings.iter_mut().zip(shards) {
            if ring.full && ring.items.len() < self.capacity {
                (ring.full, changed) = (false, true);
                endpoint.wake_listener(ring.id);
            }
            while let Some(&(item, done)) = ring.settled.front() {
                let reply = reply(item, self.reply_len);
                let settlement = match (done, item.call) {
                    (false, _) => Settlement::Abandon(Reason::Dropped),
                    (true, false) => Settlement::Ack,
                    (true, true) => Settlement::Reply(&reply),
                };
                if endpoint.settle(now, ring.id, item.index..item.index + 1, settlement).is_err() {
                    break;
                }
                ring.settled.pop_front();
                changed = true;
            }
        }
        changed
    }
}

fn reply(item: Item, len: usize) -> Vec<u8> {
    payload::filler(item.digest, if item.call { len } else { 0 })
}
