//! A process that sends: threads that share a client, and use each form of sending in turn.

use std::time::Duration;

use amo::{Client, Outcome, Sender};
use anyhow::Result;
use fastrand::Rng;

use super::history::{Entry, Id, Journal, Post, Signpost, nanos, now};
use super::message::{compose, digest};

const THREADS: u64 = 2;
/// A sender's name is its process's number times this, plus a number of its own.
const NAMES: u64 = 1_000_000_000;

pub(super) fn process_of(sender: u64) -> u64 {
    sender / NAMES
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    post: Post,
    #[arg(long)]
    plant_duplicate: bool,
    /// Each service's address.
    addresses: Vec<String>,
}

impl Arguments {
    pub(super) fn run(&self) -> Result<()> {
        let (journal, client) = (self.post.journal()?, self.post.options().connect()?);
        let mut rng = Rng::with_seed(self.post.seed);
        std::thread::scope(|scope| {
            let start = |thread| {
                let (journal, client, rng) = (&journal, &client, rng.fork());
                scope.spawn(move || self.work(journal, client, thread, rng))
            };
            let threads: Vec<_> = (0..THREADS).map(start).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("a thread panicked"))
        })
    }

    fn work(&self, journal: &Journal, client: &Client, thread: u64, mut rng: Rng) -> Result<()> {
        let mut name = self.post.process * NAMES + thread;
        let mut open = |service: usize, rng: Rng| -> Result<Line<'_>> {
            name += THREADS;
            let sender = client.sender(&self.addresses[service])?;
            Ok(Line { journal, sender, service: service as u64, next: (name, 0), rng })
        };
        let services = 0..self.addresses.len();
        let mut line = open(rng.usize(services.clone()), rng.fork())?;
        // Short lives pass warm ids on; long ones span crashes.
        let mut bursts_left = 1;
        while !Signpost::End.is_up(&self.post.directory) {
            if bursts_left == 0 {
                line = open(rng.usize(services.clone()), rng.fork())?;
                bursts_left = if rng.u8(..4) == 0 { rng.u32(1..200) } else { rng.u32(1..3) };
            }
            line.burst()?;
            bursts_left -= 1;
            std::thread::sleep(Duration::from_micros(rng.u64(..12_000)));
        }
        // Progress: the sender that has been through it all, then a new one to each service.
        line.blocking(None)?;
        for service in services {
            line = open(service, rng.fork())?;
            let last = line.blocking(None)?;
            if self.plant_duplicate {
                line.sender.send(last).into_result()?;
            }
        }
        drop(line);
        journal.note(Entry::Closed)
    }
}

/// A sender whose every message is written down.
struct Line<'a> {
    journal: &'a Journal,
    sender: Sender,
    service: u64,
    next: Id,
    rng: Rng,
}

impl Line<'_> {
    /// Sends some messages, and waits for their outcomes. They share a deadline, so that waiting
    /// for one does not make another's outcome seem late.
    fn burst(&mut self) -> Result<()> {
        let timeout = match self.rng.u8(..8) {
            0 => Some(self.rng.u64(..3000)),
            1 | 2 => Some(self.rng.u64(..300_000)),
            _ => None,
        };
        let deadline = timeout.map(|micros| now() + nanos(Duration::from_micros(micros)));
        let count = self.rng.usize(1..24);
        match self.rng.u8(..4) {
            0 => self.blocking(deadline).map(drop),
            1 => self.batch(count, deadline),
            _ => self.pipeline(count, deadline),
        }
    }

    /// Returns the message.
    fn blocking(&mut self, deadline: Option<u64>) -> Result<Vec<u8>> {
        let call = self.rng.bool();
        let (id, message) = self.draft(call, deadline)?;
        let sender = self.until(deadline);
        self.conclude(id, if call { sender.call(&message) } else { bare(sender.send(&message)) })?;
        Ok(message)
    }

    fn batch(&mut self, count: usize, deadline: Option<u64>) -> Result<()> {
        let drafts = (0..count).map(|_| self.draft(false, deadline));
        let (ids, messages): (Vec<_>, Vec<_>) = drafts.collect::<Result<_>>()?;
        let outcomes = self.until(deadline).start_batch(&messages).wait();
        ids.into_iter().zip(outcomes.iter()).try_for_each(|(id, it)| self.conclude(id, bare(it)))
    }

    fn pipeline(&mut self, count: usize, deadline: Option<u64>) -> Result<()> {
        type Wait = Box<dyn FnOnce() -> Outcome<Vec<u8>>>;
        let mut waits: Vec<(Id, Wait)> = Vec::new();
        for _ in 0..count {
            let call = self.rng.bool();
            let (id, message) = self.draft(call, deadline)?;
            if call {
                let pending = self.until(deadline).start_call(message);
                waits.push((id, Box::new(|| pending.wait())));
            } else {
                let pending = self.until(deadline).start_send(message);
                waits.push((id, Box::new(|| bare(pending.wait()))));
            }
            if self.rng.u8(..4) == 0 {
                std::thread::sleep(Duration::from_micros(self.rng.u64(..2000)));
            }
        }
        waits.into_iter().try_for_each(|(id, wait)| self.conclude(id, wait()))
    }

    fn until(&self, deadline: Option<u64>) -> Sender {
        let left = deadline.map(|deadline| Duration::from_nanos(deadline.saturating_sub(now())));
        left.map_or_else(|| self.sender.clone(), |left| self.sender.with_timeout(left))
    }

    fn draft(&mut self, call: bool, deadline: Option<u64>) -> Result<(Id, Vec<u8>)> {
        let (id, service) = (self.next, self.service);
        self.next.1 += 1;
        let message = compose(id, call, &mut self.rng);
        self.journal.note(Entry::Submitted { id, service, digest: digest(&message), deadline })?;
        Ok((id, message))
    }

    fn conclude(&self, id: Id, outcome: Outcome<Vec<u8>>) -> Result<()> {
        self.journal.note(match outcome {
            Outcome::Done(reply) => Entry::Done { id, reply: digest(&reply) },
            Outcome::NotDelivered(why) => Entry::NotDelivered { id, reason: why.name().into() },
            Outcome::Unknown(why) => Entry::Unknown { id, reason: why.name().into() },
        })
    }
}

/// The outcome of a message that is not a call has an empty reply.
fn bare(outcome: Outcome) -> Outcome<Vec<u8>> {
    outcome.map(|()| Vec::new())
}
