//! A shutdown's work on every link: sending go-away frames, and answering a peer's (rule 16).

use alloc::collections::BTreeSet;

use super::go_away::GoAwayProgress;
use super::{LinkIndex, Links};
use crate::Time;
use crate::context::Cx;

impl Links {
    /// Sends a go-away to each initiator that has not acknowledged one. Returns whether there is
    /// none left that is worth waiting for.
    pub(crate) fn send_go_away(&mut self, cx: &mut Cx<'_>) -> bool {
        let token = *self.go_away_token.get_or_insert(cx.now.0);
        let mut is_done = true;
        for (index, link) in &mut self.links {
            let progress = link.poll_go_away(cx, token);
            is_done &= progress == GoAwayProgress::Done;
            if progress == GoAwayProgress::Send {
                self.ready.push(index);
            }
        }
        is_done
    }

    /// Asks the responders of the `unsettled` links to go on serving this node while it shuts down,
    /// and tells those that were asked before when there is no more need (rule 18).
    pub(crate) fn announce_finishing(&mut self, cx: &Cx<'_>, unsettled: &BTreeSet<usize>) {
        for (index, link) in &mut self.links {
            if link.poll_finishing(cx, unsettled.contains(&index)) {
                self.ready.push(index);
            }
        }
    }

    /// Whether the initiator of an incoming link is shutting down, and has messages to finish.
    pub(crate) fn is_finishing(&self, now: Time, index: LinkIndex) -> bool {
        self[index].is_initiator_finishing(now)
    }

    pub(crate) fn has_finishing_initiator(&self, now: Time) -> bool {
        self.links.iter().any(|(_, link)| link.is_initiator_finishing(now))
    }

    /// Answers a request with a go-away, so that its initiator keeps waiting for the next run.
    pub(crate) fn defer_request(&mut self, index: LinkIndex) {
        self.links[index.0].queue_go_away(self.go_away_token);
        self.wake(index);
    }

    /// Tells every responder, once, that it need not wait for this run when it shuts down itself.
    pub(crate) fn send_go_away_to_responders(&mut self) {
        for (index, link) in &mut self.links {
            if link.send_go_away_to_responder(self.go_away_token) {
                self.ready.push(index);
            }
        }
    }

    /// Takes a link whose responder has sent a go-away that is not yet acknowledged.
    #[inline]
    pub(crate) fn next_go_away(&mut self) -> Option<LinkIndex> {
        self.go_aways.pop().map(LinkIndex)
    }

    /// Tells a link's responder that no first flight is on its way, and that none will follow.
    pub(crate) fn acknowledge_go_away(&mut self, index: LinkIndex) {
        self[index].acknowledge_go_away();
        self.wake(index);
    }
}
