//! A running shard's UDP sockets: which are open, which a batch leaves from, and which are read.

mod connected;
mod schedule;
mod source;
mod temporary;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use amo_proto::{Path, Time};

use super::message::Message;
use super::udp::UdpSocket;
use super::{FdMask, MAX_SOCKETS};
use crate::clock;
#[cfg(test)]
pub(super) use connected::CONNECT_AFTER_SENDS;
pub(super) use connected::CONNECTED_IDLE_TIMEOUT;
use connected::{ConnectedSocket, ConsecutiveSends};
pub(super) use schedule::IDLE_POLL_PERIOD;
use schedule::ReadSchedule;
use source::{Source, SourceSelector};
pub(crate) use source::{reaches, routed_source};
use temporary::{MAX_TEMPORARY_PORTS, TemporaryPort};

const ALL: FdMask = FdMask::MAX;

/// Owns one shard's UDP sockets, and opens and closes all but the listening ones. `Network` calls it.
///
/// A socket is named by its index, which changes when another is opened or closed. So that must not
/// happen while a received batch waits to be taken.
pub(super) struct SocketSet {
    /// The `listening` ones, then one for each of `temporary`, then the `connected` one.
    sockets: Vec<UdpSocket>,
    /// The sockets' descriptors, then the doorbells'.
    fds: Vec<RawFd>,
    listening: usize,
    temporary: Vec<TemporaryPort>,
    connected: Option<ConnectedSocket>,
    /// The connected socket failed in the last exchange, and is closed before the next.
    has_connected_failed: bool,
    /// `None` if no peer may have a connected socket.
    consecutive_sends: Option<ConsecutiveSends>,
    sources: SourceSelector,
    schedule: ReadSchedule,
    /// How many datagrams the kernel dropped at sockets that have since been closed.
    closed_drops: u64,
}

