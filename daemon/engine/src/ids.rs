//! The client ids in use on this node, so that no two senders ever have one (rule 1).

use std::collections::HashSet;

use amo_proto::ClientId;
use parking_lot::Mutex;

use crate::random::random;

/// It is locked when a sender gets an id that is not in its shard's pool, never for a message.
#[derive(Default)]
pub(crate) struct Ids(Mutex<HashSet<ClientId>>);

impl Ids {
    /// Whose id it is. That is in the id itself, so it holds across a restart with nothing stored.
    pub(crate) fn user(client: ClientId) -> u32 {
        (client.0 >> 8) as u32
    }

    pub(crate) fn mint(&self, lane: u8, user: u32) -> ClientId {
        loop {
            let client = ClientId::in_lane(random() << 32 | u128::from(user), lane);
            if self.adopt(client, user) {
                return client;
            }
        }
    }

    /// Returns whether it is this user's, and nobody had it.
    pub(crate) fn adopt(&self, client: ClientId, user: u32) -> bool {
        Self::user(client) == user && self.0.lock().insert(client)
    }

    pub(crate) fn contains(&self, client: ClientId) -> bool {
        self.0.lock().contains(&client)
    }

    pub(crate) fn retire(&self, client: ClientId) {
        let mut ids = self.0.lock();
        ids.remove(&client);
        if ids.len() * 8 < ids.capacity() && ids.capacity() > 1024 {
            ids.shrink_to_fit();
        }
    }
}
