//! `amo send --durable` and `amo call --durable`.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo::{Error, Outcome, Reason, Stream};
use anyhow::{Context, Result};
use crossbeam_channel::Receiver;
use serde_json::json;

use super::Exit;
use super::input::Input;
use super::output::Output;
use super::output::to_json;
use super::timeout::MIN_STORE_TIMEOUT;

#[derive(clap::Args, Debug)]
#[group(skip)]
pub(super) struct Arguments {
    /// Store the messages on disk in the stream of this name, which delivers each exactly once
    #[arg(long, value_name = "NAME")]
    pub(super) durable: Option<String>,
    /// Wait only until each is stored, and leave its outcome for `amo streams --collect`
    #[arg(long, requires = "durable")]
    stored: bool,
    /// Number the messages from N. Those that the stream has already are not stored again
    #[arg(long, value_name = "N", requires = "durable")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    sequence: Option<u64>,
}

/// The options that `amo send` and `amo call` have with or without a stream.
pub(super) struct SendMode {
    pub(super) call: bool,
    pub(super) timeout: Option<Duration>,
    pub(super) json: bool,
}

/// A message that the reading thread has given to the stream.
struct Submitted {
    /// Its place in the input.
    index: u64,
    /// Its number in the stream, or why it has none.
    sequence: Result<u64, Error>,
    deadline: Option<Instant>,
}

/// Prints the outcomes of a stream, and lets the daemon discard them.
pub(super) struct Collector<'a> {
    stream: &'a Stream,
    output: Output,
    json: bool,
    exit: Exit,
    /// Up to here, each outcome has been printed or says nothing but `Done`.
    seen: u64,
    /// Whether an earlier outcome is yet to be collected, so that no later one can be forgotten.
    is_behind: bool,
}

impl<'a> Collector<'a> {
    pub(super) fn new(stream: &'a Stream, json: bool) -> Self {
        let seen = stream.uncollected().start() - 1;
        Self { stream, output: Output::new(), json, exit: Exit::Done, seen, is_behind: false }
    }

    pub(super) fn flush(&mut self) -> io::Result<Exit> {
        self.output.flush()?;
        self.stream.forget(self.seen);
        Ok(self.exit)
    }

