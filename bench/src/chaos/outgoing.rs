//! What every kind of sender records about its messages.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amo::Outcome;
use anyhow::Result;
use fastrand::Rng;

use super::history::{Entry, HistoryWriter, Id, nanos, now};
use super::message::{Kind, compose, digest, filler};

/// A sender's name is its process's number times this, plus a number of its own.
const NAMES_PER_PROCESS: u64 = 1_000_000_000;

pub(super) fn process_of(sender: u64) -> u64 {
    sender / NAMES_PER_PROCESS
}

/// Most messages have no deadline. Some have one that they can hardly meet.
pub(super) fn random_deadline(rng: &mut Rng) -> Option<u64> {
    let micros = match rng.u8(..8) {
        0 => rng.u64(..3000),
        1 | 2 => rng.u64(..300_000),
        _ => return None,
    };
    Some(now() + nanos(Duration::from_micros(micros)))
}

pub(super) fn time_left(deadline: u64) -> Duration {
    Duration::from_nanos(deadline.saturating_sub(now()))
}

/// The outcome of a message that is not a call has an empty reply.
pub(super) fn without_reply(outcome: Outcome) -> Outcome<Vec<u8>> {
    outcome.map(|()| Vec::new())
}

/// Names the messages of one sender, and writes them and their outcomes to the history.
pub(super) struct SenderLog {
    history: Arc<HistoryWriter>,
    name: u64,
    service: u64,
    next_number: AtomicU64,
}

impl SenderLog {
    /// The log of a sender that is new to this process.
    pub(super) fn new(history: &Arc<HistoryWriter>, service: usize) -> Self {
        static SENDERS: AtomicU64 = AtomicU64::new(0);
        let name = history.process() * NAMES_PER_PROCESS + SENDERS.fetch_add(1, Relaxed);
        Self { history: history.clone(), name, service: service as u64, next_number: 0.into() }
    }

    /// Makes the next message, which must be sent before any later one.
    pub(super) fn next_message(
        &self,
        call: bool,
        deadline: Option<u64>,
        rng: &mut Rng,
    ) -> Result<(Id, Vec<u8>)> {
        self.next_message_with(Kind { is_call: call, is_durable: false }, deadline, &filler(rng))
    }

    pub(super) fn next_message_with(
        &self,
        kind: Kind,
        deadline: Option<u64>,
        filler: &[u8],
    ) -> Result<(Id, Vec<u8>)> {
        let id = Id { sender: self.name, number: self.next_number.fetch_add(1, Relaxed) };
        let service = self.service;
        let message = compose(id, kind, filler);
        self.append(Entry::Submitted { id, service, digest: digest(&message), deadline })?;
        Ok((id, message))
    }

    pub(super) fn record_outcome(&self, id: Id, outcome: Outcome<Vec<u8>>) -> Result<()> {
        self.append(match outcome {
            Outcome::Done(reply) => Entry::Done { id, reply: digest(&reply) },
            Outcome::NotDelivered(why) => Entry::NotDelivered { id, reason: why.name().into() },
            Outcome::Unknown(why) => Entry::Unknown { id, reason: why.name().into() },
        })
    }

    pub(super) fn append(&self, entry: Entry) -> Result<()> {
        self.history.append(entry)
    }
}
