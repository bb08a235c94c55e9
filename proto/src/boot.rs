//! What the host gives a new endpoint.

use crate::{LinkId, NodeId, ResponderIncarnation, Stamp, Time};

/// What one run of an endpoint starts from.
#[derive(Clone, Copy, Debug)]
pub struct Boot {
    /// This node's id, which is not zero.
    pub node: NodeId,
    /// A time by which the node's last run had surely ended.
    pub start: Time,
    /// The `high` that the last run wrote to disk. Only `clock` admission uses it.
    pub high: Stamp,
    /// The steering byte that brings a datagram to this shard.
    pub steering: u8,
    /// Where responder incarnation numbers start: random (rule 3).
    pub incarnation: ResponderIncarnation,
    /// Where link ids start: random.
    pub link: LinkId,
    /// The key of the hash tables: random.
    pub hash_seed: u64,
}
