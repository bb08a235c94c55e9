//! amo's senders as a [`Client`]. An outcome other than `Done` fails the trial.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use amo::{Batch, Outcome, Pending, Sender};
use amo_bench_kit::{Client, STAMP_LEN, Take};
use anyhow::{Context, Result};

use super::node::Node;

/// A message or batch that awaits its outcome. For a stream the server's answer is not sent: the
/// outcome confirms the batch, and the stamp kept here stands for the answer.
enum InFlight {
    Call(Pending<Vec<u8>>),
    Send(Pending, Option<[u8; STAMP_LEN]>),
    Batch(Batch, [u8; STAMP_LEN]),
}

impl InFlight {
    /// Waits for the outcome, and returns whether it came in time.
    fn wait(&mut self, timeout: Duration, take: Take<'_>) -> Result<bool> {
        let outcome = match self {
            Self::Call(call) => call.wait_timeout(timeout).map(|it| it.map(|reply| take(&reply))),
            Self::Send(send, stamp) => send
                .wait_timeout(timeout)
                .map(|it| it.map(|()| stamp.iter().for_each(|it| take(it)))),
            Self::Batch(batch, stamp) => batch.wait_timeout(timeout).map(|outcomes| {
                let failure =
                    (!outcomes.all_done()).then(|| outcomes.iter().find(|it| !it.is_done()));
                failure.flatten().unwrap_or(Outcome::Done(())).map(|()| take(stamp))
            }),
        };
        Ok(outcome.map(Outcome::into_result).transpose()?.is_some())
    }
}

/// Owns a trial's amo senders and their messages in flight. The load generator calls it.
pub(super) struct Senders {
    client: amo::Client,
    address: String,
    senders: Vec<Sender>,
    in_flight: VecDeque<InFlight>,
    reply: Vec<u8>,
    node: Node,
}

impl Senders {
    pub(super) fn new(node: Node, address: String, count: usize) -> Result<Self> {
        let client = node.options().connect()?;
        let senders = (0..count).map(|_| client.sender(&address)).collect::<Result<_, _>>()?;
        Ok(Self { client, address, senders, in_flight: VecDeque::new(), reply: Vec::new(), node })
    }
}

impl Client for Senders {
    fn send(&mut self, sender: usize, message: &[u8]) -> Result<()> {
        self.in_flight.push_back(InFlight::Call(self.senders[sender].start_call(message)));
        Ok(())
    }

    /// Outcomes are taken in the order of sending.
    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        let mut timeout =
            until.map_or(Duration::MAX, |until| until.saturating_duration_since(Instant::now()));
        if self.in_flight.is_empty() && until.is_some() {
            self.node.idle(timeout);
        }
        while let Some(first) = self.in_flight.front_mut()
            && first.wait(timeout, take)?
        {
            self.in_flight.pop_front();
            timeout = Duration::ZERO;
        }
        Ok(())
    }

    fn call(&mut self, message: &[u8], take: Take<'_>) -> Result<()> {
        self.senders[0].call_into(message, &mut self.reply).into_result()?;
        take(&self.reply);
        Ok(())
    }

    fn send_batch(&mut self, sender: usize, messages: &[Vec<u8>]) -> Result<()> {
        let stamp = *messages.last().and_then(|last| last.first_chunk()).context("no message")?;
        if let [sender] = &self.senders[..] {
            self.in_flight.push_back(InFlight::Batch(sender.start_batch(messages), stamp));
            return Ok(());
        }
        for (index, message) in messages.iter().enumerate() {
            let pending = self.senders[(sender + index) % self.senders.len()].start_send(message);
            let stamp = (index + 1 == messages.len()).then_some(stamp);
            self.in_flight.push_back(InFlight::Send(pending, stamp));
        }
        Ok(())
    }

    fn renew(&mut self, sender: usize) -> Result<()> {
        self.senders[sender] = self.client.sender(&self.address)?;
        Ok(())
    }
}
