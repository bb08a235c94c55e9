//! `amo send` and `amo call`.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo::{Outcome, Pending, Reason, Sender};
use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use serde_json::json;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::timeout::{Expired, attach, open_stream};
use super::{Exit, Output, durable, figures, signals};

/// How many messages may await their outcomes before no more input is read.
const MAX_PENDING: usize = 1 << 16;
/// How often the outcomes behind a slow one are looked at.
const OVERTAKE: Duration = Duration::from_millis(20);
/// How far the end of a line that is too long is looked for. Input with none must not be read for ever.
const MAX_SKIPPED_BYTES: u64 = 256 << 20;

/// How many messages have been started, and have not had their outcomes written out.
static OPEN: AtomicU64 = AtomicU64::new(0);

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
enum Awaited {
    Send(u64, Pending),
    Call(u64, Pending<Vec<u8>>),
}

/// A message's index, and its outcome. Only a call has a reply.
type Known = (u64, Outcome<Option<Vec<u8>>>);

impl Awaited {
    fn start(sender: &Sender, index: u64, message: &[u8], call: bool) -> Self {
        if call {
            Self::Call(index, sender.start_call(message))
        } else {
            Self::Send(index, sender.start_send(message))
        }
    }

    fn wait(&mut self, timeout: Duration) -> Option<Known> {
        match self {
            Self::Send(index, pending) => {
                Some((*index, pending.wait_timeout(timeout)?.map(|()| None)))
            }
            Self::Call(index, pending) => Some((*index, pending.wait_timeout(timeout)?.map(Some))),
        }
    }
}

pub(super) fn run(options: &amo::Options, arguments: Arguments, call: bool) -> Result<Exit> {
    let Arguments { address, message, file, timeout, json, stream } = arguments;
    let (is_single, start) = (message.is_some() || file.is_some(), Instant::now());
    // Lines that have not been read are no messages yet, and get no outcomes.
    let print_if_expired = |error: &anyhow::Error| {
        if json && is_single && error.is::<Expired>() {
            let _ = Output::new().json(&to_json(0, Outcome::NotDelivered(Reason::Deadline)));
        }
    };
    if let Some(name) = &stream.durable {
        let opened = open_stream(options, timeout, name, &address).inspect_err(print_if_expired)?;
        let input = Input::new(message, file, opened.max_message())?;
        return durable::run(opened, stream, input, (call, timeout, json));
    }
    let client = attach(options, timeout, amo::Options::connect).inspect_err(print_if_expired)?;
    let sender = client.sender(&address)?;
    // A single message has been waiting since the start. A line's time begins when it is read.
    let waited = if is_single { start.elapsed() } else { Duration::ZERO };
    let sender =
        timeout.map_or_else(|| sender.clone(), |it| sender.with_timeout(it.saturating_sub(waited)));
    let input = Input::new(message, file, client.max_message())?;
    signals::on(&[SIGINT, SIGTERM], interrupt)?;
    let (queue, awaited) = crossbeam_channel::bounded(input.most());
    let reader = std::thread::spawn(move || {
        let start = |index, message: &[u8]| {
            OPEN.fetch_add(1, Relaxed);
            queue.send(Awaited::start(&sender, index, message, call)).is_ok()
        };
        input.read(|| client.max_message(), start)
    });
    let mut report = Report { output: Output::new(), json, exit: Exit::Done, unflushed: 0 };
    report.all(&awaited)?;
    reader.join().expect("it does not panic").context("cannot read standard input")?;
    Ok(report.exit)
}

/// Ends by the signal itself, so that a shell's loop ends too.
fn interrupt(signal: i32) {
    let open = OPEN.load(Relaxed);
    if open > 0 {
        signals::last_words(&format!(
            "amo: interrupted; messages with no outcome, which may still be delivered: {open}\n"
        ));
    }
    let _ = signal_hook::low_level::emulate_default_handler(signal);
}

/// One message, or else the lines of standard input.
pub(super) struct Input(Option<Vec<u8>>);

impl Input {
    fn new(message: Option<OsString>, file: Option<PathBuf>, limit: usize) -> Result<Self> {
        let read = |path: PathBuf| {
            read_file(&path, limit).with_context(|| format!("cannot read {path:?}"))
        };
        Ok(Self(file.map(read).transpose()?.or(message.map(OsString::into_vec))))
    }

    /// How many of its messages may await their outcomes.
    pub(super) fn most(&self) -> usize {
        if self.0.is_some() { 1 } else { MAX_PENDING }
    }

