//! One channel to one client, from the daemon's side.

use std::sync::Arc;

use amo::host::CloseOnFork;
use amo_proto::{Endpoint, Time};
use amo_ring::{Corrupt, Doorbell, RingPair};

use super::listening::Listening;
use super::senders::SenderTable;
use super::sending::Sending;
use crate::grant::{ClientChannel, ClientGrant};
use crate::poller::Pollable;

/// How much of one client's ring a turn takes, so that others get theirs.
pub(super) const TURN_BYTES: usize = 256 << 10;

pub(super) enum Role {
    Sending(Sending),
    Listening(Listening),
}

pub(super) struct Attachment {
    pub(super) rings: RingPair,
    pub(super) doorbell: CloseOnFork<Doorbell>,
    pub(super) grant: Arc<ClientGrant>,
    pub(super) role: Role,
}

/// What serving a client works on.
pub(super) struct Serving<'a> {
    pub(super) now: Time,
    pub(super) endpoint: &'a mut Endpoint,
    pub(super) senders: &'a mut SenderTable,
    /// The client's index.
    pub(super) index: usize,
    /// The client is dead, so nothing waits for it.
    pub(super) is_last: bool,
}

impl Attachment {
    /// Its shard makes it a listener if its pass names a service.
    pub(super) fn new(ClientChannel { rings, doorbell, grant }: ClientChannel) -> Self {
        Self { rings, doorbell, grant, role: Role::Sending(Sending::default()) }
    }

    /// Whether [`Attachment::serve`] would get anywhere.
    #[inline]
    pub(super) fn has_input(&self) -> bool {
        match &self.role {
            Role::Sending(sending) if sending.is_blocked() => self.rings.has_notification(),
            Role::Listening(listening) if listening.is_stalled => self.rings.has_notification(),
            _ => self.rings.has_input(),
        }
    }

    /// Publishes what has been written to the client.
    #[inline]
    pub(super) fn flush(&mut self) {
        if self.rings.flush() {
            // A hang-up is reported by the doorbell set.
            let _ = self.doorbell.ring();
        }
    }

    /// It has been handed `count` messages.
    #[inline]
    pub(super) fn hold(&mut self, now: Time, count: u64) {
        if let (Role::Listening(listening), 1..) = (&mut self.role, count) {
            listening.holding.add(now, count);
        }
    }

    /// Takes a turn's worth of records. Returns whether there were any.
    #[inline]
    pub(super) fn serve(&mut self, serving: &mut Serving<'_>) -> Result<bool, Corrupt> {
        match &mut self.role {
            Role::Sending(sending) => sending.serve(&mut self.rings, &self.grant, serving),
            Role::Listening(listening) => listening.serve(&mut self.rings, serving),
        }
    }

    /// Ends its senders or its listener. Only a dead client's cursor is final.
    pub(super) fn close(self, serving: &mut Serving<'_>, is_dead: bool) {
        match self.role {
            Role::Sending(sending) => sending.close_all(&self.rings, serving),
            Role::Listening(listening) => {
                let taken = if is_dead { self.rings.peer_taken() } else { u64::MAX };
                serving.endpoint.close_listener(listening.id, taken);
            }
        }
    }
}

impl Pollable for Attachment {
    #[inline]
    fn rings(&self) -> &RingPair {
        &self.rings
    }

    fn doorbell(&self) -> &Doorbell {
        &self.doorbell
    }

    #[inline]
    fn request_wake(&self) -> bool {
        self.rings.request_wake();
        self.has_input()
    }

    #[inline]
    fn is_stalled(&self) -> bool {
        matches!(&self.role, Role::Listening(listening) if listening.is_stalled)
    }
}