    /// Waits until `deadline`, with all that is known so far printed.
    fn wait<T>(
        &mut self,
        deadline: Option<Instant>,
        attempt: impl Fn(Duration) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>> {
        if let Some(known) = attempt(Duration::ZERO)? {
            return Ok(Some(known));
        }
        self.flush()?;
        Ok(attempt(
            deadline.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now())),
        )?)
    }

    /// Prints one message's result. `outcome` is `None` if the message is stored and that is enough.
    pub(super) fn print(
        &mut self,
        index: Option<u64>,
        sequence: Option<u64>,
        outcome: Option<Outcome<Option<Vec<u8>>>>,
    ) -> io::Result<()> {
        self.exit = self.exit.max(outcome.as_ref().map_or(Exit::Done, Exit::of));
        match outcome {
            _ if self.json => {
                let stored = || json!({"index": 0, "outcome": "stored"});
                let mut line = outcome.map_or_else(stored, |outcome| to_json(0, outcome));
                if let Some(fields) = line.as_object_mut() {
                    match index {
                        Some(index) => fields.insert("index".into(), index.into()),
                        None => fields.shift_remove("index"),
                    };
                    fields.extend(sequence.map(|sequence| ("sequence".into(), sequence.into())));
                }
                self.output.json(&line)
            }
            None | Some(Outcome::Done(None)) => Ok(()),
            Some(Outcome::Done(Some(reply))) => self.output.line(&reply),
            Some(Outcome::NotDelivered(_)) => Ok(()),
            Some(failure) => {
                let (name, sequence) = (self.stream.name(), sequence.unwrap_or_default());
                let is_late = failure.reason() == Some(Reason::Deadline);
                let what = if is_late {
                    "it is stored, and has no outcome yet".into()
                } else {
                    failure.to_string()
                };
                writeln!(io::stderr(), "amo: message {sequence} of stream {name:?}: {what}")
            }
        }
    }

    /// A stored message's outcome, if it comes in time.
    pub(super) fn outcome(
        &mut self,
        sequence: u64,
        deadline: Option<Instant>,
    ) -> Result<Option<Outcome<Vec<u8>>>> {
        let stream = self.stream;
        let outcome = self.wait(deadline, |time| stream.outcome_timeout(sequence, time))?;
        while outcome.is_some() && !self.is_behind && self.seen + 1 < sequence {
            self.is_behind = stream.outcome(self.seen + 1)? != Outcome::Done(Vec::new());
            self.seen += u64::from(!self.is_behind);
            if self.is_behind {
                let name = stream.name();
                writeln!(
                    io::stderr(),
                    "amo: stream {name:?} has earlier outcomes; see them with `amo streams --collect`"
                )?;
            }
        }
        Ok(outcome)
    }

    /// Notes that this message's outcome has been printed, and so may be forgotten.
    pub(super) fn mark_printed(&mut self, sequence: u64) {
        self.seen += u64::from(self.seen + 1 == sequence);
    }

    /// Reports one message. Returns what to say of it and the rest, if it is not stored.
    fn report(
        &mut self,
        Submitted { index, sequence, deadline }: Submitted,
        call: bool,
        waits: bool,
    ) -> Result<Option<String>> {
        let stream = self.stream;
        let stored = sequence.map_err(anyhow::Error::from).and_then(|sequence| {
            let limit = deadline.map(|it| it.max(Instant::now() + MIN_STORE_TIMEOUT));
            self.wait(limit, |time| {
                Ok(stream.wait_stored_timeout(sequence, time)?.then_some(sequence))
            })
        });
        let sequence = match stored {
            Ok(Some(sequence)) => sequence,
            Ok(None) => {
                self.exit = Exit::Unknown;
                if self.json {
                    self.print(Some(index), None, Some(Outcome::Unknown(Reason::Deadline)))?;
                }
                return Ok(Some("are not stored in time, and may still be delivered".into()));
            }
            Err(error) => {
                let reason = match error.downcast_ref() {
                    Some(Error::Full(_)) => Reason::Quota,
                    Some(Error::Denied(_)) => Reason::Denied,
                    Some(Error::TooLarge(_)) => Reason::TooLarge,
                    _ => return Err(error),
                };
                self.print(Some(index), None, Some(Outcome::NotDelivered(reason)))?;
                return Ok(Some(format!("are not stored: {error}")));
            }
        };
        let known = match waits && sequence > self.seen {
            true => Some(self.outcome(sequence, deadline)?),
            false => None,
        };
        let is_final = matches!(known, Some(Some(_)));
        let outcome = known.map(|it| it.unwrap_or(Outcome::Unknown(Reason::Deadline)));
        self.print(
            Some(index),
            Some(sequence),
            outcome.map(|it| it.map(|reply| call.then_some(reply))),
        )?;
        if is_final {
            self.mark_printed(sequence);
        }
        Ok(None)
    }

    /// A message that followed a refused one would leave a gap, so the first refusal ends the run.
    /// Returns whether every message was stored.
    fn report_all(&mut self, queue: &Receiver<Submitted>, call: bool, waits: bool) -> Result<bool> {
        loop {
            if queue.is_empty() {
                self.flush()?;
            }
            let Ok(next) = queue.recv() else { return Ok(true) };
            let index = next.index;
            if let Some(fate) = self.report(next, call, waits)? {
                writeln!(io::stderr(), "amo: message {index} and those after it {fate}")?;
                return Ok(false);
            }
        }
    }
}

pub(super) fn run(
    stream: Stream,
    Arguments { stored, sequence, .. }: Arguments,
    input: Input,
    SendMode { call, timeout, json }: SendMode,
) -> Result<Exit> {
    sequence.map(|sequence| stream.resume_at(sequence)).transpose()?;
    let (stream, (queue, submitted)) =
        (Arc::new(stream), crossbeam_channel::bounded(input.max_pending()));
    let (writer, mut collector) = (stream.clone(), Collector::new(&stream, json));
    let reader = std::thread::spawn(move || {
        input.read(
            || writer.max_message(),
            |index, message| {
                let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
                let sequence =
                    if call { writer.start_call(message) } else { writer.start_send(message) };
                let is_taken = sequence.is_ok();
                queue.send(Submitted { index, sequence, deadline }).is_ok() && is_taken
            },
        )
    });
    let (is_whole, exit) = (collector.report_all(&submitted, call, !stored), collector.flush());
    if is_whole? {
        reader.join().expect("it does not panic").context("cannot read the messages")?;
    } else if timeout.is_some() && matches!(exit, Ok(Exit::Unknown)) {
        // Dropping the stream would wait until its messages are stored.
        std::mem::forget(stream);
    }
    Ok(exit?)
}
