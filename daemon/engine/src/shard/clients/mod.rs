//! A shard's clients: attaching them, reading their rings, and detaching them.
//!
//! This file takes records from the rings to the endpoint. [`apps`] takes the endpoint's deliveries
//! and outcomes the other way.

mod apps;
mod shutdown;

use std::ops::Range;
use std::sync::Arc;

use amo_proto::{Endpoint, ListenerId, Settlement, Span, Time};
use amo_status::{ClientStatus, PING_SERVICE};

use super::attachment::Attachment;
use super::context::ServeContext;
use super::routes::Routes;
use super::senders::SenderTable;
use crate::counters::Counters;
use crate::doorbells::{DoorbellEvent, DoorbellSet};
use crate::grant::{ClientChannel, ClientGrant};
use crate::node::Node;
use crate::policy::Policy;
use crate::poller::{Pollable, RingPoller};
use crate::report::OutcomeStats;

/// Owns a shard's attachments, its senders and their routes. The [`Shard`](super::Shard) calls it
/// in each turn, and the endpoint calls it back as its [`Apps`](amo_proto::Apps).
pub(super) struct Clients {
    node: Arc<Node>,
    attachments: RingPoller<Attachment>,
    senders: SenderTable,
    /// The index of each listener's attachment, by [`ListenerId`].
    listeners: Vec<usize>,
    routes: Routes,
    /// The daemon's own listener on [`PING_SERVICE`], which has no attachment.
    ping_listener: ListenerId,
    /// The indexes of the pings that have been delivered and not yet acknowledged.
    unsettled_pings: Range<u64>,
    /// The time of this turn.
    now: Time,
}

impl Clients {
    pub(super) fn new(
        node: &Arc<Node>,
        shard: usize,
        doorbells: DoorbellSet,
        endpoint: &mut Endpoint,
        now: Time,
    ) -> Self {
        Self {
            node: node.clone(),
            attachments: RingPoller::new(doorbells),
            senders: SenderTable::new(node.clone()),
            listeners: Vec::new(),
            routes: Routes::new(node.clone(), shard),
            ping_listener: endpoint.listen(now, PING_SERVICE),
            unsettled_pings: 0..0,
            now,
        }
    }

    /// The time of the current turn, or of the last one.
    #[inline]
    pub(super) fn now(&self) -> Time {
        self.now
    }

    #[inline]
    pub(super) fn start_turn(&mut self, now: Time) {
        self.now = now;
    }

    pub(super) fn doorbells(&self) -> &DoorbellSet {
        self.attachments.doorbells()
    }

    #[inline]
    pub(super) fn routes_mut(&mut self) -> &mut Routes {
        &mut self.routes
    }

    pub(super) fn attach(&mut self, endpoint: &mut Endpoint, channel: ClientChannel) {
        let pid = channel.grant.credentials.pid;
        let index = match self.attachments.insert(Attachment::new(channel), self.now) {
            Ok(index) => index,
            Err(error) => return tracing::warn!(%error, pid, "cannot watch a client"),
        };
        let attachment = &mut self.attachments[index];
        if let Some(service) = &attachment.grant().service {
            let id = endpoint.listen(self.now, service);
            self.listeners.resize(self.listeners.len().max(id.0 + 1), usize::MAX);
            self.listeners[id.0] = index;
            attachment.start_listening(id);
        }
    }

    /// Applies new rules to the clients that are attached already. A listener that is cut off tries
    /// to attach again, and so learns why.
    pub(super) fn set_policy(&mut self, endpoint: &mut Endpoint, policy: Arc<Policy>) {
        self.senders
            .set_policy(policy.clone(), |index| &self.attachments[index].grant().credentials);
        let denied = self.indexes_where(|ClientGrant { service, credentials, .. }| {
            service.as_ref().is_some_and(|service| !policy.may_listen(credentials, service))
        });
        denied.into_iter().for_each(|index| self.detach(endpoint, index, false));
    }

    fn indexes_where(&self, matches: impl Fn(&ClientGrant) -> bool) -> Vec<usize> {
        let matching =
            self.attachments.iter().filter(|(_, attachment)| matches(attachment.grant()));
        matching.map(|(index, _)| index).collect()
    }

