//! `amo send` and `amo call`.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo::{Outcome, Pending, Reason, Sender};
use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::input::{Input, MAX_PENDING};
use super::output::{Output, to_json};
use super::timeout::{AttachTimedOut, attach, open_stream};
use super::{Exit, durable, signals};

/// How often the outcomes behind a slow one are looked at.
const OUT_OF_ORDER_POLL_PERIOD: Duration = Duration::from_millis(20);
/// How many messages have been started, and have not had their outcomes written out.
static UNREPORTED: AtomicU64 = AtomicU64::new(0);

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    #[arg(help = "host[:port]/service, or /service on this host", value_parser = address)]
    address: String,
    /// The message [default: each line of standard input, as it comes]
    message: Option<OsString>,
    /// Send this file as one message; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "message")]
    file: Option<PathBuf>,
    /// Give each message this long to get its outcome, such as 5s [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = amo_config::parse_duration)]
    timeout: Option<Duration>,
    /// Print each outcome as a line of JSON, as soon as it is known
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    stream: durable::Arguments,
}

fn address(text: &str) -> Result<String, amo::AddressError> {
    amo_ring::Address::parse(text).map(|_| text.into())
}

/// A message's index, and its outcome to come.
enum PendingMessage {
    Send(u64, Pending),
    Call(u64, Pending<Vec<u8>>),
}

/// A message's index, and its outcome. Only a call has a reply.
struct IndexedOutcome {
    index: u64,
    outcome: Outcome<Option<Vec<u8>>>,
}

impl PendingMessage {
    fn start(sender: &Sender, index: u64, message: &[u8], call: bool) -> Self {
        if call {
            Self::Call(index, sender.start_call(message))
        } else {
            Self::Send(index, sender.start_send(message))
        }
    }

    fn wait(&mut self, timeout: Duration) -> Option<IndexedOutcome> {
        let (index, outcome) = match self {
            Self::Send(index, pending) => (*index, pending.wait_timeout(timeout)?.map(|()| None)),
            Self::Call(index, pending) => (*index, pending.wait_timeout(timeout)?.map(Some)),
        };
        Some(IndexedOutcome { index, outcome })
    }
}

pub(super) fn run(options: &amo::Options, arguments: Arguments, call: bool) -> Result<Exit> {
    let Arguments { address, message, file, timeout, json, stream } = arguments;
    let (is_single, start) = (message.is_some() || file.is_some(), Instant::now());
    // Lines that have not been read are no messages yet, and get no outcomes.
    let print_if_expired = |error: &anyhow::Error| {
        if json && is_single && error.is::<AttachTimedOut>() {
            let _ = Output::new().json(&to_json(0, Outcome::NotDelivered(Reason::Deadline)));
        }
    };
    if let Some(name) = &stream.durable {
        let opened = open_stream(options, timeout, name, &address).inspect_err(print_if_expired)?;
        let input = Input::new(message, file, opened.max_message())?;
        return durable::run(opened, stream, input, durable::SendMode { call, timeout, json });
    }
    let client = attach(options, timeout, amo::Options::connect).inspect_err(print_if_expired)?;
    let sender = client.sender(&address)?;
    // A single message has been waiting since the start. A line's time begins when it is read.
    let waited = if is_single { start.elapsed() } else { Duration::ZERO };
    let sender =
        timeout.map_or_else(|| sender.clone(), |it| sender.with_timeout(it.saturating_sub(waited)));
    let input = Input::new(message, file, client.max_message())?;
    signals::on(&[SIGINT, SIGTERM], interrupt)?;
    let (queue, started) = crossbeam_channel::bounded(input.max_pending());
    let reader = std::thread::spawn(move || {
        let start = |index, message: &[u8]| {
            UNREPORTED.fetch_add(1, Relaxed);
            queue.send(PendingMessage::start(&sender, index, message, call)).is_ok()
        };
        input.read(|| client.max_message(), start)
    });
    let mut printer =
        OutcomePrinter { output: Output::new(), json, exit: Exit::Done, unflushed: 0 };
    printer.print_all(&started)?;
    reader.join().expect("it does not panic").context("cannot read standard input")?;
    Ok(printer.exit)
}

/// Ends the process by the signal itself, so that a shell's loop ends too.
fn interrupt(signal: i32) {
    let open = UNREPORTED.load(Relaxed);
    if open > 0 {
        signals::write_without_blocking(&format!(
            "amo: interrupted; messages with no outcome, which may still be delivered: {open}\n"
        ));
    }
    let _ = signal_hook::low_level::emulate_default_handler(signal);
}

/// Prints the outcomes of the messages that the reading thread starts.
struct OutcomePrinter {
    output: Output,
    json: bool,
    exit: Exit,
    /// How many outcomes have been reported since the last flush.
    unflushed: u64,
}

impl OutcomePrinter {
    /// Prints outcomes in order. As JSON, each names its message, so one may overtake a slow one.
    fn print_all(&mut self, queue: &Receiver<PendingMessage>) -> io::Result<()> {
        let mut waiting = VecDeque::new();
        loop {
            if waiting.is_empty() {
                waiting.extend(self.next(queue)?);
            }
            let Some(first) = waiting.front_mut() else { return self.flush() };
            let mut known = first.wait(Duration::ZERO);
            if known.is_none() {
                self.flush()?;
                known =
                    first.wait(if self.json { OUT_OF_ORDER_POLL_PERIOD } else { Duration::MAX });
            }
            match known {
                Some(known) => {
                    waiting.pop_front();
                    self.print_one(known)?;
                }
                None => {
                    waiting.extend(queue.try_iter().take(MAX_PENDING - waiting.len()));
                    self.print_out_of_order(&mut waiting)?;
                }
            }
        }
    }

    /// Prints what is known now. The queue is read backwards, so that an outcome is never printed
    /// without the earlier ones that came before it.
    fn print_out_of_order(&mut self, waiting: &mut VecDeque<PendingMessage>) -> io::Result<()> {
        let mut known: Vec<_> =
            waiting.iter_mut().rev().map(|it| it.wait(Duration::ZERO)).collect();
        known.reverse();
        let mut is_open = known.iter().map(Option::is_none);
        waiting.retain(|_| is_open.next() == Some(true));
        known.into_iter().flatten().try_for_each(|known| self.print_one(known))
    }

    fn next(&mut self, queue: &Receiver<PendingMessage>) -> io::Result<Option<PendingMessage>> {
        match queue.recv_timeout(Duration::ZERO) {
            Err(RecvTimeoutError::Timeout) => self.flush().map(|()| queue.recv().ok()),
            received => Ok(received.ok()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()?;
        UNREPORTED.fetch_sub(std::mem::take(&mut self.unflushed), Relaxed);
        Ok(())
    }

    fn print_one(&mut self, IndexedOutcome { index, outcome }: IndexedOutcome) -> io::Result<()> {
        self.unflushed += 1;
        self.exit = self.exit.max(Exit::of(&outcome));
        if self.json {
            return self.output.json(&to_json(index, outcome));
        }
        match outcome {
            Outcome::Done(Some(reply)) => self.output.line(&reply),
            Outcome::Done(None) => Ok(()),
            failure => writeln!(io::stderr(), "amo: message {index}: {failure}"),
        }
    }
}
