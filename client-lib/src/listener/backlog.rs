//! Settlements that wait for room on behalf of callers that may not block.

use std::collections::VecDeque;

use super::delivery::Settlement;
use crate::session::DaemonConnection;

/// Settlements with their replies, oldest first. While there are any, the listener takes no
/// message, so there is at most one for each message that the application had.
#[derive(Default)]
pub(super) struct SettlementBacklog(VecDeque<(Settlement, Vec<u8>)>);

impl SettlementBacklog {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[cold]
    pub(super) fn push(&mut self, settlement: Settlement, fill: impl FnOnce(&mut [u8])) {
        let mut reply = vec![0; settlement.reply_len];
        fill(&mut reply);
        self.0.push_back((settlement, reply));
    }

    /// Writes the settlements that fit. Returns whether none is left.
    #[cold]
    pub(super) fn write(&mut self, connection: &mut DaemonConnection) -> bool {
        while let Some((settlement, reply)) = self.0.front()
            && settlement.is_writable(connection)
        {
            settlement.write(connection, |buffer| buffer.copy_from_slice(reply));
            self.0.pop_front();
        }
        self.is_empty()
    }
}
