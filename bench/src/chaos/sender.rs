//! A process that sends: threads that share a client, and use each form of sending in turn.

use std::sync::Arc;
use std::time::Duration;

use amo::{Client, Outcome, Sender};
use anyhow::Result;
use fastrand::Rng;

use super::history::{ClientArguments, Entry, HistoryWriter, Id, PhaseFlag};
use super::outgoing::{SenderLog, random_deadline, time_left, without_reply};
use super::runtime::{Api, on_threads};
use super::tokio_sender;

const THREADS: usize = 2;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    common: ClientArguments,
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
        if self.common.api == Api::Tokio {
            return tokio_sender::run(&self.common, &self.addresses, self.slow_service);
        }
        let (history, client) = (self.common.history()?, self.common.options().connect()?);
        on_threads(THREADS, self.common.seed, |rng| self.work(&history, &client, rng))
    }

    fn work(&self, history: &Arc<HistoryWriter>, client: &Client, mut rng: Rng) -> Result<()> {
        let open = |service: usize, rng: Rng| -> Result<LoggedSender> {
            let sender = client.sender(&self.addresses[service])?;
            Ok(LoggedSender { log: SenderLog::new(history, service), sender, rng })
        };
        let services = 0..self.addresses.len();
        let mut sender = open(rng.usize(services.clone()), rng.fork())?;
        // Short-lived senders pass their warm ids on, and long-lived ones live through crashes.
        let mut bursts_left = 1;
        while !PhaseFlag::End.is_set(&self.common.directory) {
            if bursts_left == 0 {
                sender = open(rng.usize(services.clone()), rng.fork())?;
                bursts_left = if rng.u8(..4) == 0 { rng.u32(1..200) } else { rng.u32(1..3) };
            }
            sender.burst()?;
            bursts_left -= 1;
            std::thread::sleep(Duration::from_micros(rng.u64(..12_000)));
        }
        // Check progress: first with the current sender, then with a new sender to each service.
        sender.blocking(None)?;
        for service in services {
            sender = open(service, rng.fork())?;
            let last = sender.blocking(None)?;
            if self.plant_duplicate {
                sender.sender.send(last).into_result()?;
            }
        }
        drop(sender);
        history.append(Entry::Closed)
    }
}

/// A sender that records every message in the history.
struct LoggedSender {
    log: SenderLog,
    sender: Sender,
    rng: Rng,
}

impl LoggedSender {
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

    /// Sends one message and waits for its outcome. Returns the message.
    fn blocking(&mut self, deadline: Option<u64>) -> Result<Vec<u8>> {
        let call = self.rng.bool();
        let (id, message) = self.log.next_message(call, deadline, &mut self.rng)?;
        let sender = self.with_deadline(deadline);
        let outcome =
            if call { sender.call(&message) } else { without_reply(sender.send(&message)) };
        self.log.record_outcome(id, outcome)?;
        Ok(message)
    }

    fn batch(&mut self, count: usize, deadline: Option<u64>) -> Result<()> {
        let prepared = (0..count).map(|_| self.log.next_message(false, deadline, &mut self.rng));
        let (ids, messages): (Vec<_>, Vec<_>) = prepared.collect::<Result<_>>()?;
        let outcomes = self.with_deadline(deadline).start_batch(&messages).wait();
        let record_outcome = |(id, outcome)| self.log.record_outcome(id, without_reply(outcome));
        ids.into_iter().zip(outcomes.iter()).try_for_each(record_outcome)
    }

    fn pipeline(&mut self, count: usize, deadline: Option<u64>) -> Result<()> {
        type Wait = Box<dyn FnOnce() -> Outcome<Vec<u8>>>;
        let mut waits: Vec<(Id, Wait)> = Vec::new();
        for _ in 0..count {
            let call = self.rng.bool();
            let (id, message) = self.log.next_message(call, deadline, &mut self.rng)?;
            if call {
                let pending = self.with_deadline(deadline).start_call(message);
                waits.push((id, Box::new(|| pending.wait())));
            } else {
                let pending = self.with_deadline(deadline).start_send(message);
                waits.push((id, Box::new(|| without_reply(pending.wait()))));
            }
            if self.rng.u8(..4) == 0 {
                std::thread::sleep(Duration::from_micros(self.rng.u64(..2000)));
            }
        }
        waits.into_iter().try_for_each(|(id, wait)| self.log.record_outcome(id, wait()))
    }

    fn with_deadline(&self, deadline: Option<u64>) -> Sender {
        deadline.map_or_else(|| self.sender.clone(), |it| self.sender.with_timeout(time_left(it)))
    }
}
