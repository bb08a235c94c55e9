//! The initiator's end of an encrypted link: when it asks for a session, and how it gets one.

use alloc::boxed::Box;
use core::hash::{Hash, Hasher};

use super::keys::{KeyId, Keyring};
use super::noise::{Greeting, Initiator};
use super::rtt::Rtt;
use super::session::Session;
use crate::context::Cx;
use crate::wire::Header;
use crate::{Span, Time};

/// A session of this age is replaced when it is next used.
const REKEY_AGE: Span = Span::secs(600);

/// A handshake under way.
#[derive(Clone, Debug)]
struct Attempt {
    initiator: Initiator,
    key: KeyId,
    began: Time,
    tries: u32,
}

impl Hash for Attempt {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.initiator.hello, self.began, self.tries).hash(state);
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Dialler {
    /// How many handshakes it has begun, so that a responder can tell the latest.
    attempts: u32,
    attempt: Option<Box<Attempt>>,
    /// No Hello goes before this.
    pub(super) next_hello: Time,
    /// Whether the responder seems to have lost the session. It stays in use until there is
    /// another.
    pub(super) in_doubt: bool,
    /// The first and the last of a run of sends that nothing has answered.
    unanswered: Option<(Time, Time)>,
}

impl Dialler {
    /// Whether a link that has something to send should ask for a new session.
    #[inline]
    pub(super) fn wants_new(&self, cx: &Cx<'_>, keys: &Keyring, session: Option<&Session>) -> bool {
        session.is_none_or(|session| {
            self.in_doubt
                || session.wear() >= cx.params.rekey_after
                || cx.now - session.began >= REKEY_AGE
                || session.key != keys.used().id
        })
    }

    /// A busy initiator probes at least once in each `retry_cap`. If several go unanswered, the
    /// responder's notices may be what is not getting through.
    #[inline]
    pub(super) fn sent(&mut self, cx: &Cx<'_>) {
        let cap = cx.params.retry_cap();
        let run = self.unanswered.filter(|&(_, last)| cx.now - last <= cap * 2);
        let first = run.map_or(cx.now, |(first, _)| first);
        self.unanswered = Some((first, cx.now));
        self.in_doubt |= cx.now - first > cap * 3;
    }

    /// Something has been opened with the present session.
    #[inline]
    pub(super) fn heard(&mut self) {
        (self.unanswered, self.in_doubt) = (None, false);
    }

    /// The Hello to send now: the last one again, unless the responder may have forgotten it.
    pub(super) fn hello(
        &mut self,
        cx: &mut Cx<'_>,
        keys: &Keyring,
        header: Header,
        rtt: &Rtt,
    ) -> &Greeting {
        let secret = keys.used();
        self.attempt.take_if(|old| old.key != secret.id || cx.now - old.began >= cx.params.wait);
        let attempt = self.attempt.get_or_insert_with(|| {
            cx.counters.handshakes_begun += 1;
            self.attempts = self.attempts.saturating_add(1);
            let initiator = Initiator::new(secret, keys.random(), header, self.attempts);
            Box::new(Attempt { initiator, key: secret.id, began: cx.now, tries: 0 })
        });
        let timeout = rtt.pto() + cx.params.reply_time;
        self.next_hello = cx.now + timeout.backed_off(attempt.tries, cx.params.retry_cap());
        attempt.tries += 1;
        &attempt.initiator.hello
    }

    /// The Hello of the handshake that is under way.
    pub(super) fn last_hello(&self) -> Option<&Greeting> {
        self.attempt.as_ref().map(|attempt| &attempt.initiator.hello)
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.attempt.is_some()
    }

    /// The session that `welcome` gives, if it answers the present Hello.
    pub(super) fn welcome(
        &mut self,
        cx: &Cx<'_>,
        keys: &Keyring,
        welcome: &Greeting,
        rtt: &mut Rtt,
    ) -> Option<Session> {
        let attempt = self.attempt.as_ref()?;
        let session = attempt.initiator.finish(cx.now, keys.get(attempt.key)?, welcome)?;
        if attempt.tries == 1 {
            rtt.sample(cx.now - attempt.began);
        }
        // The pause bounds the handshakes that forged notices can cause.
        (self.attempt, self.next_hello) = (None, cx.now + cx.params.wait / 1000);
        self.heard();
        Some(session)
    }
}
