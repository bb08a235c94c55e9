//! How many buffers a queue receives into, and whether the card may be given them.
//!
//! In zero-copy mode the card takes the buffers for *all* of a queue's traffic from the UMEM, so
//! if they run out the host receives nothing on that queue. A daemon that is slow or paused holds at
//! most a full receive ring and one batch: the kernel drops any further frame, and gives its buffer
//! back to the card. The UMEM therefore has the card's own ring on top of those.

use anyhow::{Result, bail, ensure};

use super::frame::ETHERNET;

/// The size of each buffer of a UMEM.
pub(super) const BUFFER_LEN: usize = 2048;
/// What the kernel keeps at the front of a buffer: `XDP_PACKET_HEADROOM`.
const HEADROOM: usize = 256;
pub(super) const MAX_FRAME: usize = BUFFER_LEN - HEADROOM;
/// How many frames may be on their way out of one queue.
pub(super) const SEND_BUFFERS: u32 = 1024;
/// The most frames that a turn takes from one queue.
pub(super) const RECEIVE_BATCH: u32 = 128;

/// The longest ring of a card that is given buffers. The buffers then take 32 MiB for each queue.
const MAX_NIC_RING: u32 = 16_384;
/// Drivers refill their rings in batches, and hold some buffers while they process them.
const DRIVER_SLACK: u32 = 384;
/// The largest MTU whose frames fit a buffer, with two VLAN tags and the frame check sequence.
/// Drivers round the room in a buffer down to a multiple of 128 bytes, which `MAX_FRAME` is.
const MAX_ZERO_COPY_MTU: usize = MAX_FRAME - ETHERNET - 12;

/// The receiving side of one queue's UMEM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ReceiveBuffers {
    /// The entries of the ring in which frames wait for the shard. It is a power of two.
    pub(super) ring: u32,
    /// How many buffers there are.
    pub(super) count: u32,
}

/// The properties of a network card that decide what a zero-copy UMEM needs.
#[derive(Clone, Copy)]
pub(super) struct Nic {
    /// The length of the card's own receive ring, if its driver says.
    pub(super) ring: Option<u32>,
    pub(super) mtu: usize,
}

impl ReceiveBuffers {
    /// For copy mode, in which only amo's frames take buffers.
    pub(super) fn for_copying(socket_buffer: usize) -> Self {
        let ring = (socket_buffer / BUFFER_LEN).next_power_of_two().clamp(512, 1 << 15) as u32;
        Self { ring, count: ring }
    }

    /// Adds the buffers that the card needs, or says why the card must not be given the UMEM.
    pub(super) fn for_zero_copy(self, Nic { ring, mtu }: Nic) -> Result<Self> {
        let Some(nic_ring) = ring else {
            bail!("its driver does not say how long its receive ring is")
        };
        ensure!(
            nic_ring <= MAX_NIC_RING,
            "its receive ring has {nic_ring} entries, and `ethtool -G` must lower that to {MAX_NIC_RING}"
        );
        ensure!(
            mtu <= MAX_ZERO_COPY_MTU,
            "its MTU of {mtu} is over {MAX_ZERO_COPY_MTU}, so the host's frames might not fit a buffer"
        );
        Ok(Self { count: self.ring + RECEIVE_BATCH + nic_ring + DRIVER_SLACK, ..self })
    }

    /// The entries of the fill ring, which has room for every buffer.
    pub(super) fn fill_ring(self) -> u32 {
        self.count.next_power_of_two()
    }

    /// The bytes that the UMEMs of an interface lock.
    pub(super) fn locked_bytes(self, queues: usize, shards: usize) -> usize {
        (queues * self.count as usize + queues.min(shards) * SEND_BUFFERS as usize) * BUFFER_LEN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn zero_copy(socket_buffer: usize, ring: Option<u32>, mtu: usize) -> Result<ReceiveBuffers> {
        ReceiveBuffers::for_copying(socket_buffer).for_zero_copy(Nic { ring, mtu })
    }

    #[test]
    fn a_paused_daemon_leaves_the_card_a_full_ring_of_buffers() {
        for socket_buffer in [0, 1 << 20, 4 << 20, 1 << 30] {
            for nic_ring in [64, 512, 2048, 4096, 8160, MAX_NIC_RING] {
                let buffers = zero_copy(socket_buffer, Some(nic_ring), 1500).unwrap();
                let held_by_daemon = buffers.ring + RECEIVE_BATCH;
                assert!(buffers.count > held_by_daemon + nic_ring, "{buffers:?}, {nic_ring}");
                assert!(buffers.ring.is_power_of_two() && buffers.fill_ring() >= buffers.count);
            }
        }
    }

    #[test]
    fn only_zero_copy_takes_more_memory_than_socket_buffer() {
        let copying = ReceiveBuffers::for_copying(4 << 20);
        assert_eq!(copying.locked_bytes(4, 2), (4 * 4 + 2 * 2) << 20);
        let shared = zero_copy(4 << 20, Some(4096), 1500).unwrap();
        assert_eq!((shared.ring, shared.count, shared.fill_ring()), (2048, 6656, 8192));
        assert_eq!(shared.locked_bytes(4, 2), (4 * 13 + 2 * 2) << 20);
    }

    #[test]
    fn a_card_that_could_be_starved_gets_no_buffers_and_the_cause_is_named() {
        for (ring, mtu, cause) in [
            (None, 1500, "does not say"),
            (Some(MAX_NIC_RING + 1), 1500, "16385 entries"),
            (Some(512), 1767, "MTU of 1767 is over 1766"),
        ] {
            let error = zero_copy(4 << 20, ring, mtu).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
