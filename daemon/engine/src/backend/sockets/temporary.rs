//! The lifetimes of sockets on ephemeral ports, from which links try a peer that has gone silent.
//!
//! A NAT treats a new source port as a new flow, so this gets round a stale mapping. A link that is
//! answered at such a port stays on it.

use amo_proto::{Span, Time};

/// How many one shard may have open. Beyond that, the port that would expire first is closed.
pub(super) const MAX_TEMPORARY_PORTS: usize = 8;
/// The probes of all links share a port for this long.
const SHARE_TIME: Span = Span::millis(500);
/// A port that has received nothing is closed this long after it was opened.
const UNANSWERED_LIFETIME: Span = Span::secs(3);
/// Any other port is closed once it has been idle for longer than Linux keeps a NAT mapping.
const IDLE_LIFETIME: Span = Span::secs(180);

/// The age and expiry of one temporary port. `SocketSet` owns it, and the socket itself.
pub(super) struct TemporaryPort {
    /// The listening socket whose IP address the port has.
    parent: usize,
    opened: Time,
    expires: Time,
}

impl TemporaryPort {
    pub(super) fn new(now: Time, parent: usize) -> Self {
        Self { parent, opened: now, expires: now + UNANSWERED_LIFETIME }
    }

    /// Whether a link that would send from the listening socket `parent` may use this port too.
    pub(super) fn can_be_shared(&self, now: Time, parent: usize) -> bool {
        self.parent == parent && now - self.opened < SHARE_TIME
    }

    pub(super) fn expires(&self) -> Time {
        self.expires
    }

    /// Keeps the port open, since it has received something.
    pub(super) fn renew(&mut self, now: Time) {
        self.expires = now + IDLE_LIFETIME;
    }
}
