//! Which sockets an exchange reads. Reading an empty socket costs time, so idle ones are skipped.

use crate::backend::FdMask;

/// An idle socket is read once in this many exchanges.
pub(in crate::backend) const IDLE_POLL_PERIOD: u64 = 16;
/// A socket that has carried nothing in a period of this many exchanges is idle.
const IDLE_AFTER_POLLS: u64 = 1024;

/// Tracks which of a `SocketSet`'s sockets are idle, by their indices.
#[derive(Default)]
pub(super) struct ReadSchedule {
    idle: FdMask,
    /// The sockets that have carried something in this period.
    active: FdMask,
    exchanges: u64,
}

impl ReadSchedule {
    #[inline]
    pub(super) fn is_new_period(&self) -> bool {
        self.exchanges.is_multiple_of(IDLE_AFTER_POLLS)
    }

    #[inline]
    pub(super) fn mark_active(&mut self, socket: usize) {
        self.active |= 1 << socket;
    }

    /// Starts an exchange, and returns the sockets that it skips. No socket becomes idle unless
    /// `may_idle`.
    #[inline]
    pub(super) fn advance(&mut self, may_idle: bool) -> FdMask {
        self.exchanges += 1;
        self.idle &= !self.active;
        if self.is_new_period() && self.active != 0 && may_idle {
            self.idle = !std::mem::take(&mut self.active);
        }
        if self.exchanges.is_multiple_of(IDLE_POLL_PERIOD) { 0 } else { self.idle }
    }

    /// Has `sockets` read in every exchange again.
    #[inline]
    pub(super) fn resume(&mut self, sockets: FdMask) {
        self.idle &= !sockets;
    }

    /// Forgets all activity, and takes every socket but `sockets` to be idle.
    #[inline]
    pub(super) fn restart_with(&mut self, sockets: FdMask) {
        (self.idle, self.active) = (!sockets, 0);
    }
}
