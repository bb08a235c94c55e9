//! The stages of a shutdown, which loses no message (rules 15 to 19).

use alloc::sync::Arc;

use crate::{InitiatorId, Params, Span};

/// How far a node has got in shutting down. The host submits no new messages, and passes each stage
/// in turn to [`Endpoint::poll_shutdown`](crate::Endpoint::poll_shutdown).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ShutdownStage {
    /// The node waits for its own messages' outcomes. It still serves its peers, and gives the busy
    /// ones a moment to say that they are shutting down too.
    Finishing,
    /// The node takes no more from peers that are not shutting down, lets its listeners settle what
    /// has arrived, and sends each peer a go-away that says what to keep for the next run.
    Draining,
    /// The node goes on draining, and gives the host back the messages that wait for an absent peer
    /// (rule 19).
    GivingBack,
    /// The node ends every message and connection that is left.
    Closing,
}

/// Tells whether an initiator id is in use on this node, in any shard. Such an initiator will not
/// outlive the shutdown, so it is served to the end.
pub type IsLocalId = Arc<dyn Fn(InitiatorId) -> bool + Send + Sync>;

impl Params {
    /// How long a node that is shutting down goes on serving busy peers, which may be about to shut
    /// down too.
    pub fn shutdown_linger(&self) -> Span {
        self.wait / 200
    }
}
