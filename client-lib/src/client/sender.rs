//! The handle that sends to one service.

use std::convert::identity;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_ring::{Reason, Verdict};

use super::pending::{Batch, Claim, GRACE, Pending, Stake, collect};
use super::senders::{Draft, Senders};
use crate::Outcome;
use crate::session::{Guard, Session, State};

/// There is no room for the message now. It has not been sent, and has no outcome.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no room for the message now")]
pub struct WouldBlock;

/// A slot of a session, which closes when the last sender and claim let go.
pub(super) struct Handle {
    pub(super) session: Arc<Session<Senders>>,
    pub(super) slot: usize,
    pub(super) address: Box<str>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        let Ok(mut state) = self.session.lock() else { return };
        state.role.close(self.slot);
        self.session.pump(&mut state);
        if state.role.tickets.table.is_empty() {
            return;
        }
        // Nobody may wait for these messages, so this is the last chance to see that their daemon
        // has gone and to give them to the next.
        self.session.check_daemon(&mut state);
        if !state.is_driven() {
            drop(self.session.wait(state, None, |state| state.role.is_handed_over().then_some(())));
        }
    }
}

/// Sends to one service. Its messages arrive in the order sent; clones share that order.
#[derive(Clone)]
pub struct Sender {
    pub(super) handle: Arc<Handle>,
    pub(super) timeout: Option<Duration>,
}

impl Sender {
    /// The address that it was made with.
    pub fn address(&self) -> &str {
        &self.handle.address
    }

