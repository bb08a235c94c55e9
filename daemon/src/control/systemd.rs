//! What the daemon and its service manager tell each other. Without one, none of this does anything.

use std::ffi::OsStr;
use std::io;
use std::os::fd::FromRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_engine::node::Node;
use anyhow::{Result, ensure};
use sd_notify::NotifyState;
use socket2::{Domain, Socket, Type};

/// What a stop may take beyond `drain_time`.
const STOP_MARGIN: Duration = Duration::from_secs(10);

fn notify(states: &[NotifyState<'_>]) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    if let Err(error) = send(&socket, states) {
        tracing::warn!(%error, "cannot reach the service manager at NOTIFY_SOCKET");
    }
}

/// `sd_notify::notify` would take an abstract socket, whose name starts with `@`, for a path.
fn send(socket: &OsStr, states: &[NotifyState<'_>]) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address).map(drop)
}

pub(crate) fn ready(node: &Node) {
    let addresses: Vec<_> = node.addresses.iter().map(ToString::to_string).collect();
    let status = format!("Listening on {}", addresses.join(" and "));
    notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
}

pub(crate) fn stopping(node: &Node) {
    let most = (node.policy().drain_time + STOP_MARGIN).as_micros().try_into().unwrap_or(u32::MAX);
    let status = NotifyState::Status("Settling the messages in flight");
    notify(&[NotifyState::Stopping, NotifyState::ExtendTimeoutUsec(most), status]);
}

/// The listening socket that the manager has passed, if it has. It must be asked for once, before
/// this process opens anything.
pub(crate) fn inherited_socket() -> Result<Option<UnixListener>> {
    const FIX: &str = "give amod.socket one ListenStream, with a path";
    let mut descriptors = sd_notify::listen_fds()?;
    ensure!(descriptors.len() <= 1, "it passed {} sockets; {FIX}", descriptors.len());
    let Some(descriptor) = descriptors.next() else { return Ok(None) };
    // SAFETY: it is open, it was passed to this very process, and nothing else here knows of it.
    let socket = unsafe { Socket::from_raw_fd(descriptor) };
    let is_right = socket.domain()? == Domain::UNIX
        && socket.r#type()? == Type::STREAM
        && socket.is_listener()?
        && socket.local_addr()?.as_pathname().is_some();
    ensure!(is_right, "it is not a listening Unix stream socket; {FIX}");
    socket.set_nonblocking(true)?;
    Ok(Some(socket.into()))
}

/// Feeds the manager's watchdog, while the control thread and every shard go round their loops.
pub(super) struct Watchdog {
    period: Duration,
    next: Instant,
    /// Each shard is sent a clone, and shows that it runs by dropping that.
    pulse: Arc<()>,
}

impl Watchdog {
    pub(super) fn new() -> Option<Self> {
        let period = sd_notify::watchdog_enabled()? / 4;
        Some(Self { period, next: Instant::now(), pulse: Arc::default() })
    }

    /// When to call [`tick`](Self::tick) next.
    pub(super) fn deadline(&self) -> Instant {
        self.next
    }

    pub(super) fn tick(&mut self, node: &Node) {
        if Instant::now() < self.next {
            return;
        }
        match Arc::strong_count(&self.pulse) - 1 {
            0 => {
                notify(&[NotifyState::Watchdog]);
                node.send_heartbeat(&self.pulse);
            }
            shards => tracing::error!(shards, "a shard is stuck, so the watchdog is not fed"),
        }
        self.next = Instant::now() + self.period;
    }
}
