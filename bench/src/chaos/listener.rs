//! A process that listens, using each way of receiving in turn. It is slow on purpose, so that
//! kills find it with unsettled messages, and it settles out of order.

use std::sync::Arc;
use std::time::Duration;

use amo::{Durable, Incoming, Receipt};
use anyhow::Result;
use fastrand::Rng;
use tokio::time::timeout;

use super::history::{ClientArguments, Entry, HistoryWriter, Id, PhaseFlag};
use super::message::{Kind, digest, filler, identify, random_bytes};
use super::runtime::{Api, in_tokio};

/// How many messages a listener may take before it settles any, and how long it waits for each.
const MAX_HELD: usize = 12;
const HOLD_WAIT: Duration = Duration::from_millis(2);
/// Replies count against a stream's small quota.
const LONGEST_DURABLE_REPLY: usize = 100;

pub(super) fn service_name(service: u64) -> String {
    format!("chaos{service}")
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    common: ClientArguments,
    #[arg(long)]
    service: u64,
    /// Names it and the listeners that were killed in its place. Order must hold across them.
    #[arg(long)]
    reader: u64,
    /// Settles one message a millisecond, so that its senders get a steady trickle of outcomes.
    #[arg(long)]
    slow: bool,
}

struct ListenerLoop<'a> {
    arguments: &'a Arguments,
    history: Arc<HistoryWriter>,
    rng: Rng,
}

/// A message that has been recorded as seen.
struct Seen {
    id: Id,
    kind: Kind,
}

impl Arguments {
    /// Runs until it is killed.
    pub(super) fn run(&self) -> Result<()> {
        let (history, rng) = (self.common.history()?, Rng::with_seed(self.common.seed));
        let reader = ListenerLoop { arguments: self, history, rng };
        let (options, service) = (self.common.options(), service_name(self.service));
        match self.common.api {
            Api::Tokio => in_tokio(async {
                reader.serve_tokio(amo::tokio::Listener::listen(&options, &service).await?).await
            }),
            _ if self.slow => reader.serve_slowly(options.listen(&service)?),
            _ => reader.serve_blocking(options.listen(&service)?),
        }
    }
}

impl ListenerLoop<'_> {
    fn serve_blocking(mut self, mut listener: amo::Listener) -> Result<()> {
        loop {
            match self.rng.u8(..3) {
                0 => {
                    let (bytes, receipt) = listener.recv_ref()?;
                    let seen = self.record_seen(bytes, receipt.durable().map(Durable::sequence))?;
                    self.settle(seen, receipt)?;
                }
                1 => {
                    let handle = |bytes: &[u8], reply: &mut Vec<u8>| {
                        let answer =
                            self.record_seen(bytes, None).and_then(|seen| self.answer(seen));
                        *reply = answer.expect("a message must not be settled off the record");
                    };
                    listener.recv_batch(16, handle)?;
                }
                _ => {
                    let mut held = Vec::new();
                    while held.len() < MAX_HELD
                        && let Some(incoming) = listener.recv_timeout(HOLD_WAIT)?
                    {
                        held.push(self.hold(incoming)?);
                    }
                    self.settle_shuffled(held)?;
                }
            }
        }
    }

    fn serve_slowly(mut self, listener: amo::Listener) -> Result<()> {
        let mut held = Vec::new();
        loop {
            if held.is_empty() {
                held.push(self.hold(listener.recv()?)?);
            }
            while let Some(incoming) = listener.try_recv()? {
                held.push(self.hold(incoming)?);
            }
            // Settle the oldest message of a random sender.
            let sender = held[self.rng.usize(..held.len())].0.id.sender;
            let oldest = held.iter().position(|(seen, _)| seen.id.sender == sender).unwrap_or(0);
            let (seen, receipt) = held.remove(oldest);
            self.settle(seen, receipt)?;
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// The timeout drops a `recv` that is under way, which must lose no message.
    async fn serve_tokio(mut self, listener: amo::tokio::Listener) -> Result<()> {
        loop {
            let mut held = vec![self.hold(listener.recv().await?)?];
            let count = if self.rng.bool() { 1 } else { MAX_HELD };
            while held.len() < count
                && let Ok(incoming) = timeout(HOLD_WAIT, listener.recv()).await
            {
                held.push(self.hold(incoming?)?);
            }
            self.settle_shuffled(held)?;
        }
    }

    fn hold(&mut self, incoming: Incoming) -> Result<(Seen, Receipt)> {
        let seen = self.record_seen(&incoming, incoming.durable().map(Durable::sequence))?;
        Ok((seen, incoming.into_parts().1))
    }

    fn settle_shuffled(&mut self, mut held: Vec<(Seen, Receipt)>) -> Result<()> {
        self.rng.shuffle(&mut held);
        held.into_iter().try_for_each(|(seen, receipt)| self.settle(seen, receipt))
    }

    /// Records a message as seen, and sometimes sleeps. The sleep also blocks a tokio listener's
    /// runtime.
    fn record_seen(&mut self, bytes: &[u8], sequence: Option<u64>) -> Result<Seen> {
        let ((id, kind), &Arguments { service, reader, .. }) = (identify(bytes), self.arguments);
        self.history.append(Entry::Seen {
            id,
            service,
            reader,
            digest: digest(bytes),
            sequence,
        })?;
        if self.rng.u8(..50) == 0 {
            std::thread::sleep(Duration::from_micros(self.rng.u64(..10_000)));
        }
        Ok(Seen { id, kind })
    }

    fn answer(&mut self, Seen { id, kind }: Seen) -> Result<Vec<u8>> {
        let reply = match (kind.is_call, kind.is_durable) {
            (false, _) => Vec::new(),
            (true, false) => filler(&mut self.rng),
            (true, true) => random_bytes(LONGEST_DURABLE_REPLY, &mut self.rng),
        };
        self.history.append(Entry::Settled { id, reply: digest(&reply) })?;
        Ok(reply)
    }

    fn settle(&mut self, seen: Seen, receipt: Receipt) -> Result<()> {
        if self.rng.u8(..200) == 0 && PhaseFlag::Storm.is_set(&self.arguments.common.directory) {
            return self.history.append(Entry::Dropped { id: seen.id });
        }
        receipt.reply(self.answer(seen)?);
        Ok(())
    }
}