    /// Gives `start` each message and its index, for as long as it returns true.
    pub(super) fn read(
        self,
        limit: impl Fn() -> usize,
        mut start: impl FnMut(u64, &[u8]) -> bool,
    ) -> io::Result<()> {
        let Some(message) = self.0 else { return read_lines(limit, start) };
        start(0, &message);
        Ok(())
    }
}

/// One byte over the limit is enough to be refused, so no more is read.
fn read_file(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let file: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut message = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut message)?;
    Ok(message)
}

/// A line is the bytes up to a line feed, whatever they are.
fn read_lines(
    limit: impl Fn() -> usize,
    mut start: impl FnMut(u64, &[u8]) -> bool,
) -> io::Result<()> {
    let (mut input, mut line) = (io::stdin().lock(), Vec::new());
    for index in 0.. {
        line.clear();
        let limit = limit() + 1;
        if (&mut input).take(limit as u64).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        let is_cut = line.pop_if(|last| *last == b'\n').is_none() && line.len() == limit;
        // One that was cut is refused now, however long the rest of it takes to come.
        if !start(index, &line) {
            break;
        }
        if is_cut && !skip_line(&mut input)? {
            let skipped = figures::bytes(MAX_SKIPPED_BYTES);
            return writeln!(
                io::stderr(),
                "amo: message {index} has no line feed in a further {skipped}, so no more input is read"
            );
        }
    }
    Ok(())
}

/// Returns whether the line ended within [`MAX_SKIPPED_BYTES`].
fn skip_line(input: &mut impl BufRead) -> io::Result<bool> {
    Ok((input.take(MAX_SKIPPED_BYTES + 1).skip_until(b'\n')? as u64) <= MAX_SKIPPED_BYTES)
}

struct Report {
    output: Output,
    json: bool,
    exit: Exit,
    /// How many outcomes have been reported since the last flush.
    unflushed: u64,
}

impl Report {
    /// Prints outcomes in order. As JSON, each names its message, so one may overtake a slow one.
    fn all(&mut self, queue: &Receiver<Awaited>) -> io::Result<()> {
        let mut line = VecDeque::new();
        loop {
            if line.is_empty() {
                line.extend(self.next(queue)?);
            }
            let Some(first) = line.front_mut() else { return self.flush() };
            let mut known = first.wait(Duration::ZERO);
            if known.is_none() {
                self.flush()?;
                known = first.wait(if self.json { OVERTAKE } else { Duration::MAX });
            }
            match known {
                Some(known) => {
                    line.pop_front();
                    self.one(known)?;
                }
                None => {
                    line.extend(queue.try_iter().take(MAX_PENDING - line.len()));
                    self.overtake(&mut line)?;
                }
            }
        }
    }

    /// Prints what is known now. The line is read backwards, so that an outcome is never printed
    /// without the earlier ones that came before it.
    fn overtake(&mut self, line: &mut VecDeque<Awaited>) -> io::Result<()> {
        let mut known: Vec<_> = line.iter_mut().rev().map(|it| it.wait(Duration::ZERO)).collect();
        known.reverse();
        let mut is_open = known.iter().map(Option::is_none);
        line.retain(|_| is_open.next() == Some(true));
        known.into_iter().flatten().try_for_each(|known| self.one(known))
    }

    fn next(&mut self, queue: &Receiver<Awaited>) -> io::Result<Option<Awaited>> {
        match queue.recv_timeout(Duration::ZERO) {
            Err(RecvTimeoutError::Timeout) => self.flush().map(|()| queue.recv().ok()),
            received => Ok(received.ok()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.out.flush()?;
        OPEN.fetch_sub(std::mem::take(&mut self.unflushed), Relaxed);
        Ok(())
    }

    fn one(&mut self, (index, outcome): Known) -> io::Result<()> {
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

pub(super) fn to_json(index: u64, outcome: Outcome<Option<Vec<u8>>>) -> serde_json::Value {
    match outcome {
        Outcome::Done(None) => json!({"index": index, "outcome": "done"}),
        Outcome::Done(Some(reply)) => match String::from_utf8(reply) {
            Ok(text) => json!({"index": index, "outcome": "done", "reply": text}),
            Err(bytes) => {
                json!({"index": index, "outcome": "done", "reply_base64": data_encoding::BASE64.encode(bytes.as_bytes())})
            }
        },
        Outcome::NotDelivered(reason) => {
            json!({"index": index, "outcome": "not_delivered", "reason": reason.name()})
        }
        Outcome::Unknown(reason) => {
            json!({"index": index, "outcome": "unknown", "reason": reason.name()})
        }
    }
}
