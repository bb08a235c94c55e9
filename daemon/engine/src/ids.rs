//! The initiator ids in use on this node, so that no two senders ever have one (rule 1).

use std::collections::HashSet;

use amo_proto::InitiatorId;
use parking_lot::Mutex;

use crate::random::random;

/// Owns the set of ids, which all shards share. A shard locks it only when an id enters or leaves
/// that shard, never for a message.
#[derive(Default)]
pub(crate) struct InitiatorIds(Mutex<HashSet<InitiatorId>>);

impl InitiatorIds {
    /// The uid that an id belongs to. It is part of the id, so it holds across a restart with
    /// nothing stored.
    pub(crate) fn user(initiator: InitiatorId) -> u32 {
        (initiator.0 >> 8) as u32
    }

    /// Makes a random id for `user` in `lane`, and marks it as in use.
    pub(crate) fn allocate_id(&self, lane: u8, user: u32) -> InitiatorId {
        loop {
            let initiator = InitiatorId::in_lane(random() << 32 | u128::from(user), lane);
            if self.adopt(initiator, user) {
                return initiator;
            }
        }
    }

    /// Marks an id as in use. Returns false if it is another user's, or is in use already.
    pub(crate) fn adopt(&self, initiator: InitiatorId, user: u32) -> bool {
        Self::user(initiator) == user && self.0.lock().insert(initiator)
    }

    pub(crate) fn contains(&self, initiator: InitiatorId) -> bool {
        self.0.lock().contains(&initiator)
    }

    /// Marks an id as no longer in use.
    pub(crate) fn retire(&self, initiator: InitiatorId) {
        let mut ids = self.0.lock();
        ids.remove(&initiator);
        if ids.len() * 8 < ids.capacity() && ids.capacity() > 1024 {
            ids.shrink_to_fit();
        }
    }
}
