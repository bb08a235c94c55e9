//! Datagrams that came to the wrong shard, gathered so that a run of them is one piece of mail.

use amo_proto::Arrival;

use super::{Mailbox, post};
use crate::counters::Counters;

/// As large as any other batch.
const MAX_BYTES: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Strays {
    /// The shard that the run is for, how it came, and the length of its first datagram.
    run: Option<(usize, Arrival, usize)>,
    bytes: Vec<u8>,
}

impl Strays {
    /// `datagram` is not empty, since it has a steering byte.
    pub(super) fn add(
        &mut self,
        mailboxes: &[Mailbox],
        (shard, arrival, datagram): (usize, Arrival, &[u8]),
        counters: &mut Counters,
    ) {
        // Only the last datagram of a batch may be short.
        let continues = self.run.is_some_and(|(owner, first, stride)| {
            (owner, first) == (shard, arrival)
                && datagram.len() <= stride
                && self.bytes.len().is_multiple_of(stride)
                && self.bytes.len() + datagram.len() <= MAX_BYTES
        });
        if !continues {
            self.forward(mailboxes, counters);
            self.run = Some((shard, arrival, datagram.len()));
        }
        self.bytes.extend_from_slice(datagram);
    }

    #[inline]
    pub(super) fn forward(&mut self, mailboxes: &[Mailbox], counters: &mut Counters) {
        if let Some((shard, arrival, stride)) = self.run.take() {
            counters.batches_forwarded += 1;
            post(&mailboxes[shard], arrival, (&self.bytes, stride), counters);
            self.bytes.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use amo_proto::Path;

    use super::*;

    #[test]
    fn each_shard_gets_its_own_datagrams_whole_and_in_order_in_few_parcels() {
        let (mailboxes, mut rng) =
            ([(); 2].map(|()| Mailbox::new().unwrap()), fastrand::Rng::with_seed(1));
        let (mut strays, mut counters) = (Strays::default(), Counters::default());
        let (mut sent, mut state) = ([Vec::new(), Vec::new()], [0; 3]);
        for index in 0..2000 {
            if rng.u8(..20) == 0 {
                state[rng.usize(..3)] ^= 1;
            }
            let [shard, port, is_short] = state;
            let arrival = Arrival::from(Path::to(([10, 0, 0, 1], port as u16).into()));
            let datagram = vec![index as u8; [9000, 3000][is_short]];
            strays.add(&mailboxes, (shard, arrival, &datagram), &mut counters);
            sent[shard].push((arrival, datagram));
            if counters.batches_forwarded == 250 {
                break;
            }
        }
        strays.forward(&mailboxes, &mut counters);
        for (mailbox, sent) in mailboxes.iter().zip(sent) {
            let mut parcels = Vec::new();
            mailbox.collect(&mut parcels);
            let datagrams = parcels.iter().flat_map(|parcel| {
                assert!(parcel.bytes.len() <= MAX_BYTES);
                parcel.bytes.chunks(parcel.stride).map(|it| (parcel.arrival, it.to_vec()))
            });
            assert!(parcels.len() * 4 < sent.len() && datagrams.eq(sent));
        }
    }
}
