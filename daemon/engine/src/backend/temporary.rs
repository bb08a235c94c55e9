//! Sockets on ephemeral ports, from which links try a peer that has stopped answering.
//!
//! A NAT treats a new source port as a new flow, so this gets round a stale mapping. A link that is
//! answered at such a port stays on it. The sockets lie after the shard's listening ones, and before
//! its connected one.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use amo_proto::{Path, Span, Time};

use super::probe::drops;
use super::source::wildcard_like;
use super::{MAX_RECEIVES, Network, UdpSocket};
use crate::clock;

/// How many one shard may have open. Beyond that, the one that would close first makes room.
const MAX_PORTS: usize = 8;
/// The probes of all links share a port for this long.
const SHARE_TIME: Span = Span::millis(500);
/// A port that has received nothing is closed this long after it was opened.
const UNANSWERED_LIFETIME: Span = Span::secs(3);
/// Any other is closed once it has been idle for longer than Linux keeps a NAT mapping.
const IDLE_LIFETIME: Span = Span::secs(180);

/// What a shard knows of one such socket.
pub(super) struct TemporaryPort {
    /// The listening socket whose IP address it has.
    parent: usize,
    opened: Time,
    expires: Time,
}

impl Network {
    /// `path`'s peer has stopped answering. Drops what is remembered of the route to it, and
    /// returns a path to it from a new port, or `path` itself if none can be had.
    #[cold]
    pub(crate) fn path_from_new_port(&mut self, now: Time, path: Path) -> Path {
        let remote = path.remote;
        // A connected socket keeps its source address even after the host has lost it.
        if self.shortcut.is_some_and(|shortcut| shortcut.remote == remote) {
            self.close_shortcut();
        }
        self.sources.forget(remote);
        let parent = self.sources.socket_for(remote);
        let is_new = |port: &TemporaryPort| port.parent == parent && now - port.opened < SHARE_TIME;
        let shared = self.temporary.iter().rposition(is_new);
        match shared.map_or_else(|| self.open_port(now, parent), Ok) {
            Ok(index) => Path { remote, local: self.sockets[self.listening + index].address },
            Err(error) => {
                tracing::debug!(%error, %remote, "cannot open a port to try a silent peer from");
                path
            }
        }
    }

    /// Returns its index among the temporary ports.
    fn open_port(&mut self, now: Time, parent: usize) -> io::Result<usize> {
        if self.temporary.len() == MAX_PORTS || self.sockets.len() == MAX_RECEIVES {
            let first = (0..self.temporary.len()).min_by_key(|&it| self.temporary[it].expires);
            self.close_port(first.ok_or(io::ErrorKind::QuotaExceeded)?);
        }
        let socket = self.sockets[parent].on_ephemeral_port()?;
        let index = self.temporary.len();
        self.fds.insert(self.listening + index, socket.socket.as_raw_fd());
        self.sockets.insert(self.listening + index, socket);
        let expires = now + UNANSWERED_LIFETIME;
        self.temporary.push(TemporaryPort { parent, opened: now, expires });
        (self.quiet, self.used) = (0, 0);
        Ok(index)
    }

    /// A link that was on it goes back to the listening port. No receive may be waiting to be taken.
    fn close_port(&mut self, index: usize) {
        self.temporary.remove(index);
        self.fds.remove(self.listening + index);
        self.past_drops += u64::from(drops(&self.sockets.remove(self.listening + index)));
        (self.quiet, self.used) = (0, 0);
    }

    /// When the next port is to be closed.
    pub(super) fn next_port_expiry(&self) -> Option<Time> {
        self.temporary.iter().map(|port| port.expires).min()
    }

    #[cold]
    pub(super) fn close_expired_ports(&mut self) {
        let now = clock::now();
        while let Some(index) = self.temporary.iter().position(|port| port.expires <= now) {
            self.close_port(index);
        }
    }

    /// Keeps open the ports at which the last exchange received something.
    #[cold]
    pub(super) fn renew_ports(&mut self) {
        for message in self.receives[..self.tried].iter().filter(|message| message.result >= 0) {
            let index = message.socket.checked_sub(self.listening);
            if let Some(port) = index.and_then(|index| self.temporary.get_mut(index)) {
                port.expires = clock::now() + IDLE_LIFETIME;
            }
        }
    }
}

impl UdpSocket {
    /// Another socket on this one's IP address, with its options. It reports the wildcard as its
    /// address, which is how [`Path::has_temporary_port`] knows it.
    fn on_ephemeral_port(&self) -> io::Result<Self> {
        let mut local: SocketAddr = self.address;
        local.set_port(0);
        let socket = self.tuning.socket(local)?;
        socket.bind(&local.into())?;
        let port = socket.local_addr()?.as_socket().map_or(0, |address| address.port());
        Ok(Self { socket, address: wildcard_like(local, port), tuning: self.tuning })
    }
}
