//! A node: the state that all of its threads share.

pub(crate) mod resolver;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use amo_config::Config;
use amo_proto::{Boot, Key, Keyring, LinkId, NodeId, ResponderIncarnation, Stamp, Time};
use amo_ring::{Address, Host};
use amo_status::{Counter, XdpStatus};
use parking_lot::Mutex;

use crate::backend::Bound;
use crate::identity::{self, StateDir};
use crate::ids::InitiatorIds;
use crate::mailbox::{Command, HostPort, Mailbox};
use crate::policy::Policy;
use crate::random::{fill_random, random};
use crate::stream_service::StreamService;
use crate::usage::Usage;
use resolver::Resolver;

/// The state that all of a node's threads share: what was fixed at the start, the shards'
/// mailboxes, and the policy in force. [`NodeRuntime`](crate::runtime::NodeRuntime) makes it.
pub struct Node {
    /// The settings as they were at the start. A reload changes only the [`policy`](Self::policy).
    pub config: Config,
    pub(crate) id: NodeId,
    /// When the node took its ports' locks, by which time its last run was over.
    pub(crate) start: Time,
    /// The `high` that the last run left.
    high: Stamp,
    /// The addresses that the node listens on, with any port 0 filled in.
    pub addresses: Vec<SocketAddr>,
    pub(crate) xdp: Option<XdpStatus>,
    /// Where metrics are served, with any port 0 filled in.
    pub metrics_address: OnceLock<SocketAddr>,
    /// Gives the totals that the program around the node adds to the status.
    pub(crate) program_counters: fn() -> Vec<Counter>,
    /// Each shard's processor.
    pub cpus: Vec<usize>,
    /// Each shard's mailbox.
    pub(crate) mailboxes: Vec<Mailbox>,
    /// The lane of shard 0. It is random, so that many nodes spread over one peer's shards.
    pub(crate) first_lane: u8,
    pub(crate) ids: InitiatorIds,
    pub(crate) resolver: Resolver,
    /// The node's totals of clients, memory and refusals.
    pub usage: Usage,
    /// The durable streams, which a daemon with a state directory has.
    pub(crate) streams: Option<Arc<dyn StreamService>>,
    policy: Mutex<Arc<Policy>>,
    key_count: AtomicUsize,
}

impl Node {
    /// A node with one shard for each of `cpus`, and no keys yet.
    pub(crate) fn new(
        config: Config,
        policy: Policy,
        cpus: Vec<usize>,
        bound: &Bound,
        state: Option<&StateDir>,
        streams: Option<Arc<dyn StreamService>>,
        program_counters: fn() -> Vec<Counter>,
    ) -> io::Result<Self> {
        let derive_id = || identity::derive(&bound.addresses, config.params.admission);
        Ok(Self {
            id: state.map_or_else(derive_id, StateDir::node_id),
            start: bound.claimed_at,
            high: state.map_or(Stamp(0), StateDir::high),
            addresses: bound.addresses.clone(),
            xdp: bound.xdp.as_ref().map(|attached| attached.status.clone()),
            metrics_address: OnceLock::new(),
            program_counters,
            mailboxes: cpus.iter().map(|_| Mailbox::new()).collect::<io::Result<_>>()?,
            cpus,
            first_lane: random() as u8,
            ids: InitiatorIds::default(),
            resolver: Resolver::new(),
            usage: Usage::default(),
            streams,
            policy: Mutex::new(Arc::new(policy)),
            key_count: 0.into(),
            config,
        })
    }

    /// What a new shard's endpoint is told of the node and of this run.
    pub(crate) fn boot(&self, shard: usize) -> Boot {
        Boot {
            node: self.id,
            start: self.start,
            high: self.high,
            steering: shard as u8,
            incarnation: ResponderIncarnation(random() as u64),
            link: LinkId(random() as u64),
            hash_seed: random() as u64,
        }
    }

    /// The policy in force.
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    /// Puts a new policy in force, in every shard and in the streams.
    pub fn set_policy(&self, policy: Policy) {
        let policy = Arc::new(policy);
        *self.policy.lock() = policy.clone();
        self.broadcast(|| Command::Policy(policy.clone()));
        self.streams.iter().for_each(|streams| streams.policy_changed());
    }

    /// How many keys the node accepts.
    pub fn key_count(&self) -> usize {
        self.key_count.load(Relaxed)
    }

    /// Gives every shard new keys. If `keys` is empty, the keys in force stay.
    pub fn set_keys(&self, keys: &[Key]) {
        if !keys.is_empty() {
            self.broadcast(|| Command::Keys(Keyring::new(keys, fill_random)));
            self.key_count.store(keys.len(), Relaxed);
        }
    }

    /// Gives each shard a copy of `token`, which it drops at its next turn.
    pub fn send_heartbeat(&self, token: &Arc<()>) {
        self.broadcast(|| Command::Heartbeat(token.clone()));
    }

    /// Has the streams to the host of `address` try another of its addresses, if it has any.
    pub fn report_wrong_store(&self, address: &str) {
        if let Ok(Address { host: Host::Name(name, port), .. }) = Address::parse(address) {
            self.broadcast(|| Command::WrongStore(HostPort { host: name.into(), port }));
        }
    }

    /// Sends every shard a command.
    pub(crate) fn broadcast(&self, command: impl Fn() -> Command) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(command()));
    }
}
