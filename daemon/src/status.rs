//! The daemon's state, as `amo status --json` prints it. Fields are added, never changed.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use amo_proto::Endpoint;
use serde::{Deserialize, Serialize};

use crate::counters::Counters;
use crate::node::{Account, Node};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    pub(crate) version: String,
    pub(crate) pid: u32,
    pub(crate) node: String,
    pub(crate) uptime_seconds: u64,
    pub(crate) listen: Vec<String>,
    pub(crate) backend: String,
    pub(crate) encrypted: bool,
    /// How many keys it accepts.
    pub(crate) keys: usize,
    pub(crate) admission: String,
    pub(crate) guard: String,
    pub(crate) shards: Vec<ShardLoad>,
    /// Each service's number of listeners.
    pub(crate) services: BTreeMap<String, usize>,
    pub(crate) clients: Vec<ClientStatus>,
    pub(crate) users: Vec<UserStatus>,
    pub(crate) peers: Vec<PeerStatus>,
    /// Totals over all shards.
    pub(crate) counters: BTreeMap<String, u64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ShardLoad {
    pub(crate) index: usize,
    pub(crate) cpu: usize,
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
    pub(crate) rtt_us: u64,
    pub(crate) datagram_bytes: usize,
    pub(crate) window_bytes: u64,
    pub(crate) in_flight_bytes: u64,
    pub(crate) segments_sent: u64,
    pub(crate) segments_lost: u64,
}

/// One shard's part.
pub(crate) struct ShardStatus {
    load: ShardLoad,
    clients: Vec<ClientStatus>,
    peers: Vec<amo_proto::PeerReport>,
    counters: Vec<(&'static str, u64)>,
}

impl ShardStatus {
    /// How many peers of one shard are listed, so that a report does not hold the shard up.
    const MAX_PEERS: usize = 256;

    pub(crate) fn new(
        index: usize,
        endpoint: &Endpoint,
        counters: &Counters,
        clients: Vec<ClientStatus>,
    ) -> Self {
        let census = endpoint.census();
        let load = ShardLoad {
            index,
            cpu: rustix::thread::sched_getcpu(),
            senders: census.senders,
            outgoing_connections: census.outgoing,
            incoming_connections: census.incoming,
            cache_entries: census.cache_entries,
            spare_ids: census.spare_ids,
            links: census.links,
            datagrams_received: endpoint.counters().datagrams_received,
        };
        let peers = endpoint.peers().take(Self::MAX_PEERS).collect();
        Self {
            load,
            clients,
            peers,
            counters: endpoint.counters().named().chain(counters.named()).collect(),
        }
    }
}

impl Status {
    pub(crate) fn new(
        node: &Node,
        backend: &str,
        mut shards: Vec<ShardStatus>,
        users: Vec<UserStatus>,
    ) -> Self {
        let (params, keys) = (&node.config.params, node.keys.load(Relaxed));
        let mut status = Self {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            node: format!("{:032x}", node.id.0),
            uptime_seconds: (crate::clock::now() - node.start).0 / 1_000_000_000,
            listen: node.addresses.iter().map(ToString::to_string).collect(),
            backend: backend.into(),
            encrypted: keys > 0,
            keys,
            users,
            counters: node.usage.counters().map(|(name, count)| (name.into(), count)).collect(),
            admission: params.admission.name().into(),
            guard: params.guard.name().into(),
            ..Self::default()
        };
        shards.sort_by_key(|shard| shard.load.index);
        shards.into_iter().for_each(|shard| status.add(shard));
        // A listener has a channel to every shard.
        status.clients.sort_by_key(|client| client.id);
        status.clients.dedup_by_key(|client| client.id);
        for service in status.clients.iter().filter_map(|client| client.service.clone()) {
            *status.services.entry(service).or_default() += 1;
        }
        status
    }

    fn add(&mut self, shard: ShardStatus) {
        for (name, count) in shard.counters {
            *self.counters.entry(name.into()).or_default() += count;
        }
        self.peers.extend(shard.peers.into_iter().map(|peer| PeerStatus {
            address: if peer.address.ip().is_unspecified() {
                "local".into()
            } else {
                peer.address.to_string()
            },
            shard: shard.load.index,
            outgoing: peer.outgoing,
            encrypted: peer.encrypted,
            rtt_us: peer.rtt.0 / 1000,
            datagram_bytes: peer.datagram_size,
            window_bytes: peer.window,
            in_flight_bytes: peer.in_flight,
            segments_sent: peer.segments_sent,
            segments_lost: peer.segments_lost,
        }));
        self.clients.extend(shard.clients);
        self.shards.push(shard.load);
    }
}
