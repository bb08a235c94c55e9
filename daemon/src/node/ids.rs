//! The client ids in use on this node, so that no two senders ever have one (rule 1).

use std::collections::HashSet;

use amo_proto::ClientId;
use parking_lot::Mutex;

use super::random;

/// It is locked when a sender gets an id that is not in its shard's pool, never for a message.
#[derive(Default)]
pub(crate) struct Ids(Mutex<HashSet<ClientId>>);

impl Ids {
    pub(crate) fn mint(&self, lane: u8) -> ClientId {
        loop {
            let client = ClientId::in_lane(random(), lane);
            if self.adopt(client) {
                return client;
            }
        }
    }

    /// Returns whether nobody had it.
    pub(crate) fn adopt(&self, client: ClientId) -> bool {
        self.0.lock().insert(client)
    }

    pub(crate) fn retire(&self, client: ClientId) {
        let mut ids = self.0.lock();
        ids.remove(&client);
        if ids.len() * 8 < ids.capacity() && ids.capacity() > 1024 {
            ids.shrink_to_fit();
        }
    }
}
