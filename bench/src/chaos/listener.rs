//! A process that listens, in each form in turn. It dawdles, so that kills find it with messages
//! in hand, and it settles out of order.

use std::time::Duration;

use amo::Receipt;
use anyhow::Result;
use fastrand::Rng;

use super::history::{Entry, Id, Journal, Post, Signpost};
use super::message::{digest, filler, identify};

pub(super) fn service_name(service: u64) -> String {
    format!("chaos{service}")
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    post: Post,
    #[arg(long)]
    service: u64,
    /// Names it and the listeners that were killed in its place. Order must hold across them.
    #[arg(long)]
    reader: u64,
}

struct Reader<'a> {
    arguments: &'a Arguments,
    journal: Journal,
    rng: Rng,
}

impl Arguments {
    /// Runs until it is killed.
    pub(super) fn run(&self) -> Result<()> {
        let (journal, rng) = (self.post.journal()?, Rng::with_seed(self.post.seed));
        let mut reader = Reader { arguments: self, journal, rng };
        let mut listener = self.post.options().listen(&service_name(self.service))?;
        loop {
            match reader.rng.u8(..3) {
                0 => {
                    let (bytes, receipt) = listener.recv_ref()?;
                    let seen = reader.see(bytes)?;
                    reader.settle(seen, receipt)?;
                }
                1 => {
                    let handle = |bytes: &[u8], reply: &mut Vec<u8>| {
                        let answer = reader.see(bytes).and_then(|seen| reader.answer(seen));
                        *reply = answer.expect("a message must not be settled off the record");
                    };
                    listener.recv_batch(16, handle)?;
                }
                _ => reader.hoard(&listener)?,
            }
        }
    }
}

impl Reader<'_> {
    /// Takes several messages before it settles any.
    fn hoard(&mut self, listener: &amo::Listener) -> Result<()> {
        let mut held = Vec::new();
        while held.len() < 12
            && let Some(incoming) = listener.recv_timeout(Duration::from_millis(2))?
        {
            held.push((self.see(&incoming)?, incoming.into_parts().1));
        }
        self.rng.shuffle(&mut held);
        held.into_iter().try_for_each(|(seen, receipt)| self.settle(seen, receipt))
    }

    fn see(&mut self, bytes: &[u8]) -> Result<(Id, bool)> {
        let ((id, call), &Arguments { service, reader, .. }) = (identify(bytes), self.arguments);
        self.journal.note(Entry::Seen { id, service, reader, digest: digest(bytes) })?;
        if self.rng.u8(..50) == 0 {
            std::thread::sleep(Duration::from_micros(self.rng.u64(..10_000)));
        }
        Ok((id, call))
    }

    fn answer(&mut self, (id, call): (Id, bool)) -> Result<Vec<u8>> {
        let reply = if call { filler(&mut self.rng) } else { Vec::new() };
        self.journal.note(Entry::Settled { id, reply: digest(&reply) })?;
        Ok(reply)
    }

    fn settle(&mut self, seen: (Id, bool), receipt: Receipt) -> Result<()> {
        if self.rng.u8(..200) == 0 && Signpost::Storm.is_up(&self.arguments.post.directory) {
            return self.journal.note(Entry::Dropped { id: seen.0 });
        }
        receipt.reply(self.answer(seen)?);
        Ok(())
    }
}
