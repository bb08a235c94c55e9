//! A shard's part in a planned stop.

use amo_proto::ShutdownStage;

use super::Shard;
use super::attachment::{Attachment, Role};
use super::clients::Clients;
use super::routes::Target;
use super::sending::Sending;
use crate::mailbox::{Order, Progress};

impl Shard {
    /// Asks each listener to take no more, so that what is left in its ring is not in doubt.
    #[cold]
    pub(super) fn recall(&mut self) {
        let listeners = self.clients.table.iter().filter(|(_, it)| it.grant.service.is_some());
        for index in listeners.map(|(index, _)| index).collect::<Vec<_>>() {
            self.clients.warm(index).rings.stop();
        }
    }

    #[cold]
    pub(super) fn leave(&mut self, Order { stage, own, helped, reply }: Order) {
        self.clients.hold_all_but(&helped);
        let is_complete = self.endpoint.poll_shutdown(self.clients.now, stage, &own)
            && (stage < ShutdownStage::Closing || !self.network.has_sends());
        let awaited = self.clients.table.iter().filter_map(|(_, it)| match &it.role {
            Role::Listening(listening) => self
                .endpoint
                .has_unsettled_deliveries(listening.id)
                .then_some(it.grant.credentials.pid),
            Role::Sending(_) => None,
        });
        let _ = reply.try_send(Progress { is_complete, awaited: awaited.collect() });
    }
}

impl Clients {
    /// What a held client writes stays in its ring, and its library gives that to the next daemon.
    fn hold_all_but(&mut self, helped: &[i32]) {
        let is_held = |(index, Attachment { role, grant, .. }): (usize, &Attachment)| {
            let Role::Sending(sending) = role else { return None };
            let pid = grant.credentials.pid;
            Some((index, helped.binary_search(&pid).is_err() || self.feeds_itself(sending, pid)))
        };
        for (index, is_held) in self.table.iter().filter_map(is_held).collect::<Vec<_>>() {
            if let Role::Sending(sending) = &mut self.table[index].role
                && std::mem::replace(&mut sending.is_held, is_held) != is_held
            {
                self.warm(index);
            }
        }
    }

    /// Whether a client sends to a listener of its own process, which would never run out of work.
    fn feeds_itself(&self, sending: &Sending, pid: i32) -> bool {
        let listens = |service: &str| {
            let mut own = self.table.iter().filter(|(_, it)| it.grant.credentials.pid == pid);
            own.any(|(_, it)| it.grant.service.as_deref() == Some(service))
        };
        sending.open().filter_map(|sender| self.senders.infos[sender.0].as_ref()).any(|info| {
            let is_here = match &info.target {
                Target::Local => true,
                Target::Address(address) => self.senders.node.addresses.contains(address),
                Target::Named(..) => false,
            };
            is_here && listens(&info.service)
        })
    }
}
