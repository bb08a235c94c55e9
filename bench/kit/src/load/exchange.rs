//! A client, with the books that show whether each message had its one right answer.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::Client;
use crate::payload::{Kind, blank, stamp, verify};
use crate::{Load, Tally};

pub(super) struct Exchange<'a> {
    pub(super) client: &'a mut dyn Client,
    senders: u64,
    batch: Vec<Vec<u8>>,
    blank_answer: Vec<u8>,
    /// A number above all that have been used.
    pub(super) next: u64,
    pub(super) sent: Tally,
    asked: Tally,
    answered: Tally,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(client: &'a mut dyn Client, load: Load, batch: usize) -> Self {
        Self {
            client,
            senders: load.senders as u64,
            batch: vec![blank(load.size); batch],
            blank_answer: blank(load.answer_size()),
            next: 0,
            sent: Tally::default(),
            asked: Tally::default(),
            answered: Tally::default(),
        }
    }

    pub(super) fn batch_bytes(&self) -> usize {
        self.batch.len() * self.batch[0].len()
    }

    /// How many answers are owed.
    pub(super) fn in_flight(&self) -> u64 {
        self.asked.count.saturating_sub(self.answered.count)
    }

    #[inline]
    fn prepare(&mut self, place: usize, number: u64, kind: Kind) {
        stamp(&mut self.batch[place], number, kind);
        self.next = self.next.max(number + 1);
        self.sent.add(Some(number));
        if kind != Kind::Quiet {
            self.asked.add(Some(number));
        }
    }

    pub(super) fn send(&mut self, number: u64) -> Result<()> {
        self.prepare(0, number, Kind::Echo);
        self.client.send((number % self.senders) as usize, &self.batch[0])
    }

    /// Returns the number that will be confirmed.
    pub(super) fn send_batch(&mut self) -> Result<u64> {
        let (sender, last) = ((self.next % self.senders) as usize, self.batch.len() - 1);
        for place in 0..=last {
            self.prepare(place, self.next, if place < last { Kind::Quiet } else { Kind::Confirm });
        }
        self.client.send_batch(sender, &self.batch)?;
        Ok(self.next - 1)
    }

    pub(super) fn call(&mut self) -> Result<()> {
        self.prepare(0, self.next, Kind::Echo);
        let Self { client, batch, blank_answer, answered, .. } = self;
        client.call(&batch[0], &mut |answer| {
            answered.add(verify(answer, blank_answer).map(|(number, _)| number));
        })?;
        while self.in_flight() > 0 {
            self.check_whole()?;
            self.receive(None, |_| ())?;
        }
        Ok(())
    }

    /// Gives the number of each answer.
    pub(super) fn receive(
        &mut self,
        until: Option<Instant>,
        mut each: impl FnMut(u64),
    ) -> Result<()> {
        self.client.receive(until, &mut |answer| {
            let number = verify(answer, &self.blank_answer).map(|(number, _)| number);
            self.answered.add(number);
            number.into_iter().for_each(&mut each);
        })?;
        self.check_whole()
    }

    fn check_whole(&self) -> Result<()> {
        ensure!(self.answered.damaged == 0, "an answer came back damaged");
        Ok(())
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!(self.answered == self.asked, "an answer was repeated, or was to no message");
        Ok(())
    }
}
