//! A delivery's name, and the record that settles it.

use amo_ring::{Reason, Up};

use crate::session::DaemonConnection;

/// Names a delivery, so that it can be settled only on the channel that brought it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DeliveryId {
    /// The attachment that it came through.
    pub(super) generation: u64,
    pub(super) channel: usize,
    /// A channel counts its deliveries from zero.
    pub(super) index: u64,
}

/// An `Ack`, `Reply` or `Abandon` that is yet to be written. It is void, and is not written, if the
/// daemon that made the delivery is gone.
#[derive(Clone, Copy)]
pub(super) struct Settlement {
    pub(super) delivery: DeliveryId,
    pub(super) record: Up,
    pub(super) reply_len: usize,
}

impl Settlement {
    /// Whether it has room, or is void. If not, a notification will follow.
    #[inline]
    pub(super) fn is_writable(&self, connection: &mut DaemonConnection) -> bool {
        connection.attachment_of(self.delivery.generation).is_none_or(|attachment| {
            let (rings, len) = (&mut attachment.channels[self.delivery.channel], self.reply_len);
            rings.has_room(if len > rings.geometry().max_message as usize { 0 } else { len })
        })
    }

    /// Writes a settlement that is writable. `fill` writes its reply, unless that is over the size
    /// limit: the delivery is then abandoned instead.
    #[inline]
    pub(super) fn write(self, connection: &mut DaemonConnection, fill: impl FnOnce(&mut [u8])) {
        let Self { delivery, record, reply_len } = self;
        let Some(attachment) = connection.attachment_of(delivery.generation) else { return };
        let rings = &mut attachment.channels[delivery.channel];
        let written = if reply_len > rings.geometry().max_message as usize {
            rings.write(Up::Abandon { index: delivery.index, reason: Reason::ReplyTooLarge }, &[])
        } else {
            rings.write_with(record, reply_len, fill)
        };
        written.expect("there was room");
        attachment.flush();
    }
}
