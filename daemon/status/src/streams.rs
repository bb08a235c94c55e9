//! The durable streams' part of the status.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StreamsStatus {
    /// The store's directory.
    pub store: String,
    /// Why the store cannot be used, if it cannot.
    pub problem: Option<String>,
    /// Whether the thread is waiting for its disk, so that all else here is as last reported.
    pub stalled: bool,
    pub stored_bytes: u64,
    pub max_stored: u64,
    /// The sum of the incoming streams'. It is not part of `stored_bytes`, and no quota counts it.
    pub unconfirmed_bytes: u64,
    pub outgoing: Vec<Outgoing>,
    pub incoming: Vec<Incoming>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Outgoing {
    pub id: String,
    pub uid: u32,
    pub name: String,
    pub address: String,
    /// Its last stored message.
    pub stored: u64,
    /// How many messages have no outcome, and how many outcomes are kept.
    pub backlog: u64,
    pub uncollected: u64,
    pub bytes: u64,
    /// How long ago the first of the backlog was stored.
    pub age_seconds: f64,
    /// Whether a program has it open.
    pub open: bool,
    /// What holds it up, and whether that needs an operator.
    pub trouble: Option<String>,
    pub broken: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Incoming {
    pub id: String,
    /// The sending daemon, or `local`; and the stream's owner and name there.
    pub source: String,
    pub uid: u32,
    pub name: String,
    pub service: String,
    /// Every message up to this one has its outcome.
    pub settled: u64,
    /// How far beyond that messages have been handed over.
    pub unsettled: u64,
    /// Whether it waits for a listener that has some of them, and has yet to attach again.
    pub held: bool,
    /// What its outcomes and replies take of the store, until its sender confirms that it has them.
    pub unconfirmed_bytes: u64,
}
