//! The control thread: it attaches clients and answers questions, off the data path.

mod caller;
mod credentials;
pub(crate) mod manager;
mod owners;
mod reload;
mod report;
mod socket;
mod welcome;

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use amo_ring::attach::Request;
use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use zeroize::Zeroizing;

use crate::node::{Event, Running};
use caller::Caller;
pub(crate) use credentials::of as credentials_of;
use manager::Watchdog;
pub(crate) use reload::{Reloaded, Reloader};
pub(crate) use report::status;
pub(crate) use socket::ControlSocket;
use welcome::exhausted;
pub(crate) use welcome::{Doorkeeper, Pass, refuse};

/// How many connections may be in mid-request. Beyond that, the user with most loses one.
const MAX_CALLERS: usize = 256;

pub(crate) struct Control<'a> {
    running: &'a Running,
    socket: &'a ControlSocket,
    callers: Vec<Caller>,
    doorkeeper: Doorkeeper,
    reloader: Reloader<'a>,
    watchdog: Option<Watchdog>,
    /// Given up when descriptors run out, so that a newcomer can be told so.
    spare: Option<File>,
}

impl<'a> Control<'a> {
    pub(crate) fn new(
        running: &'a Running,
        socket: &'a ControlSocket,
        reloader: Reloader<'a>,
    ) -> Result<Self> {
        let owners = socket::beside(&socket.path, ".services");
        let doorkeeper = Doorkeeper::new(&running.node, Some(owners))?;
        Ok(Self {
            running,
            socket,
            callers: Vec::new(),
            doorkeeper,
            reloader,
            watchdog: Watchdog::new(),
            spare: spare(),
        })
    }

    /// As at SIGHUP: the log alone has the result.
    pub(crate) fn reload(&mut self) {
        let _ = self.reloader.reload(&self.running.node, None);
    }

    /// Serves until `interrupt` is readable.
    pub(crate) fn serve(&mut self, interrupt: BorrowedFd<'_>) -> Result<()> {
        while !self.wait(interrupt)? {
            self.watchdog.iter_mut().for_each(|watchdog| watchdog.tick(&self.running.node));
            self.doorkeeper.owners.sweep();
            self.accept();
            let Self { running, callers, doorkeeper, reloader, .. } = self;
            callers.retain_mut(|caller| {
                caller.advance(|who, request| match request {
                    Request::Send => doorkeeper.welcome(&running.node, who, None),
                    Request::Listen(service) => {
                        doorkeeper.welcome(&running.node, who, Some(service))
                    }
                    Request::Stream => doorkeeper.welcome_writer(&running.node, who),
                    Request::Reload(keys) => {
                        reloader.answer(&running.node, who, &Zeroizing::new(keys))
                    }
                    Request::Status => status(&running.node, doorkeeper.users(), || ()),
                })
            });
        }
        Ok(())
    }

    /// Returns whether it was interrupted.
    fn wait(&self, interrupt: BorrowedFd<'_>) -> Result<bool> {
        let own = [
            PollFd::new(&interrupt, PollFlags::IN),
            PollFd::new(&self.socket.listener, PollFlags::IN),
            PollFd::new(&self.doorkeeper.owners, PollFlags::IN),
        ];
        let mut fds: Vec<_> =
            own.into_iter().chain(self.callers.iter().map(Caller::poll_fd)).collect();
        let oldest = self.callers.first().map(|oldest| oldest.deadline);
        let feed = self.watchdog.as_ref().map(|watchdog| watchdog.next);
        let deadline = [oldest, feed, self.doorkeeper.owners.deadline].into_iter().flatten().min();
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        match poll(&mut fds, timeout.map(Timespec::try_from).transpose()?.as_ref()) {
            Ok(_) | Err(Errno::INTR | Errno::NOMEM) => Ok(!fds[0].revents().is_empty()),
            Err(error) => Err(error.into()),
        }
    }

    fn accept(&mut self) {
        for _ in 0..MAX_CALLERS / 4 {
            match self.socket.listener.accept().and_then(|(socket, _)| Caller::new(socket)) {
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
        match self.socket.listener.accept().and_then(|(socket, _)| Caller::new(socket)) {
            Ok(mut caller) => {
                self.running.node.usage.count(Event::ClientOverLimit);
                caller.answer(exhausted(error));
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
