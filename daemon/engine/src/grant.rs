//! What a client is given when it attaches, as the thread that serves it holds it.

use std::sync::Arc;

use amo::host::CloseOnFork;
use amo_ring::{Doorbell, RingPair};

use crate::credentials::Credentials;
use crate::owners::ServiceLease;
use crate::usage::{Account, Permit};

/// Owns one client's share of the limits, and a listener's hold on its service. The client's
/// channels share it, so both are given up when the last channel closes.
pub struct ClientGrant {
    /// A number that rises with each attachment.
    pub id: u64,
    /// Who the client is.
    pub credentials: Credentials,
    /// The service of a listener. `None` for a client that sends.
    pub service: Option<String>,
    pub(crate) account: Arc<Account>,
    /// The node's and the user's permits for a client. The daemon's own attachments need none.
    pub(crate) _permits: Option<[Permit; 2]>,
    pub(crate) _lease: Option<Arc<ServiceLease>>,
}

/// The daemon's end of one channel, on its way to the thread that will serve it.
pub struct ClientChannel {
    /// The daemon's side of the channel's rings.
    pub rings: RingPair,
    /// The daemon's end of the doorbell. No fork may keep it open, or an embedded node's clients
    /// would not see the node end.
    pub doorbell: CloseOnFork<Doorbell>,
    /// Shared by all the channels of one attachment.
    pub grant: Arc<ClientGrant>,
}
