//! One link's part in a shutdown of either end (rules 16 and 18).

use super::Link;
use crate::Time;
use crate::context::Cx;
use crate::link::go_away::{GoAwayProgress, GoAwayReceived};
use crate::trace::trace;

impl Link {
    /// At a responder that is shutting down: queues a go-away frame if one is due.
    pub(in crate::link) fn poll_go_away(&mut self, cx: &Cx<'_>, token: u64) -> GoAwayProgress {
        if self.is_outgoing() || self.is_local() {
            return GoAwayProgress::Done;
        }
        let progress = self.go_away_sent.poll(cx, self.congestion.rtt().srtt(), self.last_heard());
        if progress == GoAwayProgress::Send {
            self.queue_go_away(Some(token));
        }
        progress
    }

    /// At an initiator that is shutting down: queues its one go-away. Returns whether it did.
    pub(in crate::link) fn send_go_away_to_responder(&mut self, token: Option<u64>) -> bool {
        let is_due = self.is_outgoing() && self.go_away_sent.finish();
        if is_due {
            self.queue_go_away(token);
        }
        is_due
    }

    pub(in crate::link) fn queue_go_away(&mut self, token: Option<u64>) {
        trace!("go-away sent", peer = self.remote());
        self.pending_frames.go_away = token;
    }

    /// Returns whether this end's senders must act on the go-away before it is acknowledged.
    #[cold]
    pub(in crate::link) fn on_go_away(&mut self, now: Time, token: u64) -> bool {
        trace!("go-away received", peer = self.remote());
        if !self.is_outgoing() {
            self.go_away_sent.finish();
            return false;
        }
        let go_away = GoAwayReceived::after_frame(self.congestion.go_away(), now, token);
        self.congestion.set_go_away(go_away);
        if go_away.is_acknowledged() {
            self.pending_frames.go_away_ack = Some(token);
        }
        !go_away.is_acknowledged()
    }

    pub(in crate::link) fn acknowledge_go_away(&mut self) {
        if let Some(mut go_away) = self.congestion.go_away() {
            self.pending_frames.go_away_ack = Some(go_away.acknowledge());
            self.congestion.set_go_away(go_away);
        }
    }

    #[cold]
    pub(in crate::link) fn on_go_away_acked(&mut self) {
        self.go_away_sent.finish();
    }

    /// At an initiator that is shutting down: queues a Finishing frame when `has_more` changes, and
    /// repeats it while that is true. Returns whether it queued one.
    pub(in crate::link) fn poll_finishing(&mut self, cx: &Cx<'_>, has_more: bool) -> bool {
        if !self.is_outgoing() || self.is_local() {
            return false;
        }
        let is_due =
            self.finishing_until.map_or(has_more, |repeat_at| !has_more || repeat_at <= cx.now);
        if is_due {
            self.finishing_until = has_more.then(|| cx.now + cx.params.shutdown_linger() / 8);
            self.pending_frames.finishing = Some(has_more);
        }
        is_due
    }

    #[cold]
    pub(in crate::link) fn on_finishing(&mut self, cx: &Cx<'_>, has_more: bool) {
        if !self.is_outgoing() {
            let timeout = cx.params.go_away_timeout(self.congestion.rtt().srtt());
            self.finishing_until = has_more.then(|| cx.now + timeout);
        }
    }

    pub(in crate::link) fn is_initiator_finishing(&self, now: Time) -> bool {
        !self.is_outgoing() && self.finishing_until.is_some_and(|until| now < until)
    }
}
