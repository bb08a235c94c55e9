//! What a responder does for addresses that it has no reason to trust: handshakes and notices.
//!
//! No answer is longer than what it answers, each kind has its own rate limit, and nothing here
//! touches a link.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::keys::{KeyId, Keyring};
use super::noise::{self, HandshakeMessage};
use super::session::Session;
use crate::collections::LinkedMap;
use crate::context::{Cx, Timer};
use crate::wire::{Header, Notice, Writer};
use crate::{LinkId, Path, Reason, Span, Time, Transmit};

/// How many sessions may wait for their first datagram. Beyond that, the oldest is dropped.
const MAX_PENDING: usize = 1024;
/// How many answers may wait to be sent.
const MAX_ANSWERS: usize = 256;
/// How many answers of one kind may go at once, ahead of their rate.
const MAX_BURST: u64 = 32;
/// An answer that needs no key exchange may go this many times as often as one that does.
const CHEAP_RATE_FACTOR: u64 = 10;

/// Where a datagram came from: its path, and the header that it bore.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) path: Path,
    pub(super) header: Header,
}

/// The handshake that gave an existing link its session.
#[derive(Clone, Copy)]
pub(super) struct LastHandshake {
    /// The path on which the initiator has shown that it receives.
    pub(super) path: Path,
    pub(super) attempt: u32,
}

/// The result of answering a Hello.
#[derive(Clone)]
pub(super) struct AcceptedSession {
    pub(super) session: Box<Session>,
    pub(super) attempt: u32,
    pub(super) path: Path,
}

/// A session whose Welcome has been sent. Anyone can replay a Hello, so the session proves nothing
/// until a datagram opens with it; that also shows that the initiator receives on its path.
#[derive(Clone)]
struct PendingSession {
    accepted: AcceptedSession,
    welcome: HandshakeMessage,
}

/// Each class has a rate limit of its own, so that a flood of one does not shut out the others.
#[derive(Clone, Copy)]
enum RateClass {
    NewLink,
    Rekey,
    RepeatedWelcome,
    LostNotice,
    MismatchNotice,
}

#[derive(Clone)]
enum Answer {
    Welcome(HandshakeMessage),
    Notice(Header, Notice),
}

/// Owns an endpoint's unconfirmed sessions, and its queue of Welcomes and notices.
/// [`Links`](super::Links) passes it each Hello, and each datagram that no link can read.
#[derive(Clone)]
pub(super) struct HandshakeAcceptor {
    /// By link and session id, oldest first.
    pending: LinkedMap<(LinkId, u32), PendingSession>,
    answers: VecDeque<(Path, Answer)>,
    /// For each class, when its answers so far would all have been sent at an even rate.
    paced_until: [Time; 5],
}

impl HandshakeAcceptor {
    pub(super) fn new(seed: u64) -> Self {
        Self { pending: LinkedMap::new(seed), answers: VecDeque::new(), paced_until: [Time(0); 5] }
    }

