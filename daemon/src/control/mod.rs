//! The control thread: it attaches clients and answers questions, off the data path.

mod caller;
pub(crate) mod manager;
mod reload;
mod socket;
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

use caller::Caller;
use manager::Watchdog;
pub(crate) use reload::Reloader;
pub(crate) use socket::ControlSocket;
use watch::FileWatch;

/// How many connections may be in mid-request. Beyond that, the user with most loses one.
const MAX_CALLERS: usize = 256;

pub(crate) struct Control<'a> {
    node: &'a Node,
    socket: &'a mut ControlSocket,
    watch: FileWatch,
    callers: Vec<Caller>,
    attach_handler: AttachHandler,
    reloader: Reloader<'a>,
    watchdog: Option<Watchdog>,
    /// Given up when descriptors run out, so that a newcomer can be told so.
    spare: Option<File>,
}

impl<'a> Control<'a> {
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
            callers: Vec::new(),
            attach_handler,
            reloader,
            watchdog: Watchdog::new(),
            spare: spare(),
        })
    }

    /// As at SIGHUP: the log alone has the result.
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
            let Self { node, callers, attach_handler, reloader, .. } = self;
            callers.retain_mut(|caller| {
                caller.advance(|who, request| match request {
                    Request::Send => attach_handler.attach(node, who, None),
                    Request::Listen(service) => attach_handler.attach(node, who, Some(service)),
                    Request::Stream => attach_handler.attach_writer(node, who),
                    Request::Reload(keys) => reloader.answer(node, who, &Zeroizing::new(keys)),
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

    /// Returns whether it was interrupted.
    fn wait(&self, interrupt: BorrowedFd<'_>) -> Result<bool> {
        let own = [interrupt, self.attach_handler.owners().as_fd()].into_iter();
        let listeners = self.socket.listeners().iter().map(AsFd::as_fd);
        let readable = own.chain(listeners).chain(self.watch.descriptor());
        let mut fds: Vec<_> = readable
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN))
            .chain(self.callers.iter().map(Caller::poll_fd))
            .collect();
        let oldest = self.callers.first().map(|oldest| oldest.deadline);
        let feed = self.watchdog.as_ref().map(|watchdog| watchdog.next);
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
        for _ in 0..MAX_CALLERS / 4 {
            match self.socket.accept().and_then(Caller::new) {
                Ok(caller) => {
                    if self.callers.len() >= MAX_CALLERS {
                        self.evict();
                    }
                    self.callers.push(caller);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) => return self.turn_away(&error),
            }
        }
    }

    fn evict(&mut self) {
        let share = |uid| self.callers.iter().filter(|caller| caller.who.uid == uid).count();
        // Of equals this picks the last, which is the oldest.
        let places = (0..self.callers.len()).rev();
        if let Some(place) = places.max_by_key(|&place| share(self.callers[place].who.uid)) {
            self.callers.remove(place);
        }
    }

    fn turn_away(&mut self, error: &io::Error) {
        self.spare = None;
        match self.socket.accept().and_then(Caller::new) {
            Ok(mut caller) => {
                self.node.usage.count(Event::ClientOverLimit);
                caller.answer(Response::exhausted(error));
                caller.advance(|_, _| unreachable!("it has been answered"));
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
        self.spare = spare();
    }
}

fn spare() -> Option<File> {
    File::open("/dev/null").ok()
}
