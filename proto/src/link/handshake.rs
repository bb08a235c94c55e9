//! The initiator's side of link handshakes: when it asks for a session, and how it gets one.

use alloc::boxed::Box;
use core::hash::{Hash, Hasher};

use super::keys::{KeyId, Keyring};
use super::noise::{HandshakeMessage, NoiseInitiator};
use super::rtt::RttEstimator;
use super::session::Session;
use crate::context::Cx;
use crate::wire::Header;
use crate::{Span, Time};

/// A session of this age is replaced when it is next used.
const REKEY_AGE: Span = Span::secs(600);

/// A handshake under way.
#[derive(Clone, Debug)]
struct Attempt {
    noise: NoiseInitiator,
    key: KeyId,
    began: Time,
    hellos_sent: u32,
}

impl Hash for Attempt {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.noise.hello(), self.began, self.hellos_sent).hash(state);
    }
}

/// A series of sends that the responder has not answered.
#[derive(Clone, Copy, Debug, Hash)]
struct Unanswered {
    first: Time,
    last: Time,
}

/// Owns an outgoing link's handshake in progress and its retransmission timer.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct HandshakeInitiator {
    /// How many handshakes have been begun. Hello carries it, so a responder can tell the latest.
    attempts: u32,
    attempt: Option<Box<Attempt>>,
    next_hello: Time,
    is_session_in_doubt: bool,
    unanswered: Option<Unanswered>,
}

impl HandshakeInitiator {
    /// The earliest time at which a Hello may be sent.
    #[inline]
    pub(super) fn next_hello(&self) -> Time {
        self.next_hello
    }

    /// Lets the next Hello go no later than `time`.
    pub(super) fn retry_by(&mut self, time: Time) {
        self.next_hello = self.next_hello.min(time);
    }

    /// Whether the responder seems to have lost the session, which is used until there is another.
    #[inline]
    pub(super) fn is_session_in_doubt(&self) -> bool {
        self.is_session_in_doubt
    }

    pub(super) fn doubt_session(&mut self) {
        self.is_session_in_doubt = true;
    }

    /// Whether a link that has something to send should ask for a session in place of `current`.
    #[inline]
    pub(super) fn needs_new_session(
        &self,
        cx: &Cx<'_>,
        keys: &Keyring,
        current: Option<&Session>,
    ) -> bool {
        current.is_none_or(|session| {
            self.is_session_in_doubt
                || session.key_usage() >= cx.params.rekey_after
                || cx.now - session.began() >= REKEY_AGE
                || session.key() != keys.primary().id
        })
    }

    /// The link is sending. A busy initiator probes at least once in each `retry_cap`. If several
    /// probes go unanswered, the responder may have lost the session, and its notices may be lost
    /// too.
    #[inline]
    pub(super) fn on_send(&mut self, cx: &Cx<'_>) {
        let cap = cx.params.retry_cap();
        let series = self.unanswered.filter(|series| cx.now - series.last <= cap * 2);
        let first = series.map_or(cx.now, |series| series.first);
        self.unanswered = Some(Unanswered { first, last: cx.now });
        self.is_session_in_doubt |= cx.now - first > cap * 3;
    }

    /// A datagram has opened with the current session.
    #[inline]
    pub(super) fn on_answer(&mut self) {
        (self.unanswered, self.is_session_in_doubt) = (None, false);
    }

    /// The Hello to send now: the last one again, unless the responder may have forgotten it.
    pub(super) fn hello(
        &mut self,
        cx: &mut Cx<'_>,
        keys: &Keyring,
        header: Header,
        rtt: &RttEstimator,
    ) -> &HandshakeMessage {
        let secret = keys.primary();
        self.attempt.take_if(|old| old.key != secret.id || cx.now - old.began >= cx.params.wait);
        let attempt = self.attempt.get_or_insert_with(|| {
            cx.counters.handshakes_begun += 1;
            self.attempts = self.attempts.saturating_add(1);
            let noise = NoiseInitiator::new(secret, keys.random(), header, self.attempts);
            Box::new(Attempt { noise, key: secret.id, began: cx.now, hellos_sent: 0 })
        });
        let timeout = rtt.pto() + cx.params.reply_time;
        self.next_hello = cx.now + timeout.backed_off(attempt.hellos_sent, cx.params.retry_cap());
        attempt.hellos_sent += 1;
        attempt.noise.hello()
    }

    /// The Hello of the handshake that is under way.
    pub(super) fn last_hello(&self) -> Option<&HandshakeMessage> {
        self.attempt.as_ref().map(|attempt| attempt.noise.hello())
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.attempt.is_some()
    }

    /// Returns the session that `welcome` gives, if it answers the latest Hello.
    pub(super) fn on_welcome(
        &mut self,
        cx: &Cx<'_>,
        keys: &Keyring,
        welcome: &HandshakeMessage,
        rtt: &mut RttEstimator,
    ) -> Option<Session> {
        let attempt = self.attempt.as_ref()?;
        let session = attempt.noise.finish(cx.now, keys.get(attempt.key)?, welcome)?;
        if attempt.hellos_sent == 1 {
            rtt.sample(cx.now - attempt.began);
        }
        // The pause bounds the handshakes that forged notices can cause.
        (self.attempt, self.next_hello) = (None, cx.now + cx.params.wait / 1000);
        self.on_answer();
        Some(session)
    }
}
