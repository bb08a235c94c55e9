//! A node inside the application: the daemon's own shard, run by the application's thread.

use std::cell::RefCell;
use std::fmt;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo::host::{EmbeddedHost, OwnerProcess};
use amo_config::Config;
use amo_engine::attach::AttachHandler;
use amo_engine::credentials::{Credentials, credentials_of};
use amo_engine::node::Node;
use amo_engine::response::Response;
use amo_engine::runtime::{Extensions, NodeRuntime};
use amo_engine::shard::Shard;
use amo_engine::status;
use amo_ring::attach::{Reply, Request};
use anyhow::{Result, ensure};
use parking_lot::Mutex;

use crate::log_counters;

/// How long a node that is dropped goes on, while its peers have yet to acknowledge something.
const MAX_LINGER: Duration = Duration::from_secs(1);

thread_local! {
    /// An io_uring belongs to the thread that made it, so the shard does too.
    static SHARD: RefCell<Option<ProcessLocal<Shard>>> = const { RefCell::new(None) };
}

/// A value that the child of a fork neither uses nor drops. The child has none of the node's rings
/// or threads, and shares its io_uring with the parent.
struct ProcessLocal<T> {
    value: Option<T>,
    owner: OwnerProcess,
}

impl<T> ProcessLocal<T> {
    fn new(value: T) -> Self {
        Self { value: Some(value), owner: OwnerProcess::current() }
    }

    #[inline]
    fn get(&mut self) -> Option<&mut T> {
        self.value.as_mut().filter(|_| !self.owner.is_forked())
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        if self.owner.is_forked() {
            std::mem::forget(self.value.take());
        }
    }
}

/// Runs `body` on this thread's shard, if it has one.
#[inline]
fn with_shard<T>(body: impl FnOnce(&mut Shard) -> T) -> Option<T> {
    // The shard may have gone with its thread's other locals.
    SHARD.try_with(|shard| shard.borrow_mut().as_mut()?.get().map(body)).ok()?
}

/// A node that needs no daemon. It speaks the same protocol, so its peers may be either kind.
///
/// Its shard runs only on the thread that started it, and only while that thread waits in a call
/// of [`amo`], tries for a message or an outcome, or calls [`poll`](Self::poll). Until then a
/// message or a reply stays in its ring. A thread that stays away for longer than `wait` looks
/// dead to its peers. Other threads may use the handles, and are served at those same times.
///
/// The node stays with the process that started it. In the child of a fork it gives
/// [`amo::Error::Forked`] and may be dropped, and the child can start its own.
///
/// ```no_run
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let mut config = amo_daemon::Config::default();
/// config.key_file = Some("amo.key".into());
/// let node = amo_daemon::Embedded::start(config)?;
/// let reply = node.connect()?.sender("db1/orders")?.call(b"buy 3");
/// # Ok(()) }
/// ```
pub struct Embedded {
    host: Arc<InProcessHost>,
    #[cfg(feature = "metrics")]
    _exporter: ProcessLocal<Option<crate::metrics::Exporter>>,
    _runtime: ProcessLocal<NodeRuntime>,
    _this_thread: PhantomData<*const ()>,
}

/// Why an embedded node did not start. It names the cause and the fix.
#[derive(Debug)]
pub struct StartError(anyhow::Error);

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for StartError {}