impl SocketSet {
    pub(super) fn new(
        sockets: Vec<UdpSocket>,
        doorbells: BorrowedFd<'_>,
        may_connect: bool,
    ) -> Self {
        let fds = sockets.iter().map(AsFd::as_fd).chain([doorbells]);
        Self {
            fds: fds.map(|fd| fd.as_raw_fd()).collect(),
            listening: sockets.len(),
            temporary: Vec::new(),
            connected: None,
            has_connected_failed: false,
            consecutive_sends: may_connect.then(|| ConsecutiveSends::new(sockets[0].address())),
            sources: SourceSelector::new(sockets.iter().map(UdpSocket::address).collect()),
            schedule: ReadSchedule::default(),
            closed_drops: 0,
            sockets,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.sockets.len()
    }

    /// The sockets' descriptors, then the doorbells'.
    #[inline]
    pub(super) fn fds(&self) -> &[RawFd] {
        &self.fds
    }

    #[inline]
    pub(super) fn address(&self, socket: usize) -> SocketAddr {
        self.sockets[socket].address()
    }

    /// How many datagrams the kernel has dropped at all the sockets, open or closed.
    pub(super) fn drops(&self) -> u64 {
        self.closed_drops + self.sockets.iter().map(UdpSocket::drops).sum::<u64>()
    }

    pub(super) fn receive_buffer(&self) -> usize {
        self.sockets.first().and_then(|socket| socket.receive_buffer().ok()).unwrap_or(0)
    }

    /// Where a datagram on `path` leaves from, if the connected socket does not take it.
    #[inline]
    pub(super) fn source(&mut self, path: Path) -> Source {
        self.sources.choose(&self.sockets, path)
    }

    /// The address that a datagram on `path` leaves from, which may be a wildcard.
    #[inline]
    pub(super) fn source_address(&mut self, path: Path) -> SocketAddr {
        let source = self.source(path);
        source.address.unwrap_or(self.address(source.socket))
    }

    /// Opens and closes sockets as needed, before an exchange that will send on `paths`.
    #[inline]
    pub(super) fn begin_exchange(&mut self, paths: impl Iterator<Item = Path>) {
        if std::mem::take(&mut self.has_connected_failed) {
            self.close_connected();
        }
        if self.has_temporary_ports() && self.schedule.is_new_period() {
            self.close_expired_ports();
        }
        if let Some(path) = self.consecutive_sends.as_mut().and_then(|it| it.record(paths))
            && self.connected.is_none_or(|it| it.remote != path.remote)
            && !path.has_temporary_port()
        {
            self.open_connected(path);
        }
    }

    /// Makes `message` send `data` on `path`, from the right socket.
    #[inline]
    pub(super) fn prepare_send(
        &mut self,
        message: &mut Message,
        path: Path,
        data: &[u8],
        stride: usize,
    ) {
        let (source, remote) = (self.source(path), path.remote);
        if self.connected == Some(ConnectedSocket { remote, source }) {
            message.prepare_send(self.len() - 1, data, remote, None, stride);
            message.clear_destination();
        } else {
            message.prepare_send(source.socket, data, remote, source.address, stride);
        }
        self.schedule.mark_active(message.socket);
    }

    /// The sockets that this exchange reads. Call it once, after the sends have been prepared.
    #[inline]
    pub(super) fn due_for_reading(
        &mut self,
        may_idle: bool,
    ) -> impl Iterator<Item = usize> + Clone + use<> {
        let skipped = self.schedule.advance(may_idle);
        (0..self.len()).filter(move |index| skipped >> index & 1 == 0)
    }

    /// Takes note of an exchange's results. Returns how many of the receives succeeded.
    #[inline]
    pub(super) fn end_exchange(&mut self, sends: &[Message], receives: &[Message]) -> usize {
        let mut received = 0;
        for message in receives.iter().filter(|message| message.result >= 0) {
            self.schedule.mark_active(message.socket);
            received += 1;
        }
        if received > 0 && self.has_temporary_ports() {
            self.renew_ports(receives);
        }
        // A connected socket gets errors that others do not: from ICMP, or when its address is gone.
        let is_transient = |errno| matches!(errno, libc::EAGAIN | libc::ENOBUFS | libc::EMSGSIZE);
        let has_failed = |it: &Message| {
            it.result < 0 && !is_transient(-it.result) && it.socket == self.len() - 1
        };
        self.has_connected_failed =
            self.has_connected() && sends.iter().chain(receives).any(has_failed);
        received
    }

    /// Has the next exchange read every socket.
    #[inline]
    pub(super) fn read_all_next(&mut self) {
        self.schedule.resume(ALL);
    }

    /// Takes every socket to be idle but those that were `ready` after a sleep.
    #[inline]
    pub(super) fn read_only(&mut self, ready: FdMask) {
        self.schedule.restart_with(ready);
    }

    fn insert(&mut self, index: usize, socket: UdpSocket) {
        self.fds.insert(index, socket.as_fd().as_raw_fd());
        self.sockets.insert(index, socket);
    }

    fn remove(&mut self, index: usize) {
        self.fds.remove(index);
        self.closed_drops += self.sockets.remove(index).drops();
    }

    #[inline]
    pub(super) fn has_connected(&self) -> bool {
        self.connected.is_some()
    }

    #[cold]
    fn open_connected(&mut self, path: Path) {
        let (source, remote) = (self.source(path), path.remote);
        self.close_connected();
        if self.len() == MAX_SOCKETS {
            return;
        }
        match self.sockets[source.socket].connected(source.address, remote) {
            Ok(socket) => {
                self.schedule.resume(1 << self.len());
                self.insert(self.len(), socket);
                self.connected = Some(ConnectedSocket { remote, source });
            }
            Err(error) => tracing::debug!(%error, "cannot connect a socket to a busy peer"),
        }
    }

    /// Datagrams that wait in the socket are lost, as they may be on any path.
    #[cold]
    pub(super) fn close_connected(&mut self) {
        if self.connected.take().is_some() {
            self.remove(self.len() - 1);
        }
    }

    #[inline]
    pub(super) fn has_temporary_ports(&self) -> bool {
        !self.temporary.is_empty()
    }

    /// Forgets the route to `path`'s peer, and returns a path to it from a temporary port. Returns
    /// `path` itself if no port can be opened.
    pub(super) fn path_from_new_port(&mut self, now: Time, path: Path) -> Path {
        let remote = path.remote;
        // A connected socket keeps its source address even after the host has lost it.
        if self.connected.is_some_and(|connected| connected.remote == remote) {
            self.close_connected();
        }
        self.sources.forget(remote);
        let parent = self.sources.socket_for(remote);
        let shared = self.temporary.iter().rposition(|port| port.can_be_shared(now, parent));
        match shared.map_or_else(|| self.open_port(now, parent), Ok) {
            Ok(index) => Path { remote, local: self.address(self.listening + index) },
            Err(error) => {
                tracing::debug!(%error, %remote, "cannot open a port to try a silent peer from");
                path
            }
        }
    }

    /// Returns the new port's index among the temporary ones.
    fn open_port(&mut self, now: Time, parent: usize) -> io::Result<usize> {
        if self.temporary.len() == MAX_TEMPORARY_PORTS || self.len() == MAX_SOCKETS {
            let first = (0..self.temporary.len()).min_by_key(|&it| self.temporary[it].expires());
            self.close_port(first.ok_or(io::ErrorKind::QuotaExceeded)?);
        }
        let (socket, index) = (self.sockets[parent].on_ephemeral_port()?, self.temporary.len());
        self.insert(self.listening + index, socket);
        self.temporary.push(TemporaryPort::new(now, parent));
        self.schedule.restart_with(ALL);
        Ok(index)
    }

    /// A link that was on the port goes back to the listening one.
    fn close_port(&mut self, index: usize) {
        self.temporary.remove(index);
        self.remove(self.listening + index);
        self.schedule.restart_with(ALL);
    }

    /// When the next temporary port is to be closed.
    pub(super) fn next_port_expiry(&self) -> Option<Time> {
        self.temporary.iter().map(TemporaryPort::expires).min()
    }

    #[cold]
    pub(super) fn close_expired_ports(&mut self) {
        let now = clock::now();
        while let Some(index) = self.temporary.iter().position(|port| port.expires() <= now) {
            self.close_port(index);
        }
    }

    #[cold]
    fn renew_ports(&mut self, receives: &[Message]) {
        for message in receives.iter().filter(|message| message.result >= 0) {
            let index = message.socket.checked_sub(self.listening);
            if let Some(port) = index.and_then(|index| self.temporary.get_mut(index)) {
                port.renew(clock::now());
            }
        }
    }
}
