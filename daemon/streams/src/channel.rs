//! The thread's channels to writers and listeners, and which of them it polls.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use amo_proto::durable::{Offer, Ports, StreamId};
use amo_proto::{Full, Span, Time};
use amo_ring::durable::ToListener;
use amo_ring::{Corrupt, Doorbell, Frame, RingPair};

use crate::carriage::Carriage;
use crate::listening::Listening;
use crate::writing::Writing;
use amo::host::CloseOnFork;
use amo_engine::grant::{ClientChannel, ClientGrant};

/// Counts what one turn reads of a channel. None of it has been released, so it all fits the ring.
pub(super) struct Allowance {
    ring: usize,
    left: usize,
}

impl Allowance {
    pub(super) fn of(rings: &RingPair) -> Self {
        let ring = rings.geometry().ring_size as usize;
        Self { ring, left: 2 * ring }
    }

    /// The record that passes the ring's end may be of any size.
    #[inline]
    pub(super) fn spend<R>(&mut self, frame: &Frame<R>) -> Result<(), Corrupt> {
        let left = self.left.checked_sub(frame.size().min(self.ring));
        self.left = left.ok_or(Corrupt("it wrote over records that were not released"))?;
        Ok(())
    }
}

pub(super) enum Role {
    Writing(Writing),
    Listening(Listening),
}

pub(crate) struct Channel {
    pub(super) rings: RingPair,
    pub(super) doorbell: CloseOnFork<Doorbell>,
    pub(super) grant: Arc<ClientGrant>,
    pub(super) role: Role,
    /// When it last had anything to do.
    pub(super) active: Time,
    /// Whether it has consumed records that it has not released.
    pub(super) has_read: bool,
    /// Its client has closed it, and touches it no more.
    pub(super) is_closed: bool,
}

impl Channel {
    /// It is a listener's if its pass names a service.
    pub(crate) fn new(ClientChannel { rings, doorbell, grant }: ClientChannel) -> Self {
        let role = match grant.service {
            Some(_) => Role::Listening(Listening::default()),
            None => Role::Writing(Writing::default()),
        };
        Self { rings, doorbell, grant, role, active: Time(0), has_read: false, is_closed: false }
    }

    pub(super) fn flush(&mut self) {
        if self.rings.flush() {
            // A hang-up is seen through the bells.
            let _ = self.doorbell.ring();
        }
    }

    /// Asks for the doorbell. Returns whether there is news already.
    fn arm(&mut self) -> bool {
        self.rings.request_wake();
        let has_taken = match &self.role {
            Role::Listening(listening) => {
                // A listener that takes a message makes room, and so has to ring.
                self.rings.request_room();
                listening.has_taken(&self.rings)
            }
            Role::Writing(_) => false,
        };
        has_taken || self.rings.has_input()
    }
}

#[derive(Default)]
pub(super) struct Channels {
    /// By the id of their passes, and so from the oldest.
    pub(super) table: BTreeMap<u64, Channel>,
    /// Those that are served each turn. The others must ring.
    pub(super) hot: BTreeSet<u64>,
    /// The channel of each stream's writer.
    pub(super) writers: BTreeMap<StreamId, u64>,
}

impl Channels {
    pub(super) fn warm(&mut self, key: u64, now: Time) -> Option<&mut Channel> {
        let channel = self.table.get_mut(&key)?;
        if std::mem::replace(&mut channel.active, now) != now && self.hot.insert(key) {
            channel.rings.cancel_wake_request();
        }
        Some(channel)
    }

    pub(super) fn warm_all(&mut self) {
        self.hot.extend(self.table.keys());
    }

    /// Stops polling those that have been idle for `idle`, or all if they cannot be served.
    pub(super) fn cool(&mut self, now: Time, idle: Option<Span>) {
        self.hot.retain(|key| {
            let Some(channel) = self.table.get_mut(key) else { return false };
            let is_hot = idle.is_some_and(|idle| now - channel.active < idle || channel.arm());
            if !is_hot {
                channel.active = Time(0);
            }
            is_hot
        });
    }
}

/// Where the protocol's output goes.
pub(super) struct Outputs<'a> {
    pub(super) now: Time,
    pub(super) channels: &'a mut Channels,
    /// `None` once the node is stopping.
    pub(super) carriage: Option<&'a mut Carriage>,
    pub(super) redelivered: &'a mut u64,
}

impl Ports for Outputs<'_> {
    fn call(&mut self, stream: StreamId, address: &str, request: &[u8]) -> Result<(), Full> {
        self.carriage.as_mut().ok_or(Full)?.call(stream, address, request)
    }

    fn hang_up(&mut self, stream: StreamId) {
        self.carriage.iter_mut().for_each(|carriage| carriage.hang_up(stream));
    }

    fn answer(&mut self, ticket: usize, answer: &[u8]) {
        self.carriage.iter_mut().for_each(|carriage| carriage.answer(ticket, answer));
    }

    #[inline]
    fn offer(&mut self, listener: u64, offer: Offer<'_>) -> Result<(), Full> {
        let Some(Channel { rings, role: Role::Listening(listening), .. }) =
            self.channels.warm(listener, self.now)
        else {
            return Err(Full);
        };
        listening.offer(rings, offer).map_err(|_| Full)?;
        *self.redelivered += u64::from(offer.again);
        Ok(())
    }

    fn withdraw(&mut self, listener: u64, stream: StreamId) {
        // One that has no room now is told again at its next greeting.
        if let Some(channel) = self.channels.warm(listener, self.now) {
            let _ = channel.rings.write(ToListener::Forget { stream }, &[]);
        }
    }

    fn progress(&mut self, stream: StreamId) {
        if let Some(&key) = self.channels.writers.get(&stream) {
            self.channels.warm(key, self.now);
        }
    }
}
