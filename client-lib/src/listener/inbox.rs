//! A listener's place in its channels.

use std::net::SocketAddr;
use std::ptr::NonNull;
use std::time::Duration;

use amo_ring::{BatchReader, Down, Reason, RingPair, Up};

use super::backlog::Backlog;
use crate::Durable;
use crate::durable::Ledger;
use crate::session::{Attachment, Guard, Role, Session, State, Tie};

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
    pub(super) durable: Option<Durable>,
}

/// Whether a daemon that is stopping wants back what has not been taken.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Recall {
    #[default]
    No,
    Asked,
    Granted,
}

#[derive(Default)]
pub(crate) struct Inbox {
    recall: Recall,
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
    pub(super) backlog: Backlog,
    pub(super) ledger: Ledger,
}

impl Inbox {
    /// How many messages one channel gives before the next has its turn.
    const TURN: u64 = 64;

    pub(super) fn new(redelivers: bool) -> Self {
        Self { ledger: Ledger::new(redelivers), ..Self::default() }
    }

    /// Gives back the ring space of the last message taken.
    #[inline]
    pub(super) fn release(&mut self, tie: &mut Tie) {
        if let (Some(channel), Some(attachment)) = (self.unreleased.take(), &mut tie.attachment) {
            attachment.channels[channel].release();
        }
    }

    #[inline]
    pub(super) fn take(&mut self, tie: &mut Tie) -> Option<Taken> {
        self.release(tie);
        if self.recall != Recall::No {
            self.grant_recall(tie);
            return None;
        }
        let channels = &mut tie.attachment.as_mut().filter(|_| self.backlog.is_empty())?.channels;
        self.taken.resize(channels.len(), 0);
        for channel in (self.turn..channels.len()).chain(0..self.turn.min(channels.len())) {
            let rings = &mut channels[channel];
            if Some(channel) == self.ledger.channel {
                let Some((place, call, payload)) = self.ledger.take(rings) else { continue };
                (self.turn, self.unreleased) = (channel + 1, Some(channel));
                let token = Token { generation: tie.generation, channel, index: 0 };
                let (from, user) = (place.origin.source, place.origin.user);
                return Some(Taken { token, from, user, call, payload, durable: Some(place) });
            }
            let Ok(Some(frame)) = rings.peek() else { continue };
            let Down::Message { from, user, call } = frame.record else { continue };
            let index = self.taken[channel];
            self.taken[channel] += 1;
            rings.set_taken(index + 1);
            rings.consume(&frame);
            self.turn = channel + usize::from((index + 1).is_multiple_of(Self::TURN));
            self.unreleased = Some(channel);
            let token = Token { generation: tie.generation, channel, index };
            let payload = rings.payload(&frame).into();
            return Some(Taken { token, from, user, call, payload, durable: None });
        }
        None
    }

    /// The streams' channel says nothing of the others: it stops as soon as the daemon begins to.
    fn is_recalled(&self, tie: &Tie) -> bool {
        let mut channels = tie.attachment.iter().flat_map(|it| &it.channels).enumerate();
        channels
            .any(|(channel, rings)| Some(channel) != self.ledger.channel && rings.is_peer_stopped())
    }

    /// Only a thread that is about to take can promise that none will: a batch takes with no lock.
    #[cold]
    fn grant_recall(&mut self, tie: &mut Tie) {
        if std::mem::replace(&mut self.recall, Recall::Granted) == Recall::Asked
            && let Some(attachment) = &mut tie.attachment
        {
            attachment.channels.iter_mut().for_each(RingPair::stop);
            attachment.flush();
        }
    }

    /// Moves past what `reader` has taken, of which `last` was the last.
    pub(super) fn resume(&mut self, tie: &mut Tie, reader: BatchReader, last: Token) {
        if tie.generation == last.generation
            && let Some(attachment) = &mut tie.attachment
        {
            attachment.channels[last.channel].resume(reader);
            self.taken[last.channel] = last.index + 1;
            self.turn = last.channel + 1;
        }
    }
}

impl Role for Inbox {
    #[inline]
    fn pump(&mut self, tie: &mut Tie) -> bool {
        let channels = tie.attachment.iter_mut().flat_map(|attachment| &mut attachment.channels);
        let notified = channels.fold(false, |notified, rings| notified | rings.take_notification());
        let has_written = self.ledger.pump(tie);
        if tie.is_ending() {
            self.ledger.leave_if_settled(tie);
        }
        if notified && self.recall == Recall::No && self.is_recalled(tie) {
            self.recall = Recall::Asked;
        }
        notified | has_written | (!self.backlog.is_empty() && self.backlog.advance(tie))
    }

    /// The old rings go unread: what they hold is `Unknown` to its senders, and must not overtake
    /// what comes next.
    fn detach(&mut self, mut attachment: Attachment) {
        self.ledger.detach(&mut attachment);
        let ledger = std::mem::take(&mut self.ledger);
        *self = Self { receivers: self.receivers, ledger, ..Self::default() };
    }

    fn wants_records(&self) -> bool {
        self.receivers > 0 && self.recall == Recall::No && self.backlog.is_empty()
    }

    fn tick(&self) -> Option<Duration> {
        None
    }
}

/// Writes a settlement, waiting for room unless the session is driven. It is void if the daemon
/// that delivered is gone.
#[inline]
pub(super) fn settle<'a>(
    session: &'a Session<Inbox>,
    mut state: Guard<'a, Inbox>,
    token: Token,
    (record, len): (Up, usize),
    fill: impl FnOnce(&mut [u8]),
) -> Guard<'a, Inbox> {
    if !is_ready(&mut state.tie, token, len) {
        if state.is_driven {
            state.role.backlog.push(token, (record, len), fill);
            return state;
        }
        let is_ready = |state: &mut State<_>| is_ready(&mut state.tie, token, len).then_some(());
        state = session.wait(state, None, is_ready).0;
    }
    write(&mut state.tie, token, (record, len), fill);
    state
}

/// Whether a settlement of this size has room, or is void. If not, a nudge will follow.
#[inline]
pub(super) fn is_ready(tie: &mut Tie, token: Token, len: usize) -> bool {
    let attachment = tie.attachment.as_mut().filter(|_| tie.generation == token.generation);
    attachment.is_none_or(|attachment| {
        let rings = &mut attachment.channels[token.channel];
        rings.has_room(if len > rings.geometry().max_message as usize { 0 } else { len })
    })
}

/// Writes a settlement that is ready.
#[inline]
pub(super) fn write(
    tie: &mut Tie,
    token: Token,
    (record, len): (Up, usize),
    fill: impl FnOnce(&mut [u8]),
) {
    let attachment = tie.attachment.as_mut().filter(|_| tie.generation == token.generation);
    let Some(attachment) = attachment else { return };
    let rings = &mut attachment.channels[token.channel];
    let written = if len > rings.geometry().max_message as usize {
        rings.write(Up::Abandon { index: token.index, reason: Reason::ReplyTooLarge }, &[])
    } else {
        rings.write_with(record, len, fill)
    };
    written.expect("there was room");
    attachment.flush();
}
