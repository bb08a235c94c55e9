//! A process whose threads, or tokio tasks, share one durable stream whose quota is often full.
//!
//! Each worker is a sender of its own to the checker, with one message under way at a time.

use std::sync::Arc;
use std::time::Duration;

use amo::{Error, Outcome};
use anyhow::{Context, Result};
use fastrand::Rng;
use tokio::task::JoinSet;

use super::history::{Entry, Journal, Post, Signpost};
use super::message::{Kind, random_bytes};
use super::outgoing::SenderLog;
use super::runtime::{Api, in_tokio, join_all, keep_busy, on_threads};

const WORKERS: usize = 6;
/// The workers' messages together often pass this quota, and no two of them do.
pub(super) const STORED_PER_USER: usize = 8 << 10;
const LONGEST_MESSAGE: usize = 3800;
/// Many of a daemon's outages are longer, so that waits are given up and taken up again.
const WAIT_FOR_RESTART: Duration = Duration::from_millis(50);
const STREAM_NAME: &str = "chaos";

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    post: Post,
    #[arg(long)]
    service: usize,
    address: String,
}

impl Arguments {
    pub(super) fn run(&self) -> Result<()> {
        let (journal, options) = (self.post.journal()?, self.post.options());
        let options = options.wait_for_restart(WAIT_FOR_RESTART);
        if self.post.api == Api::Tokio {
            in_tokio(async {
                let stream = amo::tokio::Stream::open(&options, STREAM_NAME, &self.address).await?;
                let shared = Arc::new(Handle::Tokio(stream));
                let mut rng = Rng::with_seed(self.post.seed);
                tokio::spawn(keep_busy(rng.fork()));
                let start = |_| self.worker(&shared, &journal, rng.fork()).run();
                join_all((0..WORKERS).map(start).collect::<JoinSet<_>>()).await
            })?;
        } else {
            let stream = options.stream(STREAM_NAME, &self.address)?;
            let shared = Arc::new(Handle::Blocking(stream));
            let work = |rng| in_tokio(self.worker(&shared, &journal, rng).run());
            on_threads(WORKERS, self.post.seed, work)?;
        }
        // Until then the daemon keeps a sender for it.
        options.drop_stream(STREAM_NAME)?;
        journal.note(Entry::Closed)
    }

    fn worker(&self, shared: &Arc<Handle>, journal: &Arc<Journal>, rng: Rng) -> Worker {
        let log = SenderLog::new(journal, self.service);
        Worker { stream: shared.clone(), log, post: self.post.clone(), rng }
    }
}

/// Either kind of stream, so that one worker serves both. A blocking worker has a thread to itself.
enum Handle {
    Blocking(amo::Stream),
    Tokio(amo::tokio::Stream),
}

/// Calls the method of this name on either kind of stream.
macro_rules! on_stream {
    ($handle:expr, $method:ident($($argument:expr),*) $(.$wait:tt)?) => {
        match &*$handle {
            Handle::Blocking(stream) => stream.$method($($argument),*),
            Handle::Tokio(stream) => stream.$method($($argument),*)$(.$wait)?,
        }
    };
}

struct Worker {
    stream: Arc<Handle>,
    log: SenderLog,
    post: Post,
    rng: Rng,
}

impl Worker {
    /// At the end it goes on until a message gets through, so a stream that stays full is noticed.
    async fn run(mut self) -> Result<()> {
        loop {
            let is_last = Signpost::End.is_up(&self.post.directory);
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

    /// Sends one message, and writes down what became of it. Returns whether it got an outcome.
    async fn exchange(&mut self) -> Result<bool> {
        let kind = Kind { is_call: self.rng.u8(..4) > 0, is_durable: true };
        let filler = random_bytes(LONGEST_MESSAGE, &mut self.rng);
        let (id, message) = self.log.draft_with(kind, None, &filler)?;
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
                self.log.note(Entry::Stored { id, sequence })?;
                self.log.conclude(id, outcome)?;
                on_stream!(self.stream, forget(sequence));
                return Ok(true);
            }
            Err(Error::Full(_)) if !is_stored => {
                self.log.note(Entry::Refused { id, reason: "full".into() })?;
                self.resume()?;
            }
            Err(Error::NoDaemon { .. }) => {
                self.log.note(Entry::Refused { id, reason: "no_daemon".into() })?
            }
            // The judge finds that the message has no outcome.
            Err(error) => self.log.note(Entry::Failed { id, error: error.to_string() })?,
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
