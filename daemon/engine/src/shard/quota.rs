//! The memory that one sender is charged for: each message, until it is both freed and settled.
//!
//! A charge that ended at either one alone could be evaded. A message that has been freed may still
//! wait in this daemon for a listener, and one that its deadline has settled may still have to be
//! transmitted.

use std::ops::Range;
use std::sync::Arc;

use amo_proto::Time;

use super::batches::MessageBatches;
use crate::usage::Account;

/// A turn's small messages are charged together up to this many bytes, and refunded together.
pub(super) const MAX_BATCH_BYTES: u64 = 4096;

/// Owns one sender's share of its user's memory meter, and refunds what is left of it when dropped.
pub(super) struct SenderQuota {
    account: Arc<Account>,
    /// The bytes that the endpoint has accepted, and has freed, since the sender opened.
    accepted: u64,
    freed: u64,
    /// The unsettled messages, with each batch's size in bytes.
    batches: MessageBatches<u64>,
    /// The sum of the batches' sizes.
    unsettled: u64,
}

impl SenderQuota {
    pub(super) fn new(account: Arc<Account>) -> Self {
        Self { account, accepted: 0, freed: 0, batches: MessageBatches::default(), unsettled: 0 }
    }

    pub(super) fn freed(&self) -> u64 {
        self.freed
    }

    fn charged(&self) -> u64 {
        self.unsettled.max(self.accepted - self.freed)
    }

    /// Counts accepted messages. The caller charges the account, once for a whole turn's messages.
    #[inline]
    pub(super) fn add(&mut self, now: Time, numbers: Range<u64>, bytes: u64) {
        self.accepted += bytes;
        self.unsettled += bytes;
        match self.batches.joinable(now) {
            Some(size) if *size + bytes <= MAX_BATCH_BYTES => {
                *size += bytes;
                self.batches.extend_last(numbers);
            }
            _ => self.batches.push(now, numbers, bytes),
        }
    }

    /// `total` bytes have left the sender's buffer.
    #[inline]
    pub(super) fn set_freed(&mut self, total: u64) {
        let before = self.charged();
        self.freed = total;
        self.account.refund((before - self.charged()) as usize);
    }

    /// Counts messages that were all added and now have their outcomes. For each batch of them,
    /// `on_batch` is given the time when it was added and the number of messages.
    #[inline]
    pub(super) fn settle(&mut self, numbers: &Range<u64>, mut on_batch: impl FnMut(Time, u64)) {
        let before = self.charged();
        self.batches.settle(numbers, |settled| {
            on_batch(settled.start, settled.count);
            self.unsettled -= settled.released.unwrap_or(0);
        });
        self.account.refund((before - self.charged()) as usize);
    }
}

impl Drop for SenderQuota {
    fn drop(&mut self) {
        self.account.refund(self.charged() as usize);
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
        let mut quota = SenderQuota::new(account.clone());
        for (number, bytes) in [(0, 10), (1, 20), (5, 30), (6, 9000), (7, 40)] {
            quota.add(Time(0), number..number + 1, bytes);
            account.charge(bytes as usize);
        }
        quota.settle(&(5..7), |_, _| ());
        assert_eq!(account.memory.get(), 9100);
        quota.set_freed(9100);
        assert_eq!(account.memory.get(), 100);
        quota.settle(&(0..2), |_, _| ());
        assert_eq!(account.memory.get(), 40);
        drop(quota);
        assert_eq!((account.memory.get(), usage.memory.get()), (0, 0));
    }
}
