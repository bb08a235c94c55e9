//! A node: the state that all of its threads share.

pub(crate) mod resolver;

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use amo_config::Config;
use amo_proto::{Boot, Key, Keyring, LinkId, NodeId, ResponderIncarnation, Stamp, Time};
use amo_status::{Counter, XdpStatus};
use parking_lot::Mutex;

use crate::ids::Ids;
use crate::mailbox::{Command, Mailbox};
use crate::policy::Policy;
use crate::random::{fill_random, random};
use crate::stream_service::StreamService;
use crate::usage::Usage;
use resolver::Resolver;

/// What every thread of a daemon can see.
pub struct Node {
    /// As it was at the start.
    pub config: Config,
    pub(crate) id: NodeId,
    pub(crate) start: Time,
    /// The `high` that the last run left.
    pub(crate) high: Stamp,
    pub addresses: Vec<SocketAddr>,
    pub(crate) xdp: Option<XdpStatus>,
    /// Where metrics are served, with any port 0 filled in.
    pub metrics_address: OnceLock<SocketAddr>,
    /// Gives the totals that the program around the node adds to the status.
    pub(crate) program_counters: fn() -> Vec<Counter>,
    /// By shard.
    pub cpus: Vec<usize>,
    pub(crate) mailboxes: Vec<Mailbox>,
    /// Random, so that many nodes spread over one peer's shards.
    pub(crate) first_lane: u8,
    pub(crate) ids: Ids,
    pub(crate) resolver: Resolver,
    pub usage: Usage,
    /// The durable streams, which a daemon with a state directory has.
    pub(crate) streams: Option<Arc<dyn StreamService>>,
    pub(crate) policy: Mutex<Arc<Policy>>,
    /// How many keys are accepted.
    pub(crate) keys: AtomicUsize,
}

impl Node {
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

    /// The one in force.
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    pub fn set_policy(&self, policy: Policy) {
        let policy = Arc::new(policy);
        *self.policy.lock() = policy.clone();
        self.broadcast(|| Command::Policy(policy.clone()));
        self.streams.iter().for_each(|streams| streams.policy_changed());
    }

    /// How many keys the node accepts.
    pub fn key_count(&self) -> usize {
        self.keys.load(Relaxed)
    }

    /// With none, those in force stay.
    pub fn set_keys(&self, keys: &[Key]) {
        if !keys.is_empty() {
            self.broadcast(|| Command::Keys(Keyring::new(keys, fill_random)));
            self.keys.store(keys.len(), Relaxed);
        }
    }

    /// Gives each shard a copy of `token`, which it drops at its next turn.
    pub fn send_heartbeat(&self, token: &Arc<()>) {
        self.broadcast(|| Command::Pulse(token.clone()));
    }

    pub(crate) fn broadcast(&self, command: impl Fn() -> Command) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(command()));
    }
}