    /// The number of pending sessions.
    pub(super) fn len(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn has_answers(&self) -> bool {
        !self.answers.is_empty()
    }

    /// Charges one answer to its class's rate limit. Returns whether it may be sent.
    fn try_charge(&mut self, cx: &mut Cx<'_>, class: RateClass) -> bool {
        let needs_key_exchange = matches!(class, RateClass::NewLink | RateClass::Rekey);
        let factor = if needs_key_exchange { 1 } else { CHEAP_RATE_FACTOR };
        let gap = Span::secs(1) / (u64::from(cx.params.handshake_rate) * factor);
        let until = &mut self.paced_until[class as usize];
        let is_allowed = *until - cx.now < gap * MAX_BURST && self.answers.len() < MAX_ANSWERS;
        if is_allowed {
            *until = cx.now.max(*until) + gap;
        } else {
            cx.counters.dropped_rate_limit += 1;
        }
        is_allowed
    }

    /// Answers a datagram, which was no shorter than a notice, with `notice`.
    pub(super) fn notify(&mut self, cx: &mut Cx<'_>, origin: Origin, notice: Notice) {
        let class = match notice {
            Notice::Lost { .. } => RateClass::LostNotice,
            Notice::Mismatch(_) => RateClass::MismatchNotice,
        };
        if self.try_charge(cx, class) {
            cx.counters.notices_sent += 1;
            self.answers.push_back((origin.path, Answer::Notice(origin.header.reversed(), notice)));
        }
    }

    /// Answers a Hello with a Welcome. `existing` is `None` if its link is new.
    pub(super) fn on_hello(
        &mut self,
        cx: &mut Cx<'_>,
        keys: &Keyring,
        origin: Origin,
        hello: &HandshakeMessage,
        existing: Option<LastHandshake>,
    ) {
        let Some(secret) = keys.accepted().find(|secret| hello.is_signed_with(secret, None)) else {
            cx.counters.dropped_key_mismatch += 1;
            return self.notify(cx, origin, Notice::Mismatch(Reason::KeyMismatch));
        };
        let (Origin { path, header }, attempt) = (origin, hello.number());
        if existing.is_some_and(|last| attempt <= last.attempt) {
            return cx.counters.dropped_replayed += 1;
        }
        let id = hello.session_id(secret, path.remote);
        if let Some(welcome) = self.pending.get(&(header.link, id)).map(|it| it.welcome.clone()) {
            if self.try_charge(cx, RateClass::RepeatedWelcome) {
                self.answers.push_back((path, Answer::Welcome(welcome)));
            }
            return;
        }
        let is_rekey = existing.is_some_and(|last| last.path == path);
        if !self.try_charge(cx, if is_rekey { RateClass::Rekey } else { RateClass::NewLink }) {
            return;
        }
        let response = noise::respond(cx.now, secret, keys.random(), hello, header.reversed(), id);
        let Some((welcome, session)) = response else { return cx.counters.dropped_forged += 1 };
        cx.counters.handshakes_answered += 1;
        if self.pending.len() >= MAX_PENDING {
            self.pending.pop_oldest();
        }
        self.answers.push_back((path, Answer::Welcome(welcome.clone())));
        let accepted = AcceptedSession { session: Box::new(session), attempt, path };
        self.pending.put((header.link, id), PendingSession { accepted, welcome });
        cx.timers.wake_by(Timer::Acceptor, cx.now + cx.params.wait);
    }

    /// Tries to open a datagram with a pending session. Returns that session and the payload, or
    /// tells the initiator that the session is lost.
    pub(super) fn confirm<'a>(
        &mut self,
        cx: &mut Cx<'_>,
        origin: Origin,
        session: u32,
        datagram: &'a mut [u8],
    ) -> Option<(AcceptedSession, &'a [u8])> {
        let key = (origin.header.link, session);
        // A datagram that fails to open gets a notice too: a replayed Hello leaves other keys under
        // the id of a session that its initiator still uses.
        match self.pending.get_mut(&key).map(|pending| pending.accepted.session.open(datagram)) {
            Some(Ok(opened)) => return Some((self.pending.remove(&key)?.accepted, opened.payload)),
            Some(Err(_)) => cx.counters.dropped_forged += 1,
            None => cx.counters.dropped_unknown_session += 1,
        }
        self.notify(cx, origin, Notice::Lost { session });
        None
    }

    /// Drops the pending sessions that have waited too long.
    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>) {
        while let Some((_, oldest)) = self.pending.oldest() {
            let expiry = oldest.accepted.session.began() + cx.params.wait;
            if cx.now < expiry {
                return cx.timers.wake_by(Timer::Acceptor, expiry);
            }
            self.pending.pop_oldest();
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(KeyId) -> bool) {
        let revoked = self.pending.iter().filter(|(_, it)| !keep(it.accepted.session.key()));
        for key in revoked.map(|&(key, _)| key).collect::<Vec<_>>() {
            self.pending.remove(&key);
        }
    }

    pub(super) fn poll_transmit(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let (path, answer) = self.answers.pop_front()?;
        cx.counters.datagrams_sent += 1;
        let len = match answer {
            Answer::Welcome(welcome) => welcome.copy_to(buffer),
            Answer::Notice(header, notice) => {
                let mut out = Writer::new(buffer);
                notice.write(header, &mut out);
                out.len()
            }
        };
        Some(Transmit::single(path, len))
    }
}
