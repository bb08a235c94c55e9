//! A received message, and the receipt by which it is settled.

use std::fmt;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use amo_ring::durable::SettleKind;
use amo_ring::{Reason, Up};

use super::delivery::{DeliveryId, Settlement};
use super::inbox::{Inbox, TakenMessage};
use super::settle::{settle, settle_durable};
use crate::Durable;
use crate::session::Session;

/// The right to settle one message, from any thread and at any time.
///
/// If it is dropped unsettled, the sender's outcome is `Unknown`.
#[must_use = "dropping a message unsettled makes its outcome Unknown"]
pub struct Receipt {
    session: Arc<Session<Inbox>>,
    /// `None` once settled.
    delivery: Option<DeliveryId>,
    from: Option<SocketAddr>,
    user: u32,
    call: bool,
    durable: Option<Durable>,
}

impl Receipt {
    pub(super) fn new(session: &Arc<Session<Inbox>>, taken: &TakenMessage) -> Self {
        Self {
            session: session.clone(),
            delivery: Some(taken.delivery),
            from: taken.from,
            user: taken.user,
            call: taken.call,
            durable: taken.durable.clone(),
        }
    }

    /// Whether the sender waits for a reply.
    pub fn is_call(&self) -> bool {
        self.call
    }

    /// The daemon that sent the message. `None` if it was sent to `/service` on this host.
    pub fn source(&self) -> Option<SocketAddr> {
        self.from
    }

    /// The uid of the program that sent the message, if it was sent to `/service` on this host.
    /// The kernel vouches for it, in the daemon's user namespace.
    pub fn user(&self) -> Option<u32> {
        self.from.is_none().then_some(self.user)
    }

    /// Its place in its stream, if it is a durable message.
    pub fn durable(&self) -> Option<&Durable> {
        self.durable.as_ref()
    }

    /// Settles the message as `Done`. A call gets an empty reply.
    pub fn ack(mut self) {
        self.settle(|first| Up::Ack { first, count: 1 }, 0, |_| ());
    }

    /// Settles the message as `Done`, with a reply if it is a call. A reply over the size limit
    /// makes the outcome `Unknown`.
    pub fn reply(self, reply: impl AsRef<[u8]>) {
        let reply = reply.as_ref();
        self.reply_with(reply.len(), |buffer| buffer.copy_from_slice(reply));
    }

    /// [`reply`](Self::reply) with `len` bytes that `fill` writes straight into shared memory. It
    /// must write them all, since the buffer holds earlier replies, and it must not use this
    /// listener, which is locked. It is not run if nobody would get the reply.
    pub fn reply_with(mut self, len: usize, fill: impl FnOnce(&mut [u8])) {
        if !self.call {
            return self.ack();
        }
        self.settle(|index| Up::Reply { index }, len, fill);
    }

    fn settle(&mut self, record: impl FnOnce(u64) -> Up, len: usize, fill: impl FnOnce(&mut [u8])) {
        if let Some(delivery) = self.delivery
            && let Ok(state) = self.session.lock()
        {
            match (record(delivery.index), &self.durable) {
                (record, None) => {
                    let settlement = Settlement { delivery, record, reply_len: len };
                    drop(settle(&self.session, state, settlement, fill));
                }
                (record, Some(position)) => {
                    let is_dropped = matches!(record, Up::Abandon { .. });
                    let how = if is_dropped { SettleKind::Dropped } else { SettleKind::Done };
                    settle_durable(&self.session, state, position, how, len, fill);
                }
            }
            self.delivery = None;
        }
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.settle(|index| Up::Abandon { index, reason: Reason::Dropped }, 0, |_| ());
    }
}

/// A received message. It dereferences to its bytes.
///
/// If it is dropped unsettled, the sender's outcome is `Unknown`.
#[derive(Debug)]
#[must_use = "dropping a message unsettled makes its outcome Unknown"]
pub struct Incoming {
    payload: Vec<u8>,
    receipt: Receipt,
}

impl Incoming {
    pub(super) fn new(payload: Vec<u8>, receipt: Receipt) -> Self {
        Self { payload, receipt }
    }

    /// Its bytes.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Whether the sender waits for a reply.
    pub fn is_call(&self) -> bool {
        self.receipt.is_call()
    }

    /// The daemon that sent it. `None` if it was sent to `/service` on this host.
    pub fn source(&self) -> Option<SocketAddr> {
        self.receipt.source()
    }

    /// The uid of the program that sent it, if it was sent to `/service` on this host.
    pub fn user(&self) -> Option<u32> {
        self.receipt.user()
    }

    /// Its place in its stream, if it is a durable message.
    pub fn durable(&self) -> Option<&Durable> {
        self.receipt.durable()
    }

    /// Settles it as `Done`. A call gets an empty reply.
    pub fn ack(self) {
        self.receipt.ack();
    }

    /// Settles it as `Done`, with a reply if it is a call.
    pub fn reply(self, reply: impl AsRef<[u8]>) {
        self.receipt.reply(reply);
    }

    /// Its bytes, and the right to settle it.
    pub fn into_parts(self) -> (Vec<u8>, Receipt) {
        (self.payload, self.receipt)
    }
}

impl Deref for Incoming {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.payload
    }
}

impl AsRef<[u8]> for Incoming {
    fn as_ref(&self) -> &[u8] {
        &self.payload
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receipt").field("source", &self.from).field("call", &self.call).finish()
    }
}
