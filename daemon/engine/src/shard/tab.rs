//! What one sender costs its user: each message, until it is both let go of and settled.
//!
//! Either alone could be evaded. One that has been received may wait in this daemon for a
//! listener, and one that is past its deadline may still have to be transmitted.

use std::ops::Range;
use std::sync::Arc;

use amo_proto::Time;

use super::batches::MessageBatches;
use crate::usage::Account;

/// A turn's small messages are booked together up to this many bytes, and refunded together.
pub(super) const LOT: u64 = 4096;

pub(super) struct Tab {
    account: Arc<Account>,
    accepted: u64,
    freed: u64,
    /// The unsettled messages, with each batch's size in bytes.
    batches: MessageBatches<u64>,
    /// The sum of the batches' sizes.
    unsettled: u64,
}

impl Tab {
    pub(super) fn new(account: Arc<Account>) -> Self {
        Self { account, accepted: 0, freed: 0, batches: MessageBatches::default(), unsettled: 0 }
    }

    pub(super) fn freed(&self) -> u64 {
        self.freed
    }

    fn owed(&self) -> u64 {
        self.unsettled.max(self.accepted - self.freed)
    }

    /// The caller charges the account, once for a whole turn's messages.
    #[inline]
    pub(super) fn add(&mut self, now: Time, numbers: Range<u64>, bytes: u64) {
        self.accepted += bytes;
        self.unsettled += bytes;
        match self.batches.joinable(now) {
            Some(size) if *size + bytes <= LOT => {
                *size += bytes;
                self.batches.extend_last(numbers);
            }
            _ => self.batches.push(now, numbers, bytes),
        }
    }

    /// `total` bytes have left the sender's buffer.
    #[inline]
    pub(super) fn free(&mut self, total: u64) {
        let before = self.owed();
        self.freed = total;
        self.account.refund((before - self.owed()) as usize);
    }

    /// These messages, which were all added, have their outcomes. `time` is told when each batch
    /// of them was added, and how many it has.
    #[inline]
    pub(super) fn settle(&mut self, numbers: &Range<u64>, mut time: impl FnMut(Time, u64)) {
        let before = self.owed();
        self.batches.settle(numbers, |settled| {
            time(settled.start, settled.count);
            self.unsettled -= settled.released.unwrap_or(0);
        });
        self.account.refund((before - self.owed()) as usize);
    }
}

impl Drop for Tab {
    fn drop(&mut self) {
        self.account.refund(self.owed() as usize);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::usage::Usage;

    #[test]
    fn a_message_costs_until_it_is_both_freed_and_settled() {
        let usage = Usage::default();
        let account = Arc::new(Account::new(&usage));
        let mut tab = Tab::new(account.clone());
        for (number, bytes) in [(0, 10), (1, 20), (5, 30), (6, 9000), (7, 40)] {
            tab.add(Time(0), number..number + 1, bytes);
            account.charge(bytes as usize);
        }
        tab.settle(&(5..7), |_, _| ());
        assert_eq!(account.memory.get(), 9100);
        tab.free(9100);
        assert_eq!(account.memory.get(), 100);
        tab.settle(&(0..2), |_, _| ());
        assert_eq!(account.memory.get(), 40);
        drop(tab);
        assert_eq!((account.memory.get(), usage.memory.get()), (0, 0));
    }
}
