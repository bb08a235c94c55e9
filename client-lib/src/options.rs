//! How to find the daemon, and how to wait.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::embedded_host::EmbeddedHost;

/// Settings for [`connect`](crate::connect) and [`listen`](crate::listen).
///
/// Unless a socket is named here or in `AMO_SOCKET`, the library looks for this user's own daemon
/// (`$XDG_RUNTIME_DIR/amo/amo.sock`, `/tmp/amo-UID/amo.sock`), then for the system's
/// (`/run/amo/amo.sock`).
#[derive(Clone, Debug)]
pub struct Options {
    socket: Option<PathBuf>,
    /// A node in this process, which takes the daemon's place.
    pub(crate) host: Option<Arc<dyn EmbeddedHost>>,
    pub(crate) wait_for_daemon: Duration,
    pub(crate) attach_timeout: Option<Duration>,
    pub(crate) wait_for_restart: Duration,
    pub(crate) spin: Duration,
    pub(crate) redeliver: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            socket: None,
            host: None,
            wait_for_daemon: Duration::from_secs(3),
            attach_timeout: None,
            wait_for_restart: Duration::from_secs(10),
            spin: Duration::from_micros(100),
            redeliver: false,
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Options for an embedded node. It never restarts, so nothing waits for it to.
    pub(crate) fn hosted(host: Arc<dyn EmbeddedHost>) -> Self {
        Self { host: Some(host), wait_for_restart: Duration::ZERO, ..Self::default() }
    }

    /// Names the daemon's socket.
    #[must_use]
    pub fn socket(mut self, path: impl Into<PathBuf>) -> Self {
        (self.socket, self.host) = (Some(path.into()), None);
        self
    }

    /// How long to wait for a daemon that has not started yet: 3 s by default.
    #[must_use]
    pub fn wait_for_daemon(mut self, wait: Duration) -> Self {
        self.wait_for_daemon = wait;
        self
    }

    /// How long a daemon that is there may take to answer a new handle, as when it is paused:
    /// 10 s by default. After that the handle is not made, and the error is [`Error::NoDaemon`].
    ///
    /// If it is set, it also limits the wait for the disk when a stream is opened or dropped. The
    /// daemon may still make or drop that stream later.
    #[must_use]
    pub fn attach_timeout(mut self, timeout: Duration) -> Self {
        self.attach_timeout = Some(timeout);
        self
    }

    /// How long messages wait for a daemon that has gone away, before they are `NotDelivered`:
    /// 10 s by default. Listeners wait for as long as it takes.
    #[must_use]
    pub fn wait_for_restart(mut self, wait: Duration) -> Self {
        self.wait_for_restart = wait;
        self
    }

    /// How long a blocking call spins before it sleeps: 100 µs by default.
    #[must_use]
    pub fn spin(mut self, spin: Duration) -> Self {
        self.spin = spin;
        self
    }

    /// Whether a listener is shown again the durable messages that it drops, and those that an
    /// earlier such listener died with. They are [marked](crate::Durable::is_redelivery). By
    /// default it is not, and they end `Unknown`.
    #[must_use]
    pub fn redeliver(mut self, redeliver: bool) -> Self {
        self.redeliver = redeliver;
        self
    }

    pub(crate) fn search_path(&self) -> Vec<PathBuf> {
        self.socket.clone().map_or_else(amo_ring::paths::search_path, |socket| vec![socket])
    }
}
