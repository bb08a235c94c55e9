//! A shard's attachments: which are polled each turn, and what happens when one ends.

use std::sync::Arc;

use amo_proto::{Endpoint, ListenerId, Settlement, Span, Time};

use super::attachment::{Attachment, Role, Serving, TURN_BYTES};
use super::listening::Listening;
use super::routes::Routes;
use super::senders::SenderTable;
use crate::counters::Counters;
use crate::doorbells::{DoorbellEvent, DoorbellSet};
use crate::node::Node;
use crate::policy::Policy;
use crate::poller::RingPoller;
use crate::report::Tally;
use amo_status::{ClientStatus, PING_SERVICE};

pub(super) struct Clients {
    pub(super) table: RingPoller<Attachment>,
    pub(super) senders: SenderTable,
    /// Each listener's attachment.
    pub(super) listeners: Vec<usize>,
    pub(super) routes: Routes,
    /// The daemon's own listener, and its deliveries that are yet to be settled.
    pub(super) ping: (ListenerId, std::ops::Range<u64>),
    /// The time of this turn.
    pub(super) now: Time,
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
            table: RingPoller::new(doorbells),
            senders: SenderTable {
                node: node.clone(),
                policy: node.policy(),
                infos: Vec::new(),
                tally: Tally::default(),
            },
            listeners: Vec::new(),
            routes: Routes::new(node.clone(), shard),
            ping: (endpoint.listen(now, PING_SERVICE), 0..0),
            now,
        }
    }

    pub(super) fn attach(&mut self, endpoint: &mut Endpoint, attachment: Attachment) {
        let pid = attachment.grant.credentials.pid;
        let index = match self.table.insert(attachment, self.now) {
            Ok(index) => index,
            Err(error) => return tracing::warn!(%error, pid, "cannot watch a client"),
        };
        let attachment = &mut self.table[index];
        if let Some(service) = &attachment.grant.service {
            let id = endpoint.listen(self.now, service);
            self.listeners.resize(self.listeners.len().max(id.0 + 1), usize::MAX);
            self.listeners[id.0] = index;
            attachment.role = Role::Listening(Listening::new(id));
        }
    }

    /// Applies new rules to those who are attached already. A listener that is cut off asks
    /// again, and so learns why.
    pub(super) fn set_policy(&mut self, endpoint: &mut Endpoint, policy: Arc<Policy>) {
        for info in self.senders.infos.iter_mut().flatten() {
            if let Some((index, _)) = info.home {
                info.is_denied =
                    !policy.may_send(&self.table[index].grant.credentials, &info.service);
            }
        }
        let is_denied = |(_, Attachment { grant, .. }): &(_, &Attachment)| {
            grant
                .service
                .as_ref()
                .is_some_and(|service| !policy.may_listen(&grant.credentials, service))
        };
        let denied: Vec<_> = self.table.iter().filter(is_denied).map(|(index, _)| index).collect();
        denied.into_iter().for_each(|index| self.detach(endpoint, index, false));
        self.senders.policy = policy;
    }

    /// Has an attachment polled, and flushed, each turn for a while.
    #[inline]
    pub(super) fn warm(&mut self, index: usize) -> &mut Attachment {
        self.table.activate(index, self.now)
    }

    /// A client's doorbell has rung.
    pub(super) fn answer(&mut self, endpoint: &mut Endpoint, event: DoorbellEvent) {
        let Some(true) = self.table.on_doorbell(event, self.now) else { return };
        let index = event.key;
        // What it published before it died stands. The limit is for one that only closed its socket.
        let mut serving =
            Serving { now: self.now, endpoint, senders: &mut self.senders, index, is_last: true };
        let attachment = &mut self.table[index];
        let turns = attachment.rings.geometry().ring_size as usize / TURN_BYTES + 2;
        let _ = (0..turns).try_for_each(|_| attachment.serve(&mut serving).map(drop));
        self.detach(endpoint, index, true);
    }

    fn detach(&mut self, endpoint: &mut Endpoint, index: usize, is_dead: bool) {
        let attachment = self.table.remove(index);
        tracing::debug!(pid = attachment.grant.credentials.pid, service = ?attachment.grant.service, "detached");
        let mut serving =
            Serving { now: self.now, endpoint, senders: &mut self.senders, index, is_last: true };
        attachment.close(&mut serving, is_dead);
    }

    #[inline]
    pub(super) fn has_input(&self) -> bool {
        self.table.polled().iter().any(|&index| self.table[index].has_input())
    }

    /// Whether every active client has said that it only waits, on this shard's processor.
    #[inline]
    pub(super) fn are_idle(&self) -> bool {
        !self.table.polled().is_empty()
            && self.table.polled().iter().all(|&index| self.table[index].rings.is_peer_idle())
    }

    /// Takes the hot clients' records. Returns whether there were any.
    #[inline]
    pub(super) fn serve(&mut self, endpoint: &mut Endpoint, counters: &mut Counters) -> bool {
        let mut any = false;
        for place in (0..self.table.polled().len()).rev() {
            let index = self.table.polled()[place];
            let mut serving = Serving {
                now: self.now,
                endpoint,
                senders: &mut self.senders,
                index,
                is_last: false,
            };
            match self.table.serve(index, self.now, |attachment| attachment.serve(&mut serving)) {
                Ok(false) => continue,
                Ok(true) => {}
                Err(problem) => {
                    counters.clients_revoked += 1;
                    let attachment = &mut self.table[index];
                    tracing::warn!(pid = attachment.grant.credentials.pid, %problem, "cut off a client that broke its rings");
                    // Whatever has been submitted will be transmitted, so it must count as taken.
                    attachment.rings.release();
                    self.detach(endpoint, index, false);
                }
            }
            any = true;
        }
        any
    }

    /// Settles the pings that the last poll delivered.
    #[inline]
    pub(super) fn answer_pings(&mut self, endpoint: &mut Endpoint) {
        let (listener, unsettled) = &mut self.ping;
        if !unsettled.is_empty() {
            let _ = endpoint.settle(self.now, *listener, unsettled.clone(), Settlement::Ack);
            unsettled.start = unsettled.end;
        }
    }

    /// Publishes what this turn wrote, and stops polling the clients that have been idle for `idle`.
    /// Returns whether one of those has just written something.
    #[inline]
    pub(super) fn flush(&mut self, idle: Span) -> bool {
        self.table.park_idle(self.now, idle, Attachment::flush)
    }

    /// Gives back the room that its tables no longer need.
    pub(super) fn shrink(&mut self) {
        self.table.shrink(|attachment| {
            if let Role::Sending(sending) = &mut attachment.role {
                sending.shrink();
            }
        });
        let infos = &mut self.senders.infos;
        while infos.pop_if(|last| last.is_none()).is_some() {}
        infos.shrink_to_fit();
    }

    pub(super) fn status(&self) -> Vec<ClientStatus> {
        let status = |(_, attachment): (_, &Attachment)| {
            let (senders, messages, unsettled) = match &attachment.role {
                Role::Sending(sending) => (sending.senders, sending.messages, 0),
                Role::Listening(listening) if listening.is_stopped => return None,
                Role::Listening(Listening { holding, .. }) => {
                    (0, holding.delivered, holding.unsettled)
                }
            };
            let grant = &attachment.grant;
            Some(ClientStatus {
                id: grant.id,
                pid: grant.credentials.pid,
                uid: grant.credentials.uid,
                service: grant.service.clone(),
                senders,
                messages,
                unsettled,
            })
        };
        self.table.iter().filter_map(status).collect()
    }
}