impl Embedded {
    /// Starts a node on this thread, which can have one at a time. The settings are a daemon's,
    /// but there is one shard, no Unix socket, and no pinning.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::try_start(config).map_err(StartError)
    }

    fn try_start(mut config: Config) -> Result<Self> {
        ensure!(with_shard(|_| ()).is_none(), "this thread has an embedded node already");
        ensure!(
            *config.shards.get_or_insert(1) == 1,
            "an embedded node has one shard; unset shards"
        );
        config.check().map_err(|broken| anyhow::anyhow!("{}: {broken}", broken.settings[0]))?;
        ensure!(
            cfg!(feature = "metrics") || config.metrics.is_none(),
            "this build cannot serve metrics; turn on the `metrics` feature, or unset metrics"
        );
        let extensions = Extensions { streams: None, counters: log_counters::totals };
        let mut runtime = NodeRuntime::prepare(config, extensions)?;
        let node = runtime.node().clone();
        #[cfg(feature = "metrics")]
        let exporter = crate::metrics::Exporter::start(&node)?;
        let shard = runtime.local_shard()?;
        let host = InProcessHost {
            attach_handler: Mutex::new(AttachHandler::new(&node, None)?),
            credentials: credentials_of(&UnixStream::pair()?.0)?,
            is_open: AtomicBool::new(true),
            owner: OwnerProcess::current(),
            node,
        };
        SHARD.set(Some(ProcessLocal::new(shard)));
        Ok(Self {
            host: Arc::new(host),

            #[cfg(feature = "metrics")]
            _exporter: ProcessLocal::new(exporter),
            _runtime: ProcessLocal::new(runtime),
            _this_thread: PhantomData,
        })
    }

    /// The UDP addresses that it listens on, with any port 0 filled in.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.host.node.addresses
    }

    /// The options that attach to it, for code that takes either kind of node.
    pub fn options(&self) -> amo::Options {
        amo::host::options(self.host.clone())
    }

    /// A client, to send.
    pub fn connect(&self) -> Result<amo::Client, amo::Error> {
        self.options().connect()
    }

    /// A listener on `service`.
    pub fn listen(&self, service: &str) -> Result<amo::Listener, amo::Error> {
        self.options().listen(service)
    }

    /// Runs the shard for `time`; for zero, just long enough to send what is waiting.
    pub fn poll(&self, time: Duration) {
        if self.host.owner.is_forked() {
            return std::thread::sleep(time);
        }
        let until = Instant::now().checked_add(time);
        self.host.step(until);
        while until.is_none_or(|until| Instant::now() < until) {
            self.host.step(until);
        }
    }
}

impl Drop for Embedded {
    /// What is unsettled ends as at a daemon's death. Its listeners then give an error.
    fn drop(&mut self) {
        if self.host.owner.is_forked() {
            return;
        }
        self.host.is_open.store(false, Relaxed);
        let until = Instant::now() + MAX_LINGER;
        with_shard(|shard| {
            shard.step(Some(Instant::now()));
            while shard.has_unacknowledged() && Instant::now() < until {
                shard.step(Some(until));
            }
        });
        let _ = SHARD.try_with(RefCell::take);
    }
}

impl fmt::Debug for Embedded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.fmt(f)
    }
}

/// The node as the library's handles see it, in place of a daemon's socket. Any thread may call it.
struct InProcessHost {
    node: Arc<Node>,
    attach_handler: Mutex<AttachHandler>,
    credentials: Credentials,
    is_open: AtomicBool,
    owner: OwnerProcess,
}

impl EmbeddedHost for InProcessHost {
    fn owner(&self) -> OwnerProcess {
        self.owner
    }

    fn handle_request(&self, request: &Request) -> (Reply, Vec<OwnedFd>) {
        if !self.is_open.load(Relaxed) {
            return Response::refused(false, "the embedded node has been dropped".into())
                .into_parts();
        }
        let service = match request {
            Request::Send => None,
            Request::Listen(service) => Some(service.clone()),
            Request::Stream => {
                return Response::refused(
                    false,
                    "an embedded node has no durable streams; use amod".into(),
                )
                .into_parts();
            }
            Request::Reload(_) => {
                return Response::refused(false, "an embedded node has no files".into())
                    .into_parts();
            }
            Request::Status => {
                let users = self.attach_handler.lock().users();
                let turn = || _ = self.is_shard_thread().then(|| self.step(Some(Instant::now())));
                return status::respond(&self.node, users, turn).into_parts();
            }
        };
        self.attach_handler.lock().attach(&self.node, &self.credentials, service).into_parts()
    }

    #[inline]
    fn is_shard_thread(&self) -> bool {
        with_shard(|shard| shard.belongs_to(&self.node)).unwrap_or(false)
    }

    #[inline]
    fn step(&self, until: Option<Instant>) {
        with_shard(|shard| shard.step(until));
    }
}

impl fmt::Debug for InProcessHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Embedded").field("addresses", &self.node.addresses).finish_non_exhaustive()
    }
}