    /// Has an attachment polled and flushed in each turn for a while.
    #[inline]
    fn activate(&mut self, index: usize) -> &mut Attachment {
        self.attachments.activate(index, self.now)
    }

    /// Starts to poll a client that has rung, or detaches one that has hung up.
    pub(super) fn on_doorbell(&mut self, endpoint: &mut Endpoint, event: DoorbellEvent) {
        let has_hung_up = self.attachments.on_doorbell(event, self.now) == Some(true);
        if has_hung_up {
            let (now, senders, index) = (self.now, &mut self.senders, event.key);
            let mut cx = ServeContext { now, endpoint, senders, index, is_closing: true };
            self.attachments[index].serve_remaining(&mut cx);
            self.detach(endpoint, index, true);
        }
    }

    fn detach(&mut self, endpoint: &mut Endpoint, index: usize, is_dead: bool) {
        let attachment = self.attachments.remove(index);
        let ClientGrant { credentials, service, .. } = attachment.grant();
        tracing::debug!(pid = credentials.pid, ?service, "detached");
        let (now, senders) = (self.now, &mut self.senders);
        attachment
            .close(&mut ServeContext { now, endpoint, senders, index, is_closing: true }, is_dead);
    }

    /// Whether a polled client has something for [`serve`](Self::serve).
    #[inline]
    pub(super) fn has_input(&self) -> bool {
        self.attachments.polled().iter().any(|&index| self.attachments[index].has_input())
    }

    pub(super) fn any_polled(&self) -> bool {
        !self.attachments.polled().is_empty()
    }

    /// Whether some clients are polled, and each has said that it only waits for the shard, on the
    /// shard's own processor.
    #[inline]
    pub(super) fn are_idle(&self) -> bool {
        let is_idle = |&index: &usize| self.attachments[index].rings().is_peer_idle();
        self.any_polled() && self.attachments.polled().iter().all(is_idle)
    }

    /// Reads the polled clients' records into the endpoint. Returns whether there were any.
    #[inline]
    pub(super) fn serve(&mut self, endpoint: &mut Endpoint, counters: &mut Counters) -> bool {
        let mut any = false;
        // This goes backwards, so that detaching a client moves none that is still to be served.
        for position in (0..self.attachments.polled().len()).rev() {
            let (now, index) = (self.now, self.attachments.polled()[position]);
            let senders = &mut self.senders;
            let mut cx = ServeContext { now, endpoint, senders, index, is_closing: false };
            match self.attachments.serve(index, now, |attachment| attachment.serve(&mut cx)) {
                Ok(false) => continue,
                Ok(true) => {}
                Err(problem) => {
                    counters.clients_revoked += 1;
                    let attachment = &mut self.attachments[index];
                    let pid = attachment.grant().credentials.pid;
                    tracing::warn!(pid, %problem, "cut off a client that broke its rings");
                    // Whatever has been submitted will be transmitted, so it must count as taken.
                    attachment.release();
                    self.detach(endpoint, index, false);
                }
            }
            any = true;
        }
        any
    }

    /// Acknowledges the pings that the endpoint's last poll delivered.
    #[inline]
    pub(super) fn acknowledge_pings(&mut self, endpoint: &mut Endpoint) {
        let pings = &mut self.unsettled_pings;
        if !pings.is_empty() {
            let _ = endpoint.settle(self.now, self.ping_listener, pings.clone(), Settlement::Ack);
            pings.start = pings.end;
        }
    }

    /// Publishes what this turn wrote, and parks the clients that have been idle for `idle`.
    /// Returns whether one of those has just written something, and so could not be parked.
    #[inline]
    pub(super) fn flush(&mut self, idle: Span) -> bool {
        self.attachments.park_idle(self.now, idle, Attachment::flush)
    }

    pub(super) fn len(&self) -> usize {
        self.attachments.len()
    }

    /// Frees the room that the tables no longer need.
    pub(super) fn shrink(&mut self) {
        self.attachments.shrink(|attachment| {
            if let Some(sending) = attachment.sending_mut() {
                sending.shrink();
            }
        });
        self.senders.shrink();
    }

    pub(super) fn status(&self) -> Vec<ClientStatus> {
        self.attachments.iter().filter_map(|(_, attachment)| attachment.status()).collect()
    }

    pub(super) fn outcome_stats(&self) -> &OutcomeStats {
        self.senders.stats()
    }
}
