//! A connected socket for a peer that gets all of a shard's datagrams.
//!
//! The kernel keeps the routes of a connected socket, both ways, which takes a fifth off a bare
//! round trip. The socket shares its address with an ordinary one, so the peer sees no difference.
//! It takes all that comes from the peer, so only a node with one shard has it.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::message::Message;
use super::probe::drops;
use super::source::Source;
use super::{MAX_RECEIVES, Network, UdpSocket};

/// How many sends in a row earn a peer the socket.
pub(super) const STREAK: u32 = 1024;
/// It is closed after a sleep of this length.
pub(super) const KEPT: Duration = Duration::from_secs(1);

/// What the connected socket, which is the last of the shard's, stands in for.
#[derive(Clone, Copy)]
pub(super) struct Shortcut {
    pub(super) remote: SocketAddr,
    source: Source,
}

impl Shortcut {
    /// Whether it carries what would go from `source` to `remote`.
    #[inline]
    pub(super) fn carries(&self, remote: SocketAddr, source: Source) -> bool {
        self.remote == remote && self.source == source
    }
}

impl Network {
    /// Counts the queued sends, and gives the socket to a peer that has earned it.
    #[inline]
    pub(super) fn follow_streak(&mut self) {
        let (Some(path), Some((peer, count))) =
            (self.queued.first().map(|it| it.path), &mut self.streak)
        else {
            return;
        };
        let is_alone = self.queued.iter().all(|queued| queued.path.remote == *peer);
        (*peer, *count) = (path.remote, if is_alone { *count + 1 } else { 0 });
        if *count == STREAK {
            *count = 0;
            if self.shortcut.is_none_or(|it| it.remote != path.remote) && !path.has_temporary_port()
            {
                let source = self.sources.choose(&self.sockets, path);
                self.open_shortcut(Shortcut { remote: path.remote, source });
            }
        }
    }

    #[cold]
    fn open_shortcut(&mut self, shortcut: Shortcut) {
        self.close_shortcut();
        if self.sockets.len() == MAX_RECEIVES {
            return;
        }
        match self.sockets[shortcut.source.socket]
            .connected(shortcut.source.address, shortcut.remote)
        {
            Ok(socket) => {
                self.fds.insert(self.sockets.len(), socket.socket.as_raw_fd());
                self.quiet &= !(1 << self.sockets.len());
                self.sockets.push(socket);
                self.shortcut = Some(shortcut);
            }
            Err(error) => tracing::debug!(%error, "cannot connect a socket to a busy peer"),
        }
    }

    /// What waits in it is lost, as on any path. No receive may be waiting to be taken.
    #[cold]
    pub(super) fn close_shortcut(&mut self) {
        if self.shortcut.take().is_some() {
            self.past_drops += self.sockets.pop().map_or(0, |it| u64::from(drops(&it)));
            self.fds.remove(self.sockets.len());
        }
    }

    /// Whether it has met an error that an ordinary socket would not, such as word from ICMP or an
    /// address that has gone.
    #[inline]
    pub(super) fn has_shortcut_failed(&self) -> bool {
        let is_passing = |errno| matches!(errno, libc::EAGAIN | libc::ENOBUFS | libc::EMSGSIZE);
        let has_failed = |it: &Message| {
            it.result < 0 && !is_passing(-it.result) && it.socket == self.sockets.len() - 1
        };
        let mut done = self.sends[..self.queued.len()].iter().chain(&self.receives[..self.tried]);
        self.shortcut.is_some() && done.any(has_failed)
    }
}

impl UdpSocket {
    /// Another socket on this one's address, or on `source` there, and with its options.
    fn connected(&self, source: Option<SocketAddr>, remote: SocketAddr) -> io::Result<Self> {
        let local = source.unwrap_or(self.address);
        let socket = self.tuning.socket(local)?;
        self.socket.set_reuse_port(true)?;
        socket.set_reuse_port(true)?;
        socket.bind(&local.into())?;
        socket.connect(&remote.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(local);
        Ok(Self { socket, address, tuning: self.tuning })
    }
}
