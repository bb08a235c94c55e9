//! Keeping a command's `--timeout` while it attaches to the daemon.

use std::time::Duration;
use std::{fmt, io};

/// Even a sound daemon needs a moment to answer, so a shorter timeout is for the messages alone.
const MIN_ATTACH_TIMEOUT: Duration = Duration::from_millis(100);
/// The library's own wait for a daemon that is starting, which a longer timeout does not raise.
const MAX_START_WAIT: Duration = Duration::from_secs(3);
/// The library's own wait for a daemon that has gone away.
const MAX_RESTART_WAIT: Duration = Duration::from_secs(10);
/// The least time that a durable stream is given to open, or to store a message: it needs the disk.
pub(super) const MIN_STORE_TIMEOUT: Duration = Duration::from_secs(1);

/// Options that wait no longer than `timeout` for a daemon to start, or to answer.
pub(super) fn limit(options: &amo::Options, timeout: Option<Duration>) -> amo::Options {
    let Some(timeout) = timeout.map(|it| it.max(MIN_ATTACH_TIMEOUT)) else {
        return options.clone();
    };
    options.clone().attach_timeout(timeout).wait_for_daemon(timeout.min(MAX_START_WAIT))
}

/// Runs `attach` with those options. It fails with [`AttachTimedOut`] if a daemon is there, and has
/// not answered in time.
pub(super) fn attach<T>(
    options: &amo::Options,
    timeout: Option<Duration>,
    attach: impl FnOnce(&amo::Options) -> Result<T, amo::Error>,
) -> anyhow::Result<T> {
    attach(&limit(options, timeout)).map_err(|error| match timeout {
        Some(timeout) if is_unanswered(&error) => AttachTimedOut(timeout).into(),
        _ => error.into(),
    })
}

/// The same as [`attach`], for a durable stream.
pub(super) fn open_stream(
    options: &amo::Options,
    timeout: Option<Duration>,
    name: &str,
    address: &str,
) -> anyhow::Result<amo::Stream> {
    let restart_wait = timeout.map(|it| it.saturating_add(MIN_STORE_TIMEOUT).min(MAX_RESTART_WAIT));
    let options = restart_wait.into_iter().fold(options.clone(), amo::Options::wait_for_restart);
    attach(&options, timeout.map(|it| it.max(MIN_STORE_TIMEOUT)), |it| it.stream(name, address))
}

fn is_unanswered(error: &amo::Error) -> bool {
    let amo::Error::NoDaemon { looked, .. } = error else { return false };
    looked.iter().any(|(_, error)| error.kind() == io::ErrorKind::TimedOut)
}

/// The timeout passed before the daemon answered, so nothing was sent.
#[derive(Debug)]
pub(super) struct AttachTimedOut(Duration);

impl fmt::Display for AttachTimedOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let timeout = self.0;
        write!(f, "nothing was sent: the daemon did not answer within {timeout:?}; ")?;
        f.write_str("it may be paused, stuck or restarting")
    }
}

impl std::error::Error for AttachTimedOut {}
