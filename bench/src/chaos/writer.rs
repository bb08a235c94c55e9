//! A process whose threads, or tokio tasks, share one durable stream whose quota is often full.
//!
//! Each worker is a sender of its own to the checker, with one message under way at a time.

use std::sync::Arc;
use std::time::Duration;

use amo::{Error, Outcome};
use anyhow::{Context, Result};
use fastrand::Rng;
use tokio::task::JoinSet;

use super::history::{ClientArguments, Entry, HistoryWriter, PhaseFlag};
use super::message::{Kind, random_bytes};
use super::outgoing::SenderLog;
use super::runtime::{Api, in_tokio, join_all, keep_busy, on_threads};

const WORKERS: usize = 6;
/// All the workers' messages together often exceed this quota, but no two of them do.
pub(super) const STORED_PER_USER: usize = 8 << 10;
const LONGEST_MESSAGE: usize = 3800;
/// Shorter than many of a daemon's outages, so that waits time out and are retried.
const WAIT_FOR_RESTART: Duration = Duration::from_millis(50);
const STREAM_NAME: &str = "chaos";

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    common: ClientArguments,
    #[arg(long)]
    service: usize,
    address: String,
}

impl Arguments {
    pub(super) fn run(&self) -> Result<()> {
        let (history, options) = (self.common.history()?, self.common.options());
        let options = options.wait_for_restart(WAIT_FOR_RESTART);
        if self.common.api == Api::Tokio {
            in_tokio(async {
                let stream = amo::tokio::Stream::open(&options, STREAM_NAME, &self.address).await?;
                let shared = Arc::new(AnyStream::Tokio(stream));
                let mut rng = Rng::with_seed(self.common.seed);
                tokio::spawn(keep_busy(rng.fork()));
                let start = |_| self.worker(&shared, &history, rng.fork()).run();
                join_all((0..WORKERS).map(start).collect::<JoinSet<_>>()).await
            })?;
        } else {
            let stream = options.stream(STREAM_NAME, &self.address)?;
            let shared = Arc::new(AnyStream::Blocking(stream));
            let work = |rng| in_tokio(self.worker(&shared, &history, rng).run());
            on_threads(WORKERS, self.common.seed, work)?;
        }
        // The daemon keeps a sender for the stream until the stream is dropped.
        options.drop_stream(STREAM_NAME)?;
        history.append(Entry::Closed)
    }

    fn worker(&self, shared: &Arc<AnyStream>, history: &Arc<HistoryWriter>, rng: Rng) -> Worker {
        let log = SenderLog::new(history, self.service);
        Worker { stream: shared.clone(), log, common: self.common.clone(), rng }
    }
}

/// Either kind of stream, so that one worker serves both. A blocking worker has a thread to itself.
enum AnyStream {
    Blocking(amo::Stream),
    Tokio(amo::tokio::Stream),
}

/// Calls the method of this name on either kind of stream.
macro_rules! on_stream {
    ($handle:expr, $method:ident($($argument:expr),*) $(.$wait:tt)?) => {
        match &*$handle {
            AnyStream::Blocking(stream) => stream.$method($($argument),*),
            AnyStream::Tokio(stream) => stream.$method($($argument),*)$(.$wait)?,
        }
    };
}

struct Worker {
    stream: Arc<AnyStream>,
    log: SenderLog,
    common: ClientArguments,
    rng: Rng,
}

impl Worker {
    /// Sends until the run ends, and then until one more message gets through, so that a stream
    /// that stays full is noticed.
    async fn run(mut self) -> Result<()> {
        loop {
            let is_last = PhaseFlag::End.is_set(&self.common.directory);
            if self.exchange().await? && is_last {
                return Ok(());
            }
            // A message that follows a refusal at once may meet the others' refused ones.
            if self.rng.u8(..3) == 0 {
                self.pause().await;
            }
        }
    }

    async fn pause(&mut self) {
        tokio::time::sleep(Duration::from_micros(self.rng.u64(..16_000))).await;
    }

    /// Sends one message, and records what became of it. Returns whether it got an outcome.
    async fn exchange(&mut self) -> Result<bool> {
        let kind = Kind { is_call: self.rng.u8(..4) > 0, is_durable: true };
        let filler = random_bytes(LONGEST_MESSAGE, &mut self.rng);
        let (id, message) = self.log.next_message_with(kind, None, &filler)?;
        let submitted = match kind.is_call {
            true => on_stream!(self.stream, call(&message).await).map(|(n, it)| (n, Some(it))),
            false => on_stream!(self.stream, send(&message).await).map(|n| (n, None)),
        };
        let is_stored = submitted.is_ok();
        let ended = match submitted {
            Ok((sequence, Some(outcome))) => Ok((sequence, outcome)),
            Ok((sequence, None)) | Err(Error::Unconfirmed { sequence, .. }) => {
                self.await_outcome(sequence).await.map(|outcome| (sequence, outcome))
            }
            Err(error) => Err(error),
        };
        match ended {
            Ok((sequence, outcome)) => {
                self.log.append(Entry::Stored { id, sequence })?;
                self.log.record_outcome(id, outcome)?;
                on_stream!(self.stream, forget(sequence));
                return Ok(true);
            }
            Err(Error::Full(_)) if !is_stored => {
                self.log.append(Entry::Refused { id, reason: "full".into() })?;
                self.resume()?;
            }
            Err(Error::NoDaemon { .. }) => {
                self.log.append(Entry::Refused { id, reason: "no_daemon".into() })?
            }
            // The judge finds that the message has no outcome.
            Err(error) => self.log.append(Entry::Failed { id, error: error.to_string() })?,
        }
        Ok(false)
    }

    /// Asks again for as long as the daemon is away. Other workers go on in between.
    async fn await_outcome(&mut self, sequence: u64) -> Result<Outcome<Vec<u8>>, Error> {
        loop {
            match on_stream!(self.stream, outcome(sequence).await) {
                Err(Error::NoDaemon { .. }) => self.pause().await,
                result => return result,
            }
        }
    }

    /// Clears a refusal in either way, while other workers may be doing the same.
    fn resume(&mut self) -> Result<()> {
        if self.rng.bool() {
            on_stream!(self.stream, resume());
            return Ok(());
        }
        let next = on_stream!(self.stream, last_stored()) + 1;
        on_stream!(self.stream, resume_at(next)).context("cannot resume the stream")
    }
}
