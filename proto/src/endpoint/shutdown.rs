//! Taking an endpoint through the stages of a shutdown.

use super::Endpoint;
use crate::{IsLocalId, ListenerId, SenderId, ShutdownStage, Time};

impl Endpoint {
    /// Does what is due in `stage`, and returns whether the stage is complete. The host calls this
    /// about once a millisecond, and may go on to the next stage at any time. Each call looks at
    /// every connection.
    pub fn poll_shutdown(&mut self, now: Time, stage: ShutdownStage, is_local: &IsLocalId) -> bool {
        let (mut cx, links, sides) = self.parts(now);
        if stage == ShutdownStage::GivingBack {
            sides.initiator.start_giving_back(&mut cx, links);
        }
        let mut is_complete = sides.initiator.is_drained(&cx, links);
        links.announce_finishing(&cx, &sides.initiator.unsettled_links());
        if stage == ShutdownStage::Finishing {
            is_complete &= !sides.responder.should_linger(&cx, is_local);
        } else {
            is_complete &= links.send_go_away(&mut cx);
            is_complete &= sides.responder.drain(&cx, links, stage, is_local);
        }
        if stage == ShutdownStage::Closing {
            sides.initiator.abort();
            links.send_go_away_to_responders();
            is_complete &= sides.initiator.is_aborted() && !links.is_ready();
        }
        is_complete
    }

    /// Sets whether [`ShutdownStage::GivingBack`] may give a sender's messages back to the host. By
    /// default it may not, and a shutdown waits for the sender's peer.
    pub fn set_returnable(&mut self, sender: SenderId, is_returnable: bool) {
        self.sides.initiator.set_returnable(sender, is_returnable);
    }

    /// Whether a listener has been handed a message that it has yet to settle.
    pub fn has_unsettled_deliveries(&self, listener: ListenerId) -> bool {
        self.sides.responder.has_unsettled_deliveries(listener)
    }
}