    /// A clone whose messages each get their outcome within `timeout`: `NotDelivered` if one has
    /// not left this host by then, else `Unknown`. With none, a live listener may take for ever.
    ///
    /// The daemon counts from when it takes the message. If it is stopped, the outcome is `Unknown`
    /// a second late, and the message may still be delivered once the daemon goes on.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { handle: self.handle.clone(), timeout: Some(timeout) }
    }

    /// Sends a message, and waits until the application there has settled it.
    pub fn send(&self, message: impl AsRef<[u8]>) -> Outcome {
        self.exchange(false, message.as_ref(), &mut Vec::new())
    }

    /// Sends a message, and waits for its reply.
    pub fn call(&self, message: impl AsRef<[u8]>) -> Outcome<Vec<u8>> {
        let mut reply = Vec::new();
        self.exchange(true, message.as_ref(), &mut reply).map(|()| reply)
    }

    /// [`call`](Self::call) with no allocation: the reply replaces the contents of `reply`.
    pub fn call_into(&self, message: impl AsRef<[u8]>, reply: &mut Vec<u8>) -> Outcome {
        reply.clear();
        self.exchange(true, message.as_ref(), reply)
    }

    /// Sends a message without waiting for its outcome. It waits only for room.
    pub fn start_send(&self, message: impl AsRef<[u8]>) -> Pending {
        let message = message.as_ref();
        self.start_send_with(message.len(), |place| place.copy_from_slice(message))
    }

    /// Makes a call without waiting for its reply. It waits only for room.
    pub fn start_call(&self, message: impl AsRef<[u8]>) -> Pending<Vec<u8>> {
        let message = message.as_ref();
        self.start_call_with(message.len(), |place| place.copy_from_slice(message))
    }

    /// [`start_send`](Self::start_send) of `len` bytes that `fill` writes straight into shared
    /// memory. It must write them all, since the place holds earlier messages, and it must not use
    /// this client, which is locked.
    pub fn start_send_with(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Pending {
        Pending { claim: self.start(false, len, fill), reply: drop }
    }

    /// [`start_call`](Self::start_call), written as [`start_send_with`](Self::start_send_with) does.
    pub fn start_call_with(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Pending<Vec<u8>> {
        Pending { claim: self.start(true, len, fill), reply: identity }
    }

    /// [`start_send`](Self::start_send) if there is room now.
    pub fn try_send(&self, message: impl AsRef<[u8]>) -> Result<Pending, WouldBlock> {
        Ok(Pending { claim: self.try_submit(false, message.as_ref())?, reply: drop })
    }

    /// [`start_call`](Self::start_call) if there is room now.
    pub fn try_call(&self, message: impl AsRef<[u8]>) -> Result<Pending<Vec<u8>>, WouldBlock> {
        Ok(Pending { claim: self.try_submit(true, message.as_ref())?, reply: identity })
    }

    /// Sends many messages at the cost of few. It waits only for room. They are not a unit: each
    /// has its own outcome, and one timeout covers them all.
    pub fn start_batch(&self, messages: &[impl AsRef<[u8]>]) -> Batch {
        let session = &*self.handle.session;
        let len = messages.len();
        let Ok(mut state) = session.lock() else {
            return Batch { claim: self.claim(Stake::Forked), len };
        };
        session.pump(&mut state);
        let deadline = self.deadline();
        let ticket = self.issue(&mut state, len, deadline);
        let mut draft = self.draft(false, 0);
        let mut place = 0;
        while let Some(message) = messages.get(place) {
            draft.len = message.as_ref().len();
            let room;
            (state, room) = self.make_room(state, &mut draft, deadline);
            let State { role, connection, .. } = &mut *state;
            match room {
                Ok(()) => {
                    place += role.write_run(connection, draft, (ticket, place), &messages[place..])
                }
                Err(reason) => {
                    let verdict = Verdict::NotDelivered(reason);
                    role.tickets.decide(ticket, place..place + 1, verdict, &[]);
                    place += 1;
                }
            }
        }
        state.connection.flush();
        Batch { claim: self.claim(Stake::Ticket(ticket)), len }
    }

    pub(super) fn claim(&self, stake: Stake) -> Claim {
        Claim { handle: self.handle.clone(), stake: Some(stake) }
    }

    #[inline]
    fn start(&self, call: bool, len: usize, fill: impl FnOnce(&mut [u8])) -> Claim {
        let submit = |state| Stake::Ticket(self.submit(state, call, len, fill).1);
        self.claim(self.handle.session.lock().map_or(Stake::Forked, submit))
    }

    pub(super) fn draft(&self, call: bool, len: usize) -> Draft {
        Draft { slot: self.handle.slot, call, timeout: self.timeout, len }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timeout.and_then(|timeout| Instant::now().checked_add(timeout))
    }

    #[inline]
    pub(super) fn issue(
        &self,
        state: &mut State<Senders>,
        len: usize,
        deadline: Option<Instant>,
    ) -> usize {
        if deadline.is_some() && state.role.tickets.timed == 0 {
            self.handle.session.wake_event_loop_if_no_timer(GRACE);
        }
        state.role.tickets.issue(self.handle.slot, len, deadline)
    }

    /// Writes or refuses one message. Its ticket is issued after `fill`, which may panic.
    #[inline]
    pub(super) fn finish(
        &self,
        state: &mut State<Senders>,
        (draft, deadline): (Draft, Option<Instant>),
        room: Result<(), Reason>,
        fill: impl FnOnce(&mut [u8]),
    ) -> usize {
        if room.is_ok() {
            let ticket = state.role.tickets.table.vacant_key();
            state.role.write(&mut state.connection, draft, (ticket, 0), fill);
            state.connection.flush();
        }
        let ticket = self.issue(state, 1, deadline);
        if let Err(reason) = room {
            state.role.tickets.decide(ticket, 0..1, Verdict::NotDelivered(reason), &[]);
        }
        ticket
    }

    /// Waits until the message can be written, or cannot be sent at all.
    #[inline]
    fn make_room<'a>(
        &'a self,
        mut state: Guard<'a, Senders>,
        draft: &mut Draft,
        deadline: Option<Instant>,
    ) -> (Guard<'a, Senders>, Result<(), Reason>) {
        if let Some(room) = room_for(&mut state, *draft) {
            return (state, room);
        }
        let (state, room) =
            self.handle.session.wait(state, deadline, |state| room_for(state, *draft));
        draft.timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        (state, room.unwrap_or(Err(Reason::Deadline)))
    }

    #[inline]
    fn submit<'a>(
        &'a self,
        mut state: Guard<'a, Senders>,
        call: bool,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> (Guard<'a, Senders>, usize) {
        self.handle.session.pump(&mut state);
        let (mut draft, deadline) = (self.draft(call, len), self.deadline());
        let (mut state, room) = self.make_room(state, &mut draft, deadline);
        let ticket = self.finish(&mut state, (draft, deadline), room, fill);
        (state, ticket)
    }

    fn try_submit(&self, call: bool, message: &[u8]) -> Result<Claim, WouldBlock> {
        let Ok(mut state) = self.handle.session.lock() else {
            return Ok(self.claim(Stake::Forked));
        };
        self.handle.session.pump(&mut state);
        let draft = self.draft(call, message.len());
        let Some(room) = room_for(&mut state, draft) else {
            state.connection.flush();
            return Err(WouldBlock);
        };
        let fill = |place: &mut [u8]| place.copy_from_slice(message);
        let ticket = self.finish(&mut state, (draft, self.deadline()), room, fill);
        Ok(self.claim(Stake::Ticket(ticket)))
    }

    fn exchange(&self, call: bool, message: &[u8], reply: &mut Vec<u8>) -> Outcome {
        let session = &*self.handle.session;
        let fill = |place: &mut [u8]| place.copy_from_slice(message);
        let Ok(state) = session.lock() else { return Outcome::NotDelivered(Reason::Forked) };
        let (mut state, key) = self.submit(state, call, message.len(), fill);
        state.role.tickets.table[key].reply = std::mem::take(reply);
        let ticket = collect(session, state, key, None)
            .expect("a wait with no timeout ends with the outcome");
        let verdict = ticket.verdict();
        *reply = ticket.reply;
        Outcome::new(verdict, || ())
    }
}

/// `None` if the message must wait.
#[inline]
pub(super) fn room_for(
    State { role, connection, .. }: &mut State<Senders>,
    draft: Draft,
) -> Option<Result<(), Reason>> {
    role.obstacle(connection, draft)
        .map(Err)
        .or_else(|| role.has_room(connection, draft).then_some(Ok(())))
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender")
            .field("address", &self.address())
            .field("timeout", &self.timeout)
            .finish()
    }
}
