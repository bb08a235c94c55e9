//! Sends numbered messages through a client, and checks that each gets its one right answer.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::Client;
use crate::payload::{Kind, stamp, template, verify};
use crate::{Load, Tally};

/// Owns the message buffers and the tallies of a trial. The load generator's loops call it.
pub(super) struct Exchange<'a> {
    client: &'a mut dyn Client,
    senders: u64,
    batch: Vec<Vec<u8>>,
    answer_template: Vec<u8>,
    /// A number above all that have been used.
    next_number: u64,
    sent: Tally,
    /// The sent messages that should be answered.
    awaited: Tally,
    answered: Tally,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(client: &'a mut dyn Client, load: Load, batch: usize) -> Self {
        Self {
            client,
            senders: load.senders as u64,
            batch: vec![template(load.size); batch],
            answer_template: template(load.answer_size()),
            next_number: 0,
            sent: Tally::default(),
            awaited: Tally::default(),
            answered: Tally::default(),
        }
    }

    #[inline]
    pub(super) fn next_number(&self) -> u64 {
        self.next_number
    }

    pub(super) fn sent(&self) -> Tally {
        self.sent
    }

    /// Closes a sender and opens another in its place.
    pub(super) fn renew(&mut self, sender: usize) -> Result<()> {
        self.client.renew(sender)
    }

    pub(super) fn batch_bytes(&self) -> usize {
        self.batch.len() * self.batch[0].len()
    }

    /// How many answers have not arrived yet.
    pub(super) fn in_flight(&self) -> u64 {
        self.awaited.count.saturating_sub(self.answered.count)
    }

    #[inline]
    fn prepare(&mut self, index: usize, number: u64, kind: Kind) {
        stamp(&mut self.batch[index], number, kind);
        self.next_number = self.next_number.max(number + 1);
        self.sent.add(Some(number));
        if kind != Kind::Quiet {
            self.awaited.add(Some(number));
        }
    }

    pub(super) fn send(&mut self, number: u64) -> Result<()> {
        self.prepare(0, number, Kind::Echo);
        self.client.send((number % self.senders) as usize, &self.batch[0])
    }

    /// Sends one batch of a stream. Returns the number of its last message, which will be
    /// confirmed.
    pub(super) fn send_batch(&mut self) -> Result<u64> {
        let (sender, last) = ((self.next_number % self.senders) as usize, self.batch.len() - 1);
        for index in 0..=last {
            self.prepare(
                index,
                self.next_number,
                if index < last { Kind::Quiet } else { Kind::Confirm },
            );
        }
        self.client.send_batch(sender, &self.batch)?;
        Ok(self.next_number - 1)
    }

    pub(super) fn call(&mut self) -> Result<()> {
        self.prepare(0, self.next_number, Kind::Echo);
        let Self { client, batch, answer_template, answered, .. } = self;
        client.call(&batch[0], &mut |answer| {
            answered.add(verify(answer, answer_template).map(|(number, _)| number));
        })?;
        while self.in_flight() > 0 {
            self.check_intact()?;
            self.receive(None, |_| ())?;
        }
        Ok(())
    }

    /// Receives answers, and passes the number of each to `each`.
    pub(super) fn receive(
        &mut self,
        until: Option<Instant>,
        mut each: impl FnMut(u64),
    ) -> Result<()> {
        self.client.receive(until, &mut |answer| {
            let number = verify(answer, &self.answer_template).map(|(number, _)| number);
            self.answered.add(number);
            number.into_iter().for_each(&mut each);
        })?;
        self.check_intact()
    }

    fn check_intact(&self) -> Result<()> {
        ensure!(self.answered.damaged == 0, "an answer came back damaged");
        Ok(())
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!(self.answered == self.awaited, "an answer was repeated, or was to no message");
        Ok(())
    }
}
