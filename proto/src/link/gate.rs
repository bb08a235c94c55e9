//! What a responder does for addresses that it has no reason to trust: handshakes and notices.
//!
//! No answer is longer than what it answers, each kind has its own rate, and nothing here touches
//! a link.

use alloc::boxed::Box;
use alloc::collections::VecDeque;

use super::keys::{KeyId, Keyring};
use super::noise::{self, Greeting};
use super::session::{Opened, Session};
use super::{Path, Transmit};
use crate::collections::LinkedMap;
use crate::context::{Cx, Timer};
use crate::wire::{Header, Notice, Writer};
use crate::{LinkId, Reason, Span, Time};

/// How many sessions may wait for their first datagram. Beyond that, the oldest is dropped.
const MAX_PENDING: usize = 1024;
/// How many answers may wait to be sent.
const MAX_ANSWERS: usize = 256;
/// How many answers of one kind may go at once, ahead of their rate.
const BURST: u64 = 32;
/// An answer that needs no key exchange may go this many times as often as one that does.
const CHEAP: u64 = 10;

/// Each has a rate of its own, so that a flood of one kind does not shut out the others.
#[derive(Clone, Copy)]
enum Work {
    NewLink,
    Rekey,
    Repeat,
    Lost,
    Mismatch,
}

/// A session whose Welcome has gone. Anyone can replay a Hello, so it proves nothing until a
/// datagram opens with it; that also shows that the initiator receives at `path`.
#[derive(Clone)]
pub(super) struct Pending {
    pub(super) session: Box<Session>,
    pub(super) attempt: u32,
    pub(super) path: Path,
    welcome: Greeting,
}

#[derive(Clone)]
enum Answer {
    Welcome(Greeting),
    Notice(Header, Notice),
}

#[derive(Clone)]
pub(super) struct Gate {
    /// By link and session id, oldest first.
    pending: LinkedMap<(LinkId, u32), Pending>,
    answers: VecDeque<(Path, Answer)>,
    /// For each kind of work, when that done so far would have ended at an even rate.
    busy_until: [Time; 5],
}

impl Gate {
    pub(super) fn new(seed: u64) -> Self {
        Self { pending: LinkedMap::new(seed), answers: VecDeque::new(), busy_until: [Time(0); 5] }
    }

    pub(super) fn len(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn has_answers(&self) -> bool {
        !self.answers.is_empty()
    }

    fn may(&mut self, cx: &mut Cx<'_>, work: Work) -> bool {
        let factor = if matches!(work, Work::NewLink | Work::Rekey) { 1 } else { CHEAP };
        let gap = Span::secs(1) / (u64::from(cx.params.handshake_rate) * factor);
        let until = &mut self.busy_until[work as usize];
        let allowed = *until - cx.now < gap * BURST && self.answers.len() < MAX_ANSWERS;
        if allowed {
            *until = cx.now.max(*until) + gap;
        } else {
            cx.counters.dropped_rate_limit += 1;
        }
        allowed
    }

    /// Answers a datagram with this header, which was no shorter than a notice.
    pub(super) fn notify(&mut self, cx: &mut Cx<'_>, path: Path, header: Header, notice: Notice) {
        let work = if matches!(notice, Notice::Lost { .. }) { Work::Lost } else { Work::Mismatch };
        if self.may(cx, work) {
            cx.counters.notices_sent += 1;
            self.answers.push_back((path, Answer::Notice(header.reversed(), notice)));
        }
    }

    /// `known` is the path and the latest attempt of the link, if there is one.
    pub(super) fn hello(
        &mut self,
        cx: &mut Cx<'_>,
        keys: &Keyring,
        (path, header, hello): (Path, Header, &Greeting),
        known: Option<(Path, u32)>,
    ) {
        let Some(secret) = keys.accepted().find(|secret| hello.is_signed_with(secret, None)) else {
            cx.counters.dropped_key_mismatch += 1;
            return self.notify(cx, path, header, Notice::Mismatch(Reason::KeyMismatch));
        };
        let attempt = hello.number();
        if known.is_some_and(|(_, latest)| attempt <= latest) {
            return cx.counters.dropped_replayed += 1;
        }
        let id = hello.session_id(secret, path.remote);
        if let Some(welcome) = self.pending.get(&(header.link, id)).map(|it| it.welcome.clone()) {
            if self.may(cx, Work::Repeat) {
                self.answers.push_back((path, Answer::Welcome(welcome)));
            }
            return;
        }
        let rekeys = known.is_some_and(|(proven, _)| proven == path);
        if !self.may(cx, if rekeys { Work::Rekey } else { Work::NewLink }) {
            return;
        }
        let made = noise::respond(cx.now, (secret, keys.random()), hello, (header.reversed(), id));
        let Some((welcome, session)) = made else { return cx.counters.dropped_forged += 1 };
        cx.counters.handshakes_answered += 1;
        if self.pending.len() >= MAX_PENDING {
            self.pending.pop_oldest();
        }
        self.answers.push_back((path, Answer::Welcome(welcome.clone())));
        let pending = Pending { session: Box::new(session), attempt, path, welcome };
        self.pending.put((header.link, id), pending);
        cx.timers.wake_by(Timer::Acceptor, cx.now + cx.params.wait);
    }

    /// Opens a datagram of a session that no link has, and gives that session up if it waits here.
    pub(super) fn redeem<'a>(
        &mut self,
        cx: &mut Cx<'_>,
        (path, header, session): (Path, Header, u32),
        datagram: &'a mut [u8],
    ) -> Option<(Pending, Opened<'a>)> {
        let key = (header.link, session);
        // A replayed Hello leaves other keys under the id of a session that its initiator still
        // uses.
        match self.pending.get_mut(&key).map(|pending| pending.session.open(datagram)) {
            Some(Ok(opened)) => return Some((self.pending.remove(&key)?, opened)),
            Some(Err(_)) => cx.counters.dropped_forged += 1,
            None => cx.counters.dropped_unknown_session += 1,
        }
        self.notify(cx, path, header, Notice::Lost { session });
        None
    }

    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>) {
        while let Some((_, oldest)) = self.pending.oldest() {
            let expires = oldest.session.began + cx.params.wait;
            if cx.now < expires {
                return cx.timers.wake_by(Timer::Acceptor, expires);
            }
            self.pending.pop_oldest();
        }
    }

    pub(super) fn retain(&mut self, keep: impl Fn(KeyId) -> bool) {
        let gone = self.pending.iter().filter(|(_, pending)| !keep(pending.session.key));
        for key in gone.map(|&(key, _)| key).collect::<VecDeque<_>>() {
            self.pending.remove(&key);
        }
    }

    pub(super) fn poll_transmit(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8]) -> Option<Transmit> {
        let (path, answer) = self.answers.pop_front()?;
        cx.counters.datagrams_sent += 1;
        let mut out = Writer::new(buffer);
        match answer {
            Answer::Welcome(welcome) => out.bytes(&welcome.0),
            Answer::Notice(header, notice) => notice.write(header, &mut out),
        }
        Some(Transmit::single(path, out.len()))
    }
}
