//! The daemon's state, as `amo status --json` prints it. Fields are added, never changed.

mod gather;
mod views;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::latency::Histogram;
use crate::node::Account;
pub(crate) use gather::{ShardStatus, Tally};

/// A name, a description and a total, as `amo_proto::counters!` gives them.
pub(crate) type Counter = (&'static str, &'static str, u64);

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    pub(crate) version: String,
    pub(crate) pid: u32,
    pub(crate) node: String,
    pub(crate) uptime_seconds: u64,
    pub(crate) listen: Vec<String>,
    /// Where it serves metrics, if it does.
    pub(crate) metrics: Option<String>,
    pub(crate) backend: String,
    pub(crate) xdp: Option<crate::backend::XdpStatus>,
    pub(crate) encrypted: bool,
    /// How many keys it accepts.
    pub(crate) keys: usize,
    pub(crate) admission: String,
    pub(crate) guard: String,
    /// How much of `max_memory` is in use.
    pub(crate) memory_bytes: usize,
    pub(crate) limits: Limits,
    pub(crate) shards: Vec<ShardLoad>,
    /// Each service's number of listeners.
    pub(crate) services: BTreeMap<String, usize>,
    pub(crate) clients: Vec<ClientStatus>,
    pub(crate) users: Vec<UserStatus>,
    pub(crate) peers: Vec<PeerStatus>,
    /// `None` without a state directory.
    pub(crate) streams: Option<crate::streams::StreamsStatus>,
    /// Totals over all shards.
    pub(crate) counters: BTreeMap<String, u64>,
    /// What each counter counts.
    #[serde(skip)]
    pub(crate) about: BTreeMap<&'static str, &'static str>,
    /// The messages that did not end `Done`, by outcome and then by reason.
    pub(crate) reasons: BTreeMap<String, BTreeMap<String, u64>>,
    pub(crate) latency: Latency,
}

/// Those in force.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Limits {
    pub(crate) max_clients: usize,
    pub(crate) max_memory: usize,
    pub(crate) open_files: u64,
    pub(crate) socket_buffer: usize,
    pub(crate) socket_buffer_granted: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Latency {
    /// From taking a sender's message to its being `Done`.
    pub(crate) done: Histogram,
    /// From handing a message to a listener to its settlement.
    pub(crate) settled: Histogram,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ShardLoad {
    pub(crate) index: usize,
    pub(crate) cpu: usize,
    pub(crate) cpu_seconds: f64,
    pub(crate) senders: usize,
    pub(crate) outgoing_connections: usize,
    pub(crate) incoming_connections: usize,
    pub(crate) cache_entries: usize,
    pub(crate) spare_ids: usize,
    pub(crate) links: usize,
    pub(crate) datagrams_received: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ClientStatus {
    pub(crate) id: u64,
    pub(crate) pid: i32,
    pub(crate) uid: u32,
    /// What it listens on, if it is a listener.
    pub(crate) service: Option<String>,
    pub(crate) senders: usize,
    /// How many it has had accepted, or has been handed.
    pub(crate) messages: u64,
    /// How many of those handed to it are not settled.
    pub(crate) unsettled: u64,
}

/// What one user has of each quota.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct UserStatus {
    pub(crate) uid: u32,
    pub(crate) clients: usize,
    pub(crate) senders: usize,
    pub(crate) memory_bytes: usize,
}

impl UserStatus {
    pub(crate) fn new(uid: u32, account: &Account) -> Self {
        let Account { clients, senders, memory, .. } = account;
        Self { uid, clients: clients.get(), senders: senders.get(), memory_bytes: memory.get() }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PeerStatus {
    /// `local` for this daemon itself.
    pub(crate) address: String,
    pub(crate) shard: usize,
    /// Whether the senders are at this end.
    pub(crate) outgoing: bool,
    pub(crate) encrypted: bool,
    /// `None` until one has been measured.
    pub(crate) rtt_us: Option<u64>,
    pub(crate) datagram_bytes: usize,
    pub(crate) window_bytes: u64,
    pub(crate) in_flight_bytes: u64,
    /// What the peer has yet to acknowledge, sent or not.
    pub(crate) queued_bytes: u64,
    pub(crate) segments_sent: u64,
    pub(crate) segments_lost: u64,
}
