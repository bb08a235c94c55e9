//! Passing on the datagrams that reached the wrong shard, in as few batches as possible.

use amo_proto::Arrival;

use crate::counters::Counters;
use crate::mailbox::Mailbox;

/// A forwarded batch may be as large as any other.
const MAX_BYTES: usize = 1 << 16;

/// What the datagrams of one batch have in common.
struct BatchHeader {
    shard: usize,
    arrival: Arrival,
    /// The length of every datagram but the last, which may be shorter.
    stride: usize,
}

/// Owns the batch that is being gathered for another shard. A shard adds datagrams as it receives
/// them, and flushes at the end of each turn's input.
#[derive(Default)]
pub(super) struct Forwarder {
    header: Option<BatchHeader>,
    bytes: Vec<u8>,
}

impl Forwarder {
    /// Adds a datagram for `shard`. It is not empty, since it has a steering byte.
    pub(super) fn add(
        &mut self,
        mailboxes: &[Mailbox],
        shard: usize,
        arrival: Arrival,
        datagram: &[u8],
        counters: &mut Counters,
    ) {
        let joins_batch = self.header.as_ref().is_some_and(|header| {
            (header.shard, header.arrival) == (shard, arrival)
                && datagram.len() <= header.stride
                && self.bytes.len().is_multiple_of(header.stride)
                && self.bytes.len() + datagram.len() <= MAX_BYTES
        });
        if !joins_batch {
            self.flush(mailboxes, counters);
            self.header = Some(BatchHeader { shard, arrival, stride: datagram.len() });
        }
        self.bytes.extend_from_slice(datagram);
    }

    #[inline]
    pub(super) fn flush(&mut self, mailboxes: &[Mailbox], counters: &mut Counters) {
        if let Some(BatchHeader { shard, arrival, stride }) = self.header.take() {
            counters.batches_forwarded += 1;
            mailboxes[shard].forward(arrival, &self.bytes, stride, counters);
            self.bytes.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use amo_proto::Path;

    use super::*;

    #[test]
    fn each_shard_gets_its_own_datagrams_whole_and_in_order_in_few_batches() {
        let (mailboxes, mut rng) =
            ([(); 2].map(|()| Mailbox::new().unwrap()), fastrand::Rng::with_seed(1));
        let (mut forwarder, mut counters) = (Forwarder::default(), Counters::default());
        let (mut sent, mut state) = ([Vec::new(), Vec::new()], [0; 3]);
        for index in 0..2000 {
            if rng.u8(..20) == 0 {
                state[rng.usize(..3)] ^= 1;
            }
            let [shard, port, is_short] = state;
            let arrival = Arrival::from(Path::to(([10, 0, 0, 1], port as u16).into()));
            let datagram = vec![index as u8; [9000, 3000][is_short]];
            forwarder.add(&mailboxes, shard, arrival, &datagram, &mut counters);
            sent[shard].push((arrival, datagram));
            if counters.batches_forwarded == 250 {
                break;
            }
        }
        forwarder.flush(&mailboxes, &mut counters);
        for (mailbox, sent) in mailboxes.iter().zip(sent) {
            let mut batches = Vec::new();
            mailbox.take_batches(&mut batches);
            let datagrams = batches.iter().flat_map(|batch| {
                assert!(batch.bytes.len() <= MAX_BYTES);
                batch.bytes.chunks(batch.stride).map(|it| (batch.arrival, it.to_vec()))
            });
            assert!(batches.len() * 4 < sent.len() && datagrams.eq(sent));
        }
    }
}
