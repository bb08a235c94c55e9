//! What a shutdown asks of a shard's clients.

use amo_proto::Endpoint;

use super::Clients;
use crate::shard::attachment::Attachment;
use crate::shard::sending::SendingSession;

impl Clients {
    /// Asks each listener to take no more, so that what is left in its ring is not in doubt.
    #[cold]
    pub(in crate::shard) fn stop_listeners(&mut self) {
        for index in self.indexes_where(|grant| grant.service.is_some()) {
            self.activate(index).request_stop();
        }
    }

    /// The process of each listener that has a message to settle.
    pub(in crate::shard) fn unsettled_pids(&self, endpoint: &Endpoint) -> Vec<i32> {
        let unsettled_pid = |(_, attachment): (_, &Attachment)| {
            let id = attachment.listener_id()?;
            endpoint.has_unsettled_deliveries(id).then_some(attachment.grant().credentials.pid)
        };
        self.attachments.iter().filter_map(unsettled_pid).collect()
    }

    /// Stops reading the rings of sending clients, but for the processes in the sorted
    /// `exempt_pids`. What a paused client writes stays in its ring, and its library gives that to
    /// the next daemon.
    pub(in crate::shard) fn pause_senders(&mut self, exempt_pids: &[i32]) {
        let decide = |(index, attachment): (usize, &Attachment)| {
            let (sending, pid) = (attachment.sending()?, attachment.grant().credentials.pid);
            let is_exempt = exempt_pids.binary_search(&pid).is_ok();
            Some((index, !is_exempt || self.sends_to_own_process(sending, pid)))
        };
        for (index, is_paused) in self.attachments.iter().filter_map(decide).collect::<Vec<_>>() {
            if let Some(sending) = self.attachments[index].sending_mut()
                && sending.set_paused(is_paused) != is_paused
            {
                self.activate(index);
            }
        }
    }

    /// Whether a client sends to a listener of its own process, which would never run out of work.
    fn sends_to_own_process(&self, sending: &SendingSession, pid: i32) -> bool {
        let is_own_service = |service: &str| {
            let mut grants = self.attachments.iter().map(|(_, attachment)| attachment.grant());
            grants.any(|grant| {
                grant.credentials.pid == pid && grant.service.as_deref() == Some(service)
            })
        };
        sending
            .senders()
            .filter_map(|sender| self.senders.local_service(sender))
            .any(is_own_service)
    }
}
