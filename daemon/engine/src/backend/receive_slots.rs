//! The buffers that an exchange receives into.

use std::net::SocketAddr;

use amo_proto::Arrival;

use super::message::Message;
use super::{MAX_BATCH_LEN, MAX_SOCKETS};

const SLOTS: usize = MAX_SOCKETS;
/// The most receives that one socket gets in an exchange.
const MAX_DEPTH: usize = 16;

/// Owns a buffer and a [`Message`] for each receive. `Network` prepares them for every exchange.
pub(super) struct ReceiveSlots {
    messages: Box<[Message]>,
    buffers: Box<[u8]>,
    /// How many slots the last exchange used, until their contents are taken.
    prepared: usize,
    /// How many receives each socket gets in the next exchange, if there are slots enough.
    depth: usize,
}

impl ReceiveSlots {
    pub(super) fn new() -> Self {
        Self {
            messages: (0..SLOTS).map(|_| Message::default()).collect(),
            buffers: vec![0; SLOTS * MAX_BATCH_LEN].into(),
            prepared: 0,
            depth: 1,
        }
    }

    /// Prepares the same number of receives on each of `sockets`, and returns that number.
    #[inline]
    pub(super) fn prepare(&mut self, sockets: impl Iterator<Item = usize> + Clone) -> usize {
        let depth = self.depth.min(SLOTS / sockets.clone().count().max(1));
        let slots = self.messages.iter_mut().zip(self.buffers.chunks_exact_mut(MAX_BATCH_LEN));
        self.prepared = 0;
        for (socket, (message, buffer)) in
            sockets.flat_map(|socket| std::iter::repeat_n(socket, depth)).zip(slots)
        {
            message.prepare_receive(socket, buffer);
            self.prepared += 1;
        }
        depth
    }

    #[inline]
    pub(super) fn messages(&mut self) -> &mut [Message] {
        &mut self.messages[..self.prepared]
    }

    /// Doubles the depth while it is used up, and otherwise sets it just above what was received.
    #[inline]
    pub(super) fn adapt_depth(&mut self, depth: usize, received: usize) {
        self.depth = if received >= depth { depth * 2 } else { received + 1 }.min(MAX_DEPTH);
    }

    /// The batches that were received, each with its path and its datagrams' size. `address` gives
    /// a socket's address from its index.
    #[inline]
    pub(super) fn take(
        &mut self,
        address: impl Fn(usize) -> SocketAddr,
    ) -> impl Iterator<Item = (Arrival, &mut [u8], usize)> {
        let slots = self.messages.iter().zip(self.buffers.chunks_exact_mut(MAX_BATCH_LEN));
        let prepared = slots.take(std::mem::take(&mut self.prepared));
        prepared.filter(|(message, _)| message.result >= 0).map(move |(message, buffer)| {
            let (arrival, stride) = message.received(address(message.socket));
            (arrival, &mut buffer[..(message.result as usize).min(MAX_BATCH_LEN)], stride)
        })
    }
}
