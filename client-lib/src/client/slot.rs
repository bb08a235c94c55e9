//! The state of one sender in its client's channel.

use std::time::Duration;

use amo_ring::{Identity, MESSAGE_OVERHEAD, NoRoom, RingPair, Up};

use super::entries::{AwaitedMessages, MessageRef};

/// All that the `Send` record needs of a message, apart from its number and its bytes.
#[derive(Clone, Copy)]
pub(super) struct MessageHeader {
    pub(super) slot: usize,
    pub(super) call: bool,
    /// The time that is left until its deadline.
    pub(super) timeout: Option<Duration>,
    pub(super) len: usize,
}

/// One sender: its address, its message numbers, and its use of the daemon's send buffer. The
/// `SenderTable` owns it and calls it. It writes the sender's `Open` and `Send` records.
pub(super) struct SenderSlot {
    address: Box<str>,
    is_opened: bool,
    /// Whether a daemon that is shutting down may give its messages back.
    takes_back: bool,
    /// The identity that an earlier daemon gave it, which it presents to the next.
    identity: Option<Identity>,
    /// How many bytes it has submitted to the present daemon.
    submitted: u64,
    /// How many of those the daemon had freed when the count was last read.
    freed: u64,
    next_number: u64,
    awaited: AwaitedMessages,
}

impl SenderSlot {
    pub(super) fn new(address: &str, first_number: u64, takes_back: bool) -> Self {
        Self {
            address: address.into(),
            is_opened: false,
            takes_back,
            identity: None,
            submitted: 0,
            freed: 0,
            next_number: first_number,
            awaited: AwaitedMessages::default(),
        }
    }

    /// Whether the present daemon has been sent its `Open`, which goes with its first message.
    pub(super) fn is_opened(&self) -> bool {
        self.is_opened
    }

    pub(super) fn next_number(&self) -> u64 {
        self.next_number
    }

    #[inline]
    pub(super) fn awaited(&mut self) -> &mut AwaitedMessages {
        &mut self.awaited
    }

    /// Whether its send buffer had room when the daemon's count was last read.
    #[inline]
    pub(super) fn has_buffer_room(&self, send_buffer: u32) -> bool {
        self.submitted - self.freed < send_buffer.into()
    }

    /// Whether a message fits in the ring and in this sender's send buffer. If not, a notification
    /// will follow. It first writes the sender's `Open`, if that is due.
    #[inline]
    pub(super) fn has_room(
        &mut self,
        rings: &mut RingPair,
        header: MessageHeader,
        send_buffer: u32,
    ) -> bool {
        if !self.is_opened && self.open(rings, header.slot).is_err() {
            return false;
        }
        let mut fits = |rings: &RingPair| {
            if !self.has_buffer_room(send_buffer) {
                let freed = rings.slot(header.slot as u32).map_or(0, |slot| slot.freed());
                self.freed = freed.min(self.submitted);
            }
            self.has_buffer_room(send_buffer)
        };
        let fits_buffer = fits(rings) || {
            rings.request_room();
            fits(rings)
        };
        fits_buffer && rings.has_room(header.len)
    }

    #[cold]
    fn open(&mut self, rings: &mut RingPair, slot: usize) -> Result<(), NoRoom> {
        let identity = self.identity.iter().flatten().flat_map(|word| word.to_le_bytes());
        let len = identity.clone().count() + self.address.len();
        let record = Up::Open {
            slot: slot as u32,
            returning: self.identity.is_some(),
            takes_back: self.takes_back,
        };
        rings.write_with(record, len, |buffer| {
            let bytes = identity.chain(self.address.bytes());
            buffer.iter_mut().zip(bytes).for_each(|(to, byte)| *to = byte);
        })?;
        self.is_opened = true;
        Ok(())
    }

    /// Writes a new message for which there is room. It gets the next number, and its outcome will go
    /// to `message`.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        rings: &mut RingPair,
        header: MessageHeader,
        message: MessageRef,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let number = self.next_number;
        self.write_numbered(rings, header, number, fill);
        self.awaited.push(number, message);
        self.next_number += 1;
    }

    /// Writes the `Send` record of a message that has its number, and for which there is room.
    #[inline(always)]
    pub(super) fn write_numbered(
        &mut self,
        rings: &mut RingPair,
        header: MessageHeader,
        number: u64,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let MessageHeader { slot, call, timeout, len } = header;
        let record = Up::Send { slot: slot as u32, number, call, timeout };
        rings.write_with(record, len, fill).expect("there was room");
        self.submitted += len as u64 + MESSAGE_OVERHEAD;
    }

    /// The daemon has gone. Keeps the identity that it left in `slot`, and starts afresh for the next.
    pub(super) fn detach(&mut self, rings: &RingPair, slot: usize) {
        let recorded =
            rings.slot(slot as u32).filter(|_| self.is_opened).and_then(|slot| slot.identity());
        self.identity = recorded.or(self.identity);
        (self.is_opened, self.submitted, self.freed) = (false, 0, 0);
    }
}
