//! A listener's place in its channels.

use std::net::SocketAddr;
use std::ptr::NonNull;
use std::time::Duration;

use amo_ring::{Down, Reader, Up};

use crate::session::{Attachment, Guard, Role, Session, Tie};

/// Names a delivery, so that it can be settled only on the channel that brought it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Token {
    pub(super) generation: u64,
    pub(super) channel: usize,
    pub(super) index: u64,
}

/// A message that has been taken. Its bytes stay in the ring until the next is.
pub(super) struct Taken {
    pub(super) token: Token,
    pub(super) from: Option<SocketAddr>,
    pub(super) user: u32,
    pub(super) call: bool,
    pub(super) payload: NonNull<[u8]>,
}

#[derive(Default)]
pub(super) struct Inbox {
    /// How many messages each channel has given.
    taken: Vec<u64>,
    /// The channel to try first.
    turn: usize,
    /// The channel that holds the last message taken, until its bytes are given back.
    unreleased: Option<usize>,
    /// How many threads wait for a message, and not only for room.
    pub(super) receivers: usize,
    /// The buffer that batches lend to their handlers.
    pub(super) reply: Vec<u8>,
}

impl Inbox {
    /// How many messages one channel gives before the next has its turn.
    const TURN: u64 = 64;

    /// Gives back the ring space of the last message taken.
    #[inline]
    pub(super) fn release(&mut self, tie: &mut Tie) {
        if let (Some(channel), Some(attachment)) = (self.unreleased.take(), &mut tie.attachment) {
            attachment.ports[channel].release();
        }
    }

    #[inline]
    pub(super) fn take(&mut self, tie: &mut Tie) -> Option<Taken> {
        self.release(tie);
        let ports = &mut tie.attachment.as_mut()?.ports;
        self.taken.resize(ports.len(), 0);
        for channel in (self.turn..ports.len()).chain(0..self.turn.min(ports.len())) {
            let port = &mut ports[channel];
            let Ok(Some(frame)) = port.peek() else { continue };
            let Down::Message { from, user, call } = frame.record else { continue };
            let index = self.taken[channel];
            self.taken[channel] += 1;
            port.set_taken(index + 1);
            port.consume(&frame);
            self.turn = channel + usize::from((index + 1).is_multiple_of(Self::TURN));
            self.unreleased = Some(channel);
            let token = Token { generation: tie.generation, channel, index };
            let payload = port.payload(&frame).into();
            return Some(Taken { token, from, user, call, payload });
        }
        None
    }

    /// Moves past what `reader` has taken, of which `last` was the last.
    pub(super) fn resume(&mut self, tie: &mut Tie, reader: Reader, last: Token) {
        if tie.generation == last.generation
            && let Some(attachment) = &mut tie.attachment
        {
            attachment.ports[last.channel].resume(reader);
            self.taken[last.channel] = last.index + 1;
            self.turn = last.channel + 1;
        }
    }
}

impl Role for Inbox {
    #[inline]
    fn pump(&mut self, tie: &mut Tie) -> bool {
        let ports = tie.attachment.iter_mut().flat_map(|attachment| &mut attachment.ports);
        ports.fold(false, |nudged, port| nudged | port.take_nudge())
    }

    /// The old rings go unread: what they hold is `Unknown` to its senders, and must not overtake
    /// what comes next.
    fn detach(&mut self, _: Attachment) {
        *self = Self { receivers: self.receivers, ..Self::default() };
    }

    fn wants_records(&self) -> bool {
        self.receivers > 0
    }

    fn tick(&self) -> Option<Duration> {
        None
    }
}

/// Writes a settlement, waiting for room. It is void if the daemon that delivered is gone.
#[inline]
pub(super) fn settle<'a>(
    session: &'a Session<Inbox>,
    mut state: Guard<'a, Inbox>,
    token: Token,
    (record, len): (Up, usize),
    fill: impl FnOnce(&mut [u8]),
) -> Guard<'a, Inbox> {
    let is_ready = |tie: &mut Tie| match &mut tie.attachment {
        Some(attachment) if tie.generation == token.generation => {
            attachment.ports[token.channel].has_room(len)
        }
        _ => true,
    };
    if !is_ready(&mut state.tie) {
        state = session.wait(state, None, |state| is_ready(&mut state.tie).then_some(())).0;
    }
    if state.tie.generation == token.generation
        && let Some(attachment) = &mut state.tie.attachment
    {
        let port = &mut attachment.ports[token.channel];
        let written = if len > port.geometry().max_message as usize {
            port.write(
                Up::Abandon { index: token.index, reason: crate::Reason::ReplyTooLarge },
                &[],
            )
        } else {
            port.write_with(record, len, fill)
        };
        written.expect("there was room");
        attachment.flush();
    }
    state
}
