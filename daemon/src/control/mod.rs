//! The control thread: it attaches clients and answers questions, off the data path.

mod connection;
mod reload;
mod socket;
pub(crate) mod systemd;
mod watch;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use amo_engine::attach::AttachHandler;
use amo_engine::node::Node;
use amo_engine::response::Response;
use amo_engine::usage::Event;
use amo_engine::{files, status};
use amo_ring::attach::Request;
use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use zeroize::Zeroizing;

use connection::ControlConnection;
pub(crate) use reload::Reloader;
pub(crate) use socket::ControlSocket;
use systemd::Watchdog;
use watch::FileWatch;

/// How many connections may be in mid-request. Beyond that, the user with most loses one.
const MAX_CONNECTIONS: usize = 256;

/// Owns the connections to the Unix socket, and answers their requests. The main thread runs it.
pub(crate) struct ControlLoop<'a> {
    node: &'a Node,
    socket: &'a mut ControlSocket,
    watch: FileWatch,
    connections: Vec<ControlConnection>,
    attach_handler: AttachHandler,
    reloader: Reloader<'a>,
    watchdog: Option<Watchdog>,
    /// Given up when descriptors run out, so that a newcomer can be told so.
    spare_descriptor: Option<File>,
}

impl<'a> ControlLoop<'a> {
    pub(crate) fn new(
        node: &'a Node,
        socket: &'a mut ControlSocket,
        reloader: Reloader<'a>,
    ) -> Result<Self> {
        let owners = files::beside(&socket.path, ".services");
        let watch = FileWatch::new(vec![socket.path.clone(), socket.lock_path(), owners.clone()]);
        let attach_handler = AttachHandler::new(node, Some(owners))?;
        Ok(Self {
            node,
            socket,
            watch,
            connections: Vec::new(),
            attach_handler,
            reloader,
            watchdog: Watchdog::new(),
            spare_descriptor: open_spare_descriptor(),
        })
    }

    /// Reloads for SIGHUP, whose only answer is in the log.
    pub(crate) fn reload(&mut self) {
        let _ = self.reloader.reload(self.node, None);
    }

    /// Serves until `interrupt` is readable.
    pub(crate) fn serve(&mut self, interrupt: BorrowedFd<'_>) -> Result<()> {
        while !self.wait(interrupt)? {
            self.watchdog.iter_mut().for_each(|watchdog| watchdog.tick(self.node));
            self.attach_handler.owners_mut().remove_expired();
            self.restore_files();
            self.accept();
            let Self { node, connections, attach_handler, reloader, .. } = self;
            connections.retain_mut(|connection| {
                connection.advance(|credentials, request| match request {
                    Request::Send => attach_handler.attach(node, credentials, None),
                    Request::Listen(service) => {
                        attach_handler.attach(node, credentials, Some(service))
                    }
                    Request::Stream => attach_handler.attach_writer(node, credentials),
                    Request::Reload(keys) => {
                        reloader.answer(node, credentials, &Zeroizing::new(keys))
                    }
                    Request::Status => status::respond(node, attach_handler.users(), || ()),
                })
            });
        }
        Ok(())
    }

    /// Makes the socket and the files beside it again, if they have been removed.
    fn restore_files(&mut self) {
        let now = Instant::now();
        if !self.watch.is_due(now) {
            return;
        }
        let owners = self.attach_handler.owners_mut();
        if self.socket.restore() {
            owners.restore_file();
        }
        self.watch.rearm(now, || self.socket.is_in_place() && !owners.is_file_displaced());
    }

    /// Sleeps until there is work. Returns whether `interrupt` is readable.
    fn wait(&self, interrupt: BorrowedFd<'_>) -> Result<bool> {
        let own = [interrupt, self.attach_handler.owners().as_fd()].into_iter();
        let listeners = self.socket.listeners().iter().map(AsFd::as_fd);
        let readable = own.chain(listeners).chain(self.watch.descriptor());
        let mut fds: Vec<_> = readable
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN))
            .chain(self.connections.iter().map(ControlConnection::poll_fd))
            .collect();
        let oldest = self.connections.first().map(|oldest| oldest.deadline());
        let feed = self.watchdog.as_ref().map(|watchdog| watchdog.deadline());
        let deadlines =
            [oldest, feed, self.attach_handler.owners().deadline(), self.watch.deadline()];
        let deadline = deadlines.into_iter().flatten().min();
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        match poll(&mut fds, timeout.map(Timespec::try_from).transpose()?.as_ref()) {
            Ok(_) | Err(Errno::INTR | Errno::NOMEM) => Ok(!fds[0].revents().is_empty()),
            Err(error) => Err(error.into()),
        }
    }

    fn accept(&mut self) {
        for _ in 0..MAX_CONNECTIONS / 4 {
            match self.socket.accept().and_then(ControlConnection::new) {
                Ok(connection) => {
                    if self.connections.len() >= MAX_CONNECTIONS {
                        self.evict_one();
                    }
                    self.connections.push(connection);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) => return self.refuse_for_want_of_descriptors(&error),
            }
        }
    }

    /// Closes the oldest connection of the user who has the most.
    fn evict_one(&mut self) {
        let share =
            |uid| self.connections.iter().filter(|connection| connection.uid() == uid).count();
        // Of equals this picks the last, which is the oldest.
        let places = (0..self.connections.len()).rev();
        if let Some(place) = places.max_by_key(|&place| share(self.connections[place].uid())) {
            self.connections.remove(place);
        }
    }

    fn refuse_for_want_of_descriptors(&mut self, error: &io::Error) {
        self.spare_descriptor = None;
        match self.socket.accept().and_then(ControlConnection::new) {
            Ok(mut connection) => {
                self.node.usage.count(Event::ClientOverLimit);
                connection.respond(Response::exhausted(error));
                connection.advance(|_, _| unreachable!("it has been answered"));
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
        self.spare_descriptor = open_spare_descriptor();
    }
}

fn open_spare_descriptor() -> Option<File> {
    File::open("/dev/null").ok()
}
