//! A process that sends: threads that share a client, and use each form of sending in turn.

use std::sync::Arc;
use std::time::Duration;

use amo::{Client, Outcome, Sender};
use anyhow::Result;
use fastrand::Rng;

use super::history::{Entry, Id, Journal, Post, Signpost};
use super::outgoing::{SenderLog, random_deadline, time_left, without_reply};
use super::runtime::{Api, on_threads};
use super::tokio_sender;

const THREADS: usize = 2;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    post: Post,
    #[arg(long)]
    plant_duplicate: bool,
    /// A service on this host that settles slowly. Only a tokio sender uses it.
    #[arg(long)]
    slow_service: Option<usize>,
    /// Each service's address.
    addresses: Vec<String>,
}

impl Arguments {
    pub(super) fn run(&self) -> Result<()> {
        if self.post.api == Api::Tokio {
            return tokio_sender::run(&self.post, &self.addresses, self.slow_service);
        }
        let (journal, client) = (self.post.journal()?, self.post.options().connect()?);
        on_threads(THREADS, self.post.seed, |rng| self.work(&journal, &client, rng))
    }

    fn work(&self, journal: &Arc<Journal>, client: &Client, mut rng: Rng) -> Result<()> {
        let open = |service: usize, rng: Rng| -> Result<Line> {
            let sender = client.sender(&self.addresses[service])?;
            Ok(Line { log: SenderLog::new(journal, service), sender, rng })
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
struct Line {
    log: SenderLog,
    sender: Sender,
    rng: Rng,
}

impl Line {
    /// Sends some messages, and waits for their outcomes. They share a deadline, so that waiting
    /// for one does not make another's outcome seem late.
    fn burst(&mut self) -> Result<()> {
        let (deadline, count) = (random_deadline(&mut self.rng), self.rng.usize(1..24));
        match self.rng.u8(..4) {
            0 => self.blocking(deadline).map(drop),
            1 => self.batch(count, deadline),
            _ => self.pipeline(count, deadline),
        }
    }

    /// Returns the message.
    fn blocking(&mut self, deadline: Option<u64>) -> Result<Vec<u8>> {
        let call = self.rng.bool();
        let (id, message) = self.log.draft(call, deadline, &mut self.rng)?;
        let sender = self.until(deadline);
        let outcome =
            if call { sender.call(&message) } else { without_reply(sender.send(&message)) };
        self.log.conclude(id, outcome)?;
        Ok(message)
    }

    fn batch(&mut self, count: usize, deadline: Option<u64>) -> Result<()> {
        let drafts = (0..count).map(|_| self.log.draft(false, deadline, &mut self.rng));
        let (ids, messages): (Vec<_>, Vec<_>) = drafts.collect::<Result<_>>()?;
        let outcomes = self.until(deadline).start_batch(&messages).wait();
        let conclude = |(id, outcome)| self.log.conclude(id, without_reply(outcome));
        ids.into_iter().zip(outcomes.iter()).try_for_each(conclude)
    }

    fn pipeline(&mut self, count: usize, deadline: Option<u64>) -> Result<()> {
        type Wait = Box<dyn FnOnce() -> Outcome<Vec<u8>>>;
        let mut waits: Vec<(Id, Wait)> = Vec::new();
        for _ in 0..count {
            let call = self.rng.bool();
            let (id, message) = self.log.draft(call, deadline, &mut self.rng)?;
            if call {
                let pending = self.until(deadline).start_call(message);
                waits.push((id, Box::new(|| pending.wait())));
            } else {
                let pending = self.until(deadline).start_send(message);
                waits.push((id, Box::new(|| without_reply(pending.wait()))));
            }
            if self.rng.u8(..4) == 0 {
                std::thread::sleep(Duration::from_micros(self.rng.u64(..2000)));
            }
        }
        waits.into_iter().try_for_each(|(id, wait)| self.log.conclude(id, wait()))
    }

    fn until(&self, deadline: Option<u64>) -> Sender {
        deadline.map_or_else(|| self.sender.clone(), |it| self.sender.with_timeout(time_left(it)))
    }
}
