//! A planned stop, which costs no message (rules 15 to 19).

use alloc::sync::Arc;

use crate::{Endpoint, InitiatorId, ListenerId, Params, SenderId, Span, Time};

/// How far a node has got in stopping. Its host gives it no new messages, and takes it through
/// these in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ShutdownStage {
    /// Its senders' messages get their outcomes. It still serves its peers, and gives those that
    /// are busy a moment to say that they are stopping too.
    Finishing,
    /// It takes no more from peers that are not stopping, lets its listeners settle what it has,
    /// and tells each peer what to keep for the next run.
    Draining,
    /// It also gives the host back the messages that wait for an absent peer (rule 19).
    GivingBack,
    /// It ends whatever is left.
    Closing,
}

/// Tells whether an initiator id is in use on this very node. Such an initiator would not outlive
/// the stop, so it is served to the end.
pub type IsLocalId = Arc<dyn Fn(InitiatorId) -> bool + Send + Sync>;

impl Endpoint {
    /// Does what is due in `stage`, and returns whether that is complete. The host calls it every
    /// millisecond or so, and may go on to the next stage at any time. It looks at every
    /// connection.
    pub fn poll_shutdown(&mut self, now: Time, stage: ShutdownStage, own: &IsLocalId) -> bool {
        let (mut cx, links, sides) = self.parts(now);
        if stage == ShutdownStage::GivingBack {
            sides.initiator.start_giving_back(&mut cx, links);
        }
        let mut is_complete = sides.initiator.is_drained(&cx, links);
        links.announce_finishing(&cx, &sides.initiator.unsettled_links());
        if stage == ShutdownStage::Finishing {
            is_complete &= !sides.responder.lingers(&cx, own);
        } else {
            is_complete &= links.send_go_away(&mut cx);
            is_complete &= sides.responder.dismiss(&cx, links, stage, own);
        }
        if stage == ShutdownStage::Closing {
            sides.initiator.hang_up();
            links.send_go_away_to_responders();
            is_complete &= sides.initiator.has_hung_up() && !links.is_ready();
        }
        is_complete
    }

    /// Says whether [`ShutdownStage::GivingBack`] may give a sender's messages back to the host. Until then
    /// it may not, and a shutdown waits for the sender's peer.
    pub fn set_returnable(&mut self, sender: SenderId, is_returnable: bool) {
        self.sides.initiator.set_returnable(sender, is_returnable);
    }

    /// Whether a listener has been handed a message that it has yet to settle.
    pub fn has_unsettled_deliveries(&self, listener: ListenerId) -> bool {
        self.sides.responder.is_awaited(listener)
    }
}

impl Params {
    /// How long a node that is stopping goes on serving busy peers, which may be about to stop too.
    pub fn shutdown_linger(&self) -> Span {
        self.wait / 200
    }
}
