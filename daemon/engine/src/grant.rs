//! What a client is given when it attaches, as the thread that serves it holds it.

use std::sync::Arc;

use amo::host::CloseOnFork;
use amo_ring::{Doorbell, RingPair};

use crate::credentials::Credentials;
use crate::owners::Claim;
use crate::usage::{Account, Unit};

/// One client's place among those attached. It is given up when its last channel closes.
pub struct ClientGrant {
    pub id: u64,
    pub credentials: Credentials,
    pub service: Option<String>,
    pub(crate) account: Arc<Account>,
    /// The daemon's own attachments take none.
    pub(crate) _places: Option<[Unit; 2]>,
    pub(crate) _claim: Option<Arc<Claim>>,
}

/// The daemon's end of one channel, on its way to the thread that will serve it.
pub struct ClientChannel {
    /// Its rings.
    pub rings: RingPair,
    /// No fork may keep this open, or an embedded node's handles would not see the node end.
    pub doorbell: CloseOnFork<Doorbell>,
    /// Shared by all the channels of one attachment.
    pub grant: Arc<ClientGrant>,
}
