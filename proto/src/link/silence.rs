//! Noticing that a responder has stopped answering, so that the initiator can try another source
//! port.
//!
//! A NAT keeps a mapping for as long as datagrams use it. If the mapping has gone stale, as when a
//! port forward is given a new backend, retries from one port would keep it alive for ever.

use crate::Time;
use crate::context::Cx;

/// A link is silent once it has tried this many times, over a `retry_cap`, and heard nothing.
const MIN_UNANSWERED_TRIES: u32 = 3;

/// The unanswered tries of one outgoing link, and the port probe that they call for.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct SilenceDetector {
    tries: u32,
    first_try: Time,
    last_try: Time,
    last_probe: Time,
}

impl SilenceDetector {
    /// The link has something to send, and last heard its responder at `heard`. Returns whether
    /// that counts as a new try.
    #[inline]
    pub(super) fn on_try(&mut self, cx: &Cx<'_>, heard: Time) -> bool {
        // The datagrams of one burst are one try, and an acknowledgement expects no answer.
        if cx.now - heard.max(self.last_try) < cx.params.wait / 200 {
            return false;
        }
        if self.tries == 0 || heard >= self.last_try {
            (self.tries, self.first_try) = (0, cx.now);
        }
        (self.tries, self.last_try) = (self.tries.saturating_add(1), cx.now);
        true
    }

    pub(super) fn is_silent(&self, cx: &Cx<'_>, heard: Time) -> bool {
        heard < self.last_try
            && self.tries >= MIN_UNANSWERED_TRIES
            && cx.now - self.first_try >= cx.params.retry_cap()
    }

    /// Whether to send a ping with this try. Some tries go without one, because a responder answers
    /// the port that it heard last, and a firewall may let nothing in to a temporary port.
    pub(super) fn is_ping_due(&self, cx: &Cx<'_>, heard: Time) -> bool {
        self.is_silent(cx, heard) && cx.now - self.last_probe > cx.params.retry_cap() * 3 / 2
    }

    pub(super) fn on_probe_sent(&mut self, now: Time) {
        self.last_probe = now;
    }

    /// Whether a probe has been sent since the responder was last heard.
    pub(super) fn is_probing(&self, heard: Time) -> bool {
        self.last_probe > heard
    }
}
