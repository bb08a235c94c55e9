//! A session under its caller's event loop: one descriptor that is readable when there is work.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use amo_ring::RingPair;

use super::sleep::Poller;
use super::{Role, Session, State};
use crate::Error;
use crate::fork::Forked;
use crate::sabotage::{Flaw, flawed};

impl<R: Role> Session<R> {
    /// The descriptor for an event loop. It starts out readable.
    pub(crate) fn poll_fd(&self) -> io::Result<BorrowedFd<'_>> {
        let state = self.lock().map_err(|Forked| io::Error::other(Error::Forked))?;
        if self.poller.get().is_none() {
            let poller = Poller::new()?;
            state.connection.descriptors().try_for_each(|fd| poller.add(fd))?;
            poller.set_timer(Some(Duration::ZERO));
            return Ok(self.poller.get_or_init(|| poller).as_fd());
        }
        Ok(self.poller.wait().as_fd())
    }

    /// Clears the event loop's descriptor, if there is one, and has the next input make it readable
    /// again. The caller must then look at the state once more.
    pub(crate) fn rearm(&self, state: &mut State<R>) {
        self.clear_doorbells(state);
        self.arm(state);
    }

    /// The first half of [`rearm`](Self::rearm).
    fn clear_doorbells(&self, state: &mut State<R>) {
        self.local_host().inspect(|host| host.step(Some(Instant::now())));
        if let (Some(_), Some(attachment)) = (self.poller.get(), state.connection.attachment_mut())
        {
            // A leader that is about to sleep needs the wake-up, and will pass it on to the loop.
            if !state.has_leader {
                attachment.clear_doorbells();
            }
            // A hang-up right after a wake-up makes no new edge, so an edge-triggered loop would
            // miss it.
            if !flawed(Flaw::MissHangupBehindRing) {
                attachment.check_alive();
            }
        }
    }

    /// The second half of [`rearm`](Self::rearm).
    fn arm(&self, state: &mut State<R>) {
        if let Some(poller) = self.poller.get() {
            if let Some(attachment) = state.connection.attachment() {
                attachment.channels.iter().for_each(RingPair::request_wake);
            }
            let retry =
                state.connection.retry_at().map(|at| at.saturating_duration_since(Instant::now()));
            poller.set_timer(retry.or(state.role.next_timeout()));
        }
        self.pump(state);
    }

    /// As [`wake_event_loop`](Self::wake_event_loop), but a timer that is already set stays as it is.
    #[inline]
    pub(crate) fn wake_event_loop_if_no_timer(&self, delay: Duration) {
        if self.poller.get().is_some_and(|poller| !poller.has_timer()) {
            self.wake_event_loop(delay);
        }
    }

    /// Makes the event loop's descriptor, if there is one, readable after `delay`. The caller must
    /// hold the lock.
    pub(crate) fn wake_event_loop(&self, delay: Duration) {
        if let Some(poller) = self.poller.get() {
            poller.set_timer(Some(delay));
        }
    }
}

/// A session of any role, as a [`Driver`](crate::driven::Driver) holds it. The driver's methods
/// describe these.
pub(crate) trait DrivenSession: Send + Sync {
    fn set_driven(&self, is_driven: bool);
    fn poll_fd(&self) -> io::Result<BorrowedFd<'_>>;
    fn turn(&self, keys: &mut Vec<usize>);
    fn set_timer(&self, delay: Duration);
    fn wait_for_room(&self, timeout: Duration) -> bool;
    fn flush(&self, until: Option<Instant>) -> bool;
}

impl<R: Role> DrivenSession for Session<R> {
    fn set_driven(&self, is_driven: bool) {
        if let Ok(mut state) = self.lock() {
            state.is_driven = is_driven;
        }
    }

    fn poll_fd(&self) -> io::Result<BorrowedFd<'_>> {
        Session::poll_fd(self)
    }

    fn turn(&self, keys: &mut Vec<usize>) {
        let Ok(mut state) = self.lock() else { return };
        self.clear_doorbells(&mut state);
        // Pump first, so that a message whose outcome has come is not taken for overdue.
        self.pump(&mut state);
        state.role.expire_overdue();
        self.arm(&mut state);
        state.role.take_ready_keys(keys);
    }

    fn set_timer(&self, delay: Duration) {
        if let Ok(_state) = self.lock() {
            self.wake_event_loop(delay);
        }
    }

    fn wait_for_room(&self, timeout: Duration) -> bool {
        let Some(state) = self.lock().ok().filter(|it| it.role.is_waiting_for_room()) else {
            return true;
        };
        let until = Instant::now().checked_add(timeout);
        self.wait(state, until, |state| (!state.role.is_waiting_for_room()).then_some(()))
            .1
            .is_some()
    }

    fn flush(&self, until: Option<Instant>) -> bool {
        let Ok(mut state) = self.lock() else { return true };
        self.check_daemon(&mut state);
        let is_over = |State { role, connection, .. }: &mut State<R>| {
            (role.is_flushed(connection) || connection.has_given_up(self.options.wait_for_restart))
                .then_some(())
        };
        self.wait(state, until, is_over).1.is_some()
    }
}
