//! What each end of a link remembers of a shutdown, its own or its peer's (rules 16 and 18).

use crate::context::Cx;
use crate::{Params, Span, Time};

/// What a responder that is shutting down should do for one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum GoAwayProgress {
    /// Send a go-away frame now.
    Send,
    /// Wait for the acknowledgement.
    Wait,
    /// The peer knows, or is not worth waiting for.
    Done,
}

/// This end's go-away on one link. A responder repeats it until it is acknowledged.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct GoAwaySent {
    first_sent: Option<Time>,
    repeat_at: Time,
    /// The peer has acknowledged the go-away, or has shut down itself. At an initiator, which
    /// expects no acknowledgement, the go-away has been sent.
    is_done: bool,
}

impl GoAwaySent {
    pub(super) fn poll(&mut self, cx: &Cx<'_>, srtt: Span, last_heard: Time) -> GoAwayProgress {
        if self.is_done {
            return GoAwayProgress::Done;
        }
        let timeout = cx.params.go_away_timeout(srtt);
        let first_sent = *self.first_sent.get_or_insert(cx.now);
        if cx.now >= first_sent.max(last_heard + cx.params.wait / 50) + timeout {
            return GoAwayProgress::Done;
        }
        if cx.now < self.repeat_at {
            return GoAwayProgress::Wait;
        }
        self.repeat_at = cx.now + timeout / 8;
        GoAwayProgress::Send
    }

    /// Stops sending the go-away. Returns whether that is a change.
    pub(super) fn finish(&mut self) -> bool {
        !core::mem::replace(&mut self.is_done, true)
    }
}

/// What a link's initiator knows of its responder's latest shutdown.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct GoAwayReceived {
    token: u64,
    first_heard: Time,
    last_heard: Time,
    is_acknowledged: bool,
}

impl GoAwayReceived {
    /// The state after a go-away frame. A token other than that of `previous` is a new shutdown.
    pub(super) fn after_frame(previous: Option<Self>, now: Time, token: u64) -> Self {
        match previous.filter(|previous| previous.token == token) {
            Some(previous) => Self { last_heard: now, ..previous },
            None => Self { token, first_heard: now, last_heard: now, is_acknowledged: false },
        }
    }

    /// When the responder last sent its go-away, and so was alive.
    pub(crate) fn last_heard(&self) -> Time {
        self.last_heard
    }

    pub(super) fn is_acknowledged(&self) -> bool {
        self.is_acknowledged
    }

    /// Returns the token for the acknowledgement to echo.
    pub(super) fn acknowledge(&mut self) -> u64 {
        self.is_acknowledged = true;
        self.token
    }

    /// The longest gap between two requests. It is short, to find the next run soon after it
    /// starts.
    pub(crate) fn retry_cap(&self, params: &Params, now: Time) -> Span {
        ((now - self.first_heard) / 16).max(params.wait / 1000)
    }
}
