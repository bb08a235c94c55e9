//! The initiator's part in a shutdown: its own node's (rules 17 and 19), or a responder's (rule
//! 16).

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::Initiator;
use super::connection::Connection;
use crate::SenderId;
use crate::context::Cx;
use crate::link::{LinkIndex, Links};

impl Initiator {
    /// Whether the host has every message's outcome, apart from the messages that can be given
    /// back.
    pub(crate) fn is_drained(&self, cx: &Cx<'_>, links: &Links) -> bool {
        self.senders.iter().all(|(_, it)| it.outbox().is_settled() || it.can_give_back(cx, links))
    }

    pub(crate) fn set_returnable(&mut self, sender: SenderId, is_returnable: bool) {
        self.senders[sender.0].set_returnable(is_returnable);
    }

    /// Rule 19: ends the requests to absent peers for good, so that their messages can go back.
    pub(crate) fn start_giving_back(&mut self, cx: &mut Cx<'_>, links: &mut Links) {
        let stranded = self.senders.iter().filter(|(_, it)| it.can_give_back(cx, links));
        for index in stranded.map(|(index, _)| index).collect::<Vec<_>>() {
            self.redial(cx, links, SenderId(index));
            self.senders[index].start_giving_back();
        }
    }

    /// The links on which a message is yet to be received or settled.
    pub(crate) fn unsettled_links(&self) -> BTreeSet<usize> {
        let busy = self.senders.iter().filter(|(_, sender)| sender.outbox().is_busy());
        busy.filter_map(|(_, sender)| Some(sender.connection()?.link().0)).collect()
    }

    /// Whether [`Initiator::abort`] has ended every connection, and every DR has been sent.
    pub(crate) fn is_aborted(&self) -> bool {
        !self.is_dirty() && !self.pool.has_unsent_disconnects()
    }

    /// Makes every message and connection end at once, from now on.
    pub(crate) fn abort(&mut self) {
        if !core::mem::replace(&mut self.is_closing, true) {
            self.senders.iter().for_each(|(index, _)| self.dirty.push(index));
        }
    }

    /// Handles a go-away from the responder of `link`. No id stays warm, so that no data is sent
    /// into the gap before the responder's next run. Returns whether every first flight has been
    /// answered.
    #[cold]
    pub(super) fn on_go_away(&mut self, links: &Links, link: LinkIndex) -> bool {
        self.pool.make_cold(link);
        let mut is_answered = true;
        for (index, sender) in &mut self.senders {
            if sender.on_go_away(link, links[link].remote()) {
                is_answered &=
                    !sender.connection().is_some_and(Connection::has_unanswered_first_flight);
                self.dirty.push(index);
            }
        }
        is_answered
    }
}
