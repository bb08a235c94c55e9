//! The loops that send messages and time their answers.

mod exchange;
mod latencies;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use crate::job::MAX_IN_FLIGHT;
use crate::{Load, Pattern, Tally};
use exchange::Exchange;
pub use latencies::Latencies;

/// A stream goes in batches of at most this many messages and bytes.
const BATCH_MESSAGES: usize = 1024;
const BATCH_BYTES: usize = 256 << 10;
/// At most this many batches and bytes of a stream are unconfirmed.
const WINDOW_BATCHES: usize = 64;
const WINDOW_BYTES: usize = 8 << 20;
/// The most calls that an open loop has in flight. Later ones wait, and are timed as waiting.
const MAX_PACED_IN_FLIGHT: usize = 1 << 16;
/// An open loop with nothing in flight stops sleeping this long before a call is due.
const WAKE_EARLY: Duration = Duration::from_micros(150);
/// The most connections in one run, so that TCP does not run out of ports.
const MAX_CONNECTS: usize = 10_000;
/// A closed loop runs past its end, by at most `MAX_OVERTIME`, until it has made this many calls.
/// Under loss, a single TCP timeout could otherwise fill a short trial.
const MIN_CALLS: usize = 100;
const MAX_OVERTIME: Duration = Duration::from_secs(1);
/// How many senders make their one call at a time.
const SENDERS_PER_WAVE: usize = 1000;

/// A callback that is given each answer.
pub type Take<'a> = &'a mut dyn FnMut(&[u8]);

/// The sending half of a system, which the load generator calls. A system whose senders share one
/// connection ignores `sender`.
pub trait Client {
    /// Sends a message. It may wait for room, but not for the answer.
    fn send(&mut self, sender: usize, message: &[u8]) -> Result<()>;

    /// Passes the answers that have arrived to `take`. It waits for the first one, but not past
    /// `until`, and may return without any.
    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()>;

    /// Makes a call while nothing else is in flight.
    fn call(&mut self, message: &[u8], take: Take<'_>) -> Result<()> {
        self.send(0, message)?;
        self.receive(None, take)
    }

    /// Sends part of a stream, the senders taking turns from `sender` on. Its one answer is the
    /// first [`STAMP_LEN`](crate::STAMP_LEN) bytes of its last message.
    fn send_batch(&mut self, sender: usize, messages: &[Vec<u8>]) -> Result<()> {
        messages.iter().try_for_each(|message| self.send(sender, message))
    }

    /// Closes a sender, or its connection, and makes another.
    fn renew(&mut self, _sender: usize) -> Result<()> {
        bail!("the harness cannot reconnect this system")
    }
}

/// Drives a [`Client`] with a trial's traffic pattern, and times the answers.
pub(crate) struct LoadGenerator<'a> {
    exchange: Exchange<'a>,
    load: Load,
}

impl<'a> LoadGenerator<'a> {
    pub(crate) fn new(client: &'a mut dyn Client, load: Load) -> Self {
        let batch = match load.pattern {
            Pattern::Stream => (BATCH_BYTES / load.size).clamp(1, BATCH_MESSAGES),
            _ => 1,
        };
        Self { exchange: Exchange::new(client, load, batch), load }
    }

    pub(crate) fn sent(&self) -> Tally {
        self.exchange.sent()
    }

    /// Sends for `duration`, and waits for every answer.
    pub(crate) fn run(&mut self, duration: Duration) -> Result<Latencies> {
        let (mut latencies, end) = (Latencies::default(), Instant::now() + duration);
        match self.load.pattern {
            Pattern::Call if self.load.senders == 1 => self.closed_loop(end, &mut latencies),
            Pattern::Call => self.closed_loop_of_many(end, &mut latencies),
            Pattern::Paced(rate) => self.open_loop(rate, duration, &mut latencies),
            Pattern::Connect => self.closed_loop(end, &mut latencies),
            Pattern::Stream => self.stream(end, &mut latencies),
            Pattern::Hold => self.call_once_each(self.load.senders, &mut latencies),
            Pattern::Visit(total) => self.call_once_each(total as usize, &mut latencies),
        }?;
        self.exchange.check()?;
        Ok(latencies)
    }

    fn closed_loop(&mut self, end: Instant, latencies: &mut Latencies) -> Result<()> {
        let reconnects = self.load.pattern == Pattern::Connect;
        // The warm-up, which comes before anything is sent, needs no minimum of calls.
        let (min_calls, mut start) =
            (if self.sent().count > 0 { MIN_CALLS } else { 1 }, Instant::now());
        for calls in 1..=if reconnects { MAX_CONNECTS } else { usize::MAX } {
            self.exchange.call()?;
            if reconnects {
                self.exchange.renew(0)?;
            }
            let now = Instant::now();
            latencies.record(now - start);
            start = now;
            if now >= end && (calls >= min_calls || now >= end + MAX_OVERTIME) {
                break;
            }
        }
        Ok(())
    }

