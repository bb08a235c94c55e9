//! What the threads of one run saw, in the checker's terms.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Mutex;
use std::time::Instant;

use amo::Outcome;
use amo_sim::checker::{self, Checker, Event, Limits, MessageId};

/// A message's bytes start with its id, which is also the reply to it.
const ID_BYTES: usize = 16;

pub(crate) struct Message {
    id: MessageId,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct History {
    start: Instant,
    checker: Mutex<Checker>,
    /// How many messages each sender has submitted.
    counts: Mutex<HashMap<u64, u64>>,
}

fn digest(bytes: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes)
}

fn id_of(bytes: &[u8]) -> MessageId {
    let word = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
    MessageId { sender: word(0), number: word(8) }
}

impl History {
    pub(crate) fn new() -> Self {
        let checker = Mutex::new(Checker::new(Limits::NONE));
        Self { start: Instant::now(), checker, counts: Mutex::default() }
    }

    fn record(&self, event: Event) {
        let mut checker = self.checker.lock().unwrap();
        checker.record(self.start.elapsed().as_nanos() as u64, event);
    }

    /// From now on, messages need not be `Done`.
    pub(crate) fn fault(&self) {
        self.record(Event::Fault { until: u64::MAX });
    }

    /// The next message of `sender`, which is about to be sent.
    pub(crate) fn submit(&self, sender: u64, len: usize) -> Message {
        let number =
            *self.counts.lock().unwrap().entry(sender).and_modify(|it| *it += 1).or_default();
        let (id, mut bytes) =
            (MessageId { sender, number }, [sender, number].map(u64::to_le_bytes).concat());
        bytes.resize(len, number as u8);
        self.record(Event::Submitted { id, service: 0, digest: digest(&bytes), deadline: None });
        Message { id, bytes }
    }

    pub(crate) fn seen(&self, bytes: &[u8]) {
        self.record(Event::Seen { id: id_of(bytes), service: 0, reader: 0, digest: digest(bytes) });
    }

    /// The listener is about to settle this message. Returns the reply.
    pub(crate) fn settle<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        let reply = &bytes[..ID_BYTES];
        self.record(Event::Settled { id: id_of(bytes), reply: digest(reply) });
        reply
    }

    pub(crate) fn call_ended(&self, message: &Message, outcome: Outcome<Vec<u8>>) {
        let outcome = match outcome {
            Outcome::Done(reply) => checker::Outcome::Done { reply: digest(&reply) },
            Outcome::NotDelivered(_) => checker::Outcome::NotDelivered,
            Outcome::Unknown(_) => checker::Outcome::Unknown,
        };
        self.record(Event::Outcome { id: message.id, outcome });
    }

    /// A send has no reply, so it counts as having got the right one.
    pub(crate) fn send_ended<T>(&self, message: &Message, outcome: Outcome<T>) {
        self.call_ended(message, outcome.map(|_| message.bytes[..ID_BYTES].to_vec()));
    }

    /// A stream has refused the message, which must therefore never be seen.
    pub(crate) fn refused(&self, message: &Message) {
        self.fault();
        self.record(Event::Outcome { id: message.id, outcome: checker::Outcome::NotDelivered });
    }

    pub(crate) fn violations(&self) -> Vec<String> {
        self.checker.lock().unwrap().finish().iter().map(ToString::to_string).collect()
    }
}
