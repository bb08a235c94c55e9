//! The identifiers used on the wire, and between an endpoint and its host.

use crate::{Incarnation, Stamp};

/// Identifies the end that opens connections, which the papers call the client. The id is random,
/// apart from its low byte, the *lane*.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InitiatorId(pub u128);

impl InitiatorId {
    /// The id made of `random`, in the given lane.
    pub fn in_lane(random: u128, lane: u8) -> Self {
        Self(random << 8 | u128::from(lane))
    }

    /// The byte by which a receiver picks this initiator's shard (rule 2).
    pub fn lane(self) -> u8 {
        self.0 as u8
    }
}

/// Identifies a listening daemon, across its restarts (rule 4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub u128);

/// A responder's incarnation number. None is ever used twice (rule 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ResponderIncarnation(pub u64);

/// Identifies a link on the wire. The initiator chooses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId(pub u64);

/// A link's index in its endpoint's table. It is used again after the link is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LinkIndex(pub(crate) usize);

/// What a sender must bring back after its daemon's crash to keep its order (rule 1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    /// The id lent to the sender.
    pub initiator: InitiatorId,
    /// The latest incarnation number used.
    pub number: Incarnation,
    /// The time stamp of that incarnation.
    pub stamp: Stamp,
}

/// A sender of one endpoint: a small index, used again after [`Apps::finished`](crate::Apps).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SenderId(pub usize);

/// A listener of one endpoint: a small index, used again after the listener is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListenerId(pub usize);
