//! The log: one line for each event, on standard error, as a layer of `tracing-subscriber`.

mod line;
mod rate;
mod writer;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use amo_config::{Config, LogFormat};
use amo_engine::clock;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry, reload};

use crate::log_counters;
use line::{Line, Style};
use rate::RateLimiter;
use writer::LogWriter;

/// The main thread's handle to the process's log. Dropping it waits briefly for the last lines.
pub(crate) struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    is_json: Arc<AtomicBool>,
    writer: Arc<LogWriter>,
}

impl Log {
    /// Starts the log. The calling thread's own lines, debugging apart, are written before it goes
    /// on, so that the log has whatever the status shows.
    pub(crate) fn start(config: &Config) -> io::Result<Self> {
        let (filter, level) = reload::Layer::new(LevelFilter::OFF);
        let this = Self { level, is_json: Arc::default(), writer: LogWriter::start()? };
        let lines = LineLayer {
            rate_limiter: RateLimiter::default(),
            is_json: this.is_json.clone(),
            is_journal: is_journal(),
            writer: this.writer.clone(),
        };
        let subscriber = Registry::default().with(filter).with(lines);
        tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
        this.apply(config);
        Ok(this)
    }

    /// Takes `log` and `log_format` from `config`, at once and for every thread.
    pub(crate) fn apply(&self, config: &Config) {
        self.is_json.store(config.log_format == LogFormat::Json, Relaxed);
        let level: LevelFilter = config.log.name().parse().expect("tracing has the same names");
        self.level.reload(level).expect("the global subscriber is never dropped");
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.writer.flush();
    }
}

/// systemd names the stream that it has made, which a child may since have replaced.
fn is_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

/// Limits the rate of events, and gives each of the rest to the writer as one line.
struct LineLayer {
    rate_limiter: RateLimiter,
    is_json: Arc<AtomicBool>,
    is_journal: bool,
    writer: Arc<LogWriter>,
}

impl<S: Subscriber> Layer<S> for LineLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Some(suppressed) = self.rate_limiter.admit(event.metadata(), clock::now()) else {
            log_counters::SUPPRESSED.fetch_add(1, Relaxed);
            return;
        };
        let style = Style { is_json: self.is_json.load(Relaxed), is_journal: self.is_journal };
        self.writer.push(Line::of(event, suppressed).render(style));
        if *event.metadata().level() <= Level::INFO {
            self.writer.flush();
        }
    }
}
