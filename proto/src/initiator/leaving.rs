//! The initiator's side of a planned stop: its own node's (rule 17), or its responder's (rule 16).

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::Initiator;
use super::connection::{Assurance, Phase};
use crate::SenderId;
use crate::context::Cx;
use crate::link::{LinkIndex, Links};

impl Initiator {
    /// Whether the host has every message's outcome, apart from the messages that can be given
    /// back.
    pub(crate) fn is_drained(&self, cx: &Cx<'_>, links: &Links) -> bool {
        self.senders.iter().all(|(_, it)| it.outbox.is_settled() || it.can_give_back(cx, links))
    }

    pub(crate) fn set_returnable(&mut self, sender: SenderId, is_returnable: bool) {
        self.senders[sender.0].is_returnable = is_returnable;
    }

    /// Rule 19: ends the requests to absent peers for good, so that their messages can go back.
    pub(crate) fn start_giving_back(&mut self, cx: &mut Cx<'_>, links: &mut Links) {
        let stranded = self.senders.iter().filter(|(_, it)| it.can_give_back(cx, links));
        for index in stranded.map(|(index, _)| index).collect::<Vec<_>>() {
            self.redial(cx, links, SenderId(index));
            self.senders[index].is_giving_back = true;
        }
    }

    /// The links on which a message is yet to be received or settled.
    pub(crate) fn unsettled_links(&self) -> BTreeSet<usize> {
        let busy = self.senders.iter().filter(|(_, sender)| sender.outbox.is_busy());
        busy.filter_map(|(_, sender)| Some(sender.connection.as_ref()?.link.0)).collect()
    }

    /// Whether [`Initiator::hang_up`] has ended every connection, and each has had its DR.
    pub(crate) fn has_hung_up(&self) -> bool {
        !self.is_dirty() && !self.pool.has_unsent_disconnects()
    }

    /// From now on, every message and connection ends at once.
    pub(crate) fn hang_up(&mut self) {
        if !core::mem::replace(&mut self.is_closing, true) {
            self.senders.iter().for_each(|(index, _)| self.dirty.push(index));
        }
    }

    /// The responder of `link` is stopping. No id stays warm, so nothing is sent into the gap
    /// before its next run. Returns whether it has answered every first flight.
    #[cold]
    pub(super) fn cool(&mut self, links: &Links, link: LinkIndex) -> bool {
        self.pool.cool(link);
        let mut is_answered = true;
        for (index, sender) in &mut self.senders {
            if let Some(lease) = &mut sender.lease {
                lease.warm.take_if(|(address, _)| *address == links[link].remote());
            }
            let Some(connection) = sender.connection.as_mut().filter(|it| it.link == link) else {
                continue;
            };
            (connection.warms, connection.is_frozen) = (false, connection.node.is_some());
            let has_sent = connection.duplex.transmitted() > 0;
            match connection.phase {
                Phase::Opening if connection.node.is_none() => {}
                Phase::Opening | Phase::Handshaking(_) if !has_sent => {
                    connection.phase =
                        Phase::Ended { refusal: None, assurance: Assurance::default() };
                }
                Phase::Opening => is_answered = false,
                Phase::Handshaking(_) | Phase::Open(_) | Phase::Ended { .. } => {}
            }
            self.dirty.push(index);
        }
        is_answered
    }
}
