//! The log: one line an event on standard error, written by a thread of its own.
//!
//! Whoever logs only fills a lock-free queue, so a reader that has stopped holds up no shard.

mod line;
mod rate;

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use amo_config::{Config, LogFormat};
use crossbeam_queue::ArrayQueue;
use rustix::event::{PollFd, PollFlags, poll};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::log_counters::{self, Counters};
use line::{Line, Style};
use rate::Rates;

/// How many lines may wait to be written.
const BACKLOG: usize = 1024;
/// How long the main thread waits for its lines, before it takes the reader to have stopped.
const PATIENCE: Duration = Duration::from_secs(1);

static LOG: OnceLock<Log> = OnceLock::new();

struct Log {
    level: AtomicU8,
    is_json: AtomicBool,
    is_journal: bool,
    rates: Rates,
    queue: ArrayQueue<String>,
    queued: AtomicU64,
    written: AtomicU64,
    suppressed: AtomicU64,
    lost: AtomicU64,
    /// Set when a wait has been in vain, until the writer has caught up.
    is_stuck: AtomicBool,
    writer: Thread,
    main: Thread,
}

/// Gives the last lines a moment to be written when it is dropped.
#[must_use]
pub(crate) struct Logging(());

impl Drop for Logging {
    fn drop(&mut self) {
        LOG.wait().flush();
    }
}

/// Starts the process's log. The calling thread's own lines, debugging apart, are written before
/// it goes on, so that the log has what the status shows.
pub(crate) fn start(config: &Config) -> io::Result<Logging> {
    log_counters::SOURCE.get_or_init(|| counters);
    let writer = thread::Builder::new().name("amo-log".into()).spawn(|| LOG.wait().write_all())?;
    let log = LOG.get_or_init(|| Log {
        level: AtomicU8::new(0),
        is_json: AtomicBool::new(false),
        is_journal: is_journal(),
        rates: Rates::default(),
        queue: ArrayQueue::new(BACKLOG),
        queued: AtomicU64::new(0),
        written: AtomicU64::new(0),
        suppressed: AtomicU64::new(0),
        lost: AtomicU64::new(0),
        is_stuck: AtomicBool::new(false),
        writer: writer.thread().clone(),
        main: thread::current(),
    });
    apply(config);
    tracing::subscriber::set_global_default(Handle(log)).map_err(io::Error::other)?;
    Ok(Logging(()))
}

/// Takes `log` and `log_format` from `config`, at once and for every thread.
pub(crate) fn apply(config: &Config) {
    if let Some(log) = LOG.get() {
        log.level.store(config.log as u8, Relaxed);
        log.is_json.store(config.log_format == LogFormat::Json, Relaxed);
        tracing::callsite::rebuild_interest_cache();
    }
}

fn counters() -> Counters {
    LOG.get().map_or_else(Counters::default, |log| Counters {
        log_lines_suppressed: log.suppressed.load(Relaxed),
        log_lines_lost: log.lost.load(Relaxed),
    })
}

/// systemd names the stream that it has made, which a child may since have replaced.
fn is_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

impl Log {
    fn level(&self) -> Level {
        [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG][self.level.load(Relaxed) as usize]
    }

    fn record(&self, event: &Event<'_>) {
        let Some(suppressed) = self.rates.admit(event.metadata(), amo_engine::clock::now()) else {
            self.suppressed.fetch_add(1, Relaxed);
            return;
        };
        let style = Style { is_json: self.is_json.load(Relaxed), is_journal: self.is_journal };
        let line = Line::of(event, suppressed).render(style);
        // It is counted first, so that `flush` never misses a line that is in the queue.
        self.queued.fetch_add(1, Relaxed);
        if self.queue.push(line).is_err() {
            self.lost.fetch_add(1, Relaxed);
            self.written.fetch_add(1, Release);
        }
        self.writer.unpark();
        if *event.metadata().level() <= Level::INFO && thread::current().id() == self.main.id() {
            self.flush();
        }
    }

    fn flush(&self) {
        let (target, deadline) = (self.queued.load(Relaxed), Instant::now() + PATIENCE);
        while self.written.load(Acquire) < target && !self.is_stuck.load(Relaxed) {
            match deadline.checked_duration_since(Instant::now()) {
                Some(left) => thread::park_timeout(left),
                None => self.is_stuck.store(true, Relaxed),
            }
        }
    }

    fn write_all(&self) {
        loop {
            while let Some(line) = self.queue.pop() {
                self.lost.fetch_add(u64::from(write(line.as_bytes()).is_err()), Relaxed);
                self.written.fetch_add(1, Release);
                self.main.unpark();
            }
            self.is_stuck.store(false, Relaxed);
            thread::park();
        }
    }
}

/// Writes without the standard library's lock, which a panic's report must be able to take.
fn write(mut bytes: &[u8]) -> io::Result<()> {
    let stderr = io::stderr();
    while !bytes.is_empty() {
        match rustix::io::write(&stderr, bytes) {
            Ok(len) => bytes = &bytes[len..],
            Err(rustix::io::Errno::INTR) => {}
            // Another process that shares it has made it non-blocking.
            Err(rustix::io::Errno::AGAIN) => {
                let _ = poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None);
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// The daemon has events, and no spans.
struct Handle(&'static Log);

impl Subscriber for Handle {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.0.level()
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0.level().into())
    }

    fn event(&self, event: &Event<'_>) {
        self.0.record(event);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
