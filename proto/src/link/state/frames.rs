//! The frames that a link owes its peer.

use crate::wire::{Frame, Writer};

/// A ping is a challenge: any responder echoes one, and an initiator has no other use for the echo.
pub(super) const PING: Frame<'static> = Frame::Challenge(0);

/// The frames for the next datagram. None is retransmitted: if one is lost, its cause will recur.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct PendingFrames {
    pub(super) congested: bool,
    pub(super) ping: bool,
    pub(super) response: Option<u64>,
    pub(super) size_ack: Option<u16>,
    pub(super) go_away: Option<u64>,
    pub(super) go_away_ack: Option<u64>,
    pub(super) finishing: Option<bool>,
}

impl PendingFrames {
    pub(super) fn any(&self) -> bool {
        self.congested
            || self.ping
            || self.response.is_some()
            || self.size_ack.is_some()
            || self.go_away.is_some()
            || self.go_away_ack.is_some()
            || self.finishing.is_some()
    }

    /// Writes the frames, and clears them.
    #[inline]
    pub(super) fn write(&mut self, out: &mut Writer<'_>) {
        if self.any() {
            let Self { congested, ping, response, size_ack, go_away, go_away_ack, finishing } =
                core::mem::take(self);
            let frames = [
                congested.then_some(Frame::Congested),
                ping.then_some(PING),
                response.map(Frame::Response),
                size_ack.map(Frame::SizeAck),
                go_away.map(Frame::GoAway),
                go_away_ack.map(Frame::GoAwayAck),
                finishing.map(Frame::Finishing),
            ];
            frames.into_iter().flatten().for_each(|frame| frame.write(out));
        }
    }
}
