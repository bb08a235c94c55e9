//! What amo's daemon reports, as `amo status --json` prints it. Fields are added, never changed.
//!
//! The engine and the durable streams fill these types in, and the command line and the metrics
//! read them. This crate is internal to amo, and may change in any release.

#![allow(missing_docs, reason = "the manual describes each JSON field, under the same name")]

#[cfg(feature = "escape")]
pub mod escape;
mod histogram;
mod streams;
mod views;
mod xdp;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use histogram::Histogram;
pub use streams::{Incoming, Outgoing, StreamsStatus};
pub use views::ServiceLoad;
pub use xdp::XdpStatus;

/// The service that every daemon answers itself, for `amo ping`.
pub const PING_SERVICE: &str = "amo.ping";

/// A name, a description and a total, as `amo_proto::counters!` gives them.
pub type Counter = (&'static str, &'static str, u64);

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub node: String,
    pub uptime_seconds: u64,
    pub listen: Vec<String>,
    /// Where it serves metrics, if it does.
    pub metrics: Option<String>,
    pub backend: String,
    pub xdp: Option<XdpStatus>,
    pub encrypted: bool,
    /// How many keys it accepts.
    pub keys: usize,
    pub admission: String,
    pub guard: String,
    /// How much of `max_memory` is in use.
    pub memory_bytes: usize,
    pub limits: Limits,
    pub shards: Vec<ShardLoad>,
    /// Each service's number of listeners.
    pub services: BTreeMap<String, usize>,
    pub clients: Vec<ClientStatus>,
    pub users: Vec<UserStatus>,
    pub peers: Vec<PeerStatus>,
    /// `None` without a state directory.
    pub streams: Option<StreamsStatus>,
    /// Totals over all shards.
    pub counters: BTreeMap<String, u64>,
    /// What each counter counts.
    #[serde(skip)]
    pub about: BTreeMap<&'static str, &'static str>,
    /// The messages that did not end `Done`, by outcome and then by reason.
    pub reasons: BTreeMap<String, BTreeMap<String, u64>>,
    pub latency: Latency,
}

/// Those in force.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    pub max_clients: usize,
    pub max_memory: usize,
    pub open_files: u64,
    pub socket_buffer: usize,
    pub socket_buffer_granted: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    /// From taking a sender's message to its being `Done`.
    pub done: Histogram,
    /// From handing a message to a listener to its settlement.
    pub settled: Histogram,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ShardLoad {
    pub index: usize,
    pub cpu: usize,
    pub cpu_seconds: f64,
    pub senders: usize,
    pub outgoing_connections: usize,
    pub incoming_connections: usize,
    pub cache_entries: usize,
    pub spare_ids: usize,
    pub links: usize,
    pub datagrams_received: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ClientStatus {
    pub id: u64,
    pub pid: i32,
    pub uid: u32,
    /// What it listens on, if it is a listener.
    pub service: Option<String>,
    pub senders: usize,
    /// How many it has had accepted, or has been handed.
    pub messages: u64,
    /// How many of those handed to it are not settled.
    pub unsettled: u64,
}

/// What one user has of each quota.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct UserStatus {
    pub uid: u32,
    pub clients: usize,
    pub senders: usize,
    pub memory_bytes: usize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PeerStatus {
    /// `local` for this daemon itself.
    pub address: String,
    pub shard: usize,
    /// Whether the senders are at this end.
    pub outgoing: bool,
    pub encrypted: bool,
    /// `None` until one has been measured.
    pub rtt_us: Option<u64>,
    pub datagram_bytes: usize,
    pub window_bytes: u64,
    pub in_flight_bytes: u64,
    /// What the peer has yet to acknowledge, sent or not.
    pub queued_bytes: u64,
    pub segments_sent: u64,
    pub segments_lost: u64,
}

/// What a reload has done.
#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    /// How many keys are accepted.
    pub keys: usize,
    /// The settings that it has changed.
    pub changed: Vec<String>,
    /// Those that the files set otherwise than they were at the start, and that stay as they were.
    pub needs_restart: Vec<String>,
}