    /// A call's number, modulo the number of senders, is its sender.
    fn closed_loop_of_many(&mut self, end: Instant, latencies: &mut Latencies) -> Result<()> {
        let senders = self.load.senders as u64;
        let first = self.exchange.next_number().next_multiple_of(senders);
        let mut due: Vec<u64> = (first..first + senders).collect();
        let mut starts = vec![Instant::now(); self.load.senders];
        loop {
            for number in due.drain(..) {
                starts[(number % senders) as usize] = Instant::now();
                self.exchange.send(number)?;
            }
            if self.exchange.in_flight() == 0 {
                return Ok(());
            }
            self.exchange.receive(None, |number| {
                let now = Instant::now();
                latencies.record(now - starts[(number % senders) as usize]);
                due.extend((now < end).then_some(number + senders));
            })?;
        }
    }

    /// Makes calls at a fixed rate. A system that falls behind gets twice the duration. Calls that
    /// are still unsent then are recorded with the time that they have waited, so that a stall
    /// cannot hide the calls that it held up.
    fn open_loop(
        &mut self,
        rate: u64,
        duration: Duration,
        latencies: &mut Latencies,
    ) -> Result<()> {
        let (start, first) = (Instant::now(), self.exchange.next_number());
        let last = first + (duration.as_secs_f64() * rate as f64) as u64;
        let due =
            |number: u64| start + Duration::from_nanos((number - first) * 1_000_000_000 / rate);
        let max_in_flight = MAX_PACED_IN_FLIGHT.min(MAX_IN_FLIGHT / self.load.size) as u64;
        let is_sending = |next, now| next == first || next <= last && now < start + duration * 2;
        loop {
            let now = Instant::now();
            let may_send = |it: &Exchange<'_>| {
                is_sending(it.next_number(), now) && it.in_flight() < max_in_flight
            };
            for _ in 0..64 {
                if !may_send(&self.exchange) || due(self.exchange.next_number()) > now {
                    break;
                }
                self.exchange.send(self.exchange.next_number())?;
            }
            let mut until = may_send(&self.exchange).then(|| due(self.exchange.next_number()));
            if self.exchange.in_flight() == 0 {
                let Some(next) = until else { break };
                until = next.checked_sub(WAKE_EARLY).or(until);
            }
            self.exchange.receive(until, |number| {
                latencies.record(due(number.clamp(first, last)).elapsed());
            })?;
            if until.is_some_and(|until| until <= now) {
                // A daemon on this core can do nothing until the loop gives way.
                std::thread::yield_now();
            }
        }
        let now = Instant::now();
        (self.exchange.next_number()..=last).for_each(|number| latencies.record(now - due(number)));
        Ok(())
    }

    /// The latency of a stream is from the start of a batch to its confirmation.
    fn stream(&mut self, end: Instant, latencies: &mut Latencies) -> Result<()> {
        let window = (WINDOW_BYTES / self.exchange.batch_bytes()).min(WINDOW_BATCHES);
        let mut unconfirmed = VecDeque::with_capacity(window);
        let (mut is_ordered, first) = (true, self.exchange.next_number());
        loop {
            let now = Instant::now();
            let is_sending = now < end || self.exchange.next_number() == first;
            let until = (is_sending && unconfirmed.len() < window).then_some(now);
            if until.is_some() {
                unconfirmed.push_back((self.exchange.send_batch()?, now));
            } else if unconfirmed.is_empty() {
                return Ok(());
            }
            self.exchange.receive(until, |number| match unconfirmed.pop_front() {
                Some((last, start)) if last == number => latencies.record(start.elapsed()),
                _ => is_ordered = false,
            })?;
            ensure!(is_ordered, "a stream was confirmed out of order");
        }
    }

    fn call_once_each(&mut self, total: usize, latencies: &mut Latencies) -> Result<()> {
        let wave = SENDERS_PER_WAVE.min(self.load.senders);
        for first in (0..total).step_by(wave) {
            let (start, numbers) = (Instant::now(), first..total.min(first + wave));
            numbers.clone().try_for_each(|number| self.exchange.send(number as u64))?;
            while self.exchange.in_flight() > 0 {
                self.exchange.receive(None, |_| latencies.record(start.elapsed()))?;
            }
            for number in numbers.filter(|_| self.load.pattern != Pattern::Hold) {
                self.exchange.renew(number % self.load.senders)?;
            }
        }
        Ok(())
    }
}
