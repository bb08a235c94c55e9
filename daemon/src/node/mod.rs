//! A node: what its shards share.

mod identity;
mod ids;
pub(crate) mod keys;
mod leaving;
pub(crate) mod memory;
mod policy;
mod resolver;
mod running;
pub(crate) mod startup;
mod usage;

use std::fs::{File, TryLockError};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use amo_config::Config;
use amo_proto::{Boot, Key, LinkId, NodeId, ServerIncarnation, Stamp, Time};
use anyhow::{Result, bail};
use parking_lot::Mutex;

use crate::backend::XdpStatus;
use crate::shard::{Command, Mailbox};
pub(crate) use ids::Ids;
pub(crate) use leaving::leave;
pub(crate) use policy::{Credentials, Policy, group_id};
use resolver::Resolver;
pub(crate) use running::{Running, choose_cpus};
pub use running::{allowed_cpus, pin};
pub(crate) use usage::{Account, Event, Unit, Usage};

/// What settings lead to outside themselves: the keys, and the users and groups.
pub(crate) struct Secured {
    keys: Vec<Key>,
    policy: Policy,
}

impl Secured {
    pub(crate) fn load(config: &Config) -> Result<Self> {
        let keys = config.key_file.as_deref().map(keys::load).transpose()?.unwrap_or_default();
        Ok(Self { keys, policy: Policy::new(config)? })
    }
}

/// What every thread of a daemon can see.
pub(crate) struct Node {
    /// As it was at the start.
    pub(crate) config: Config,
    pub(crate) id: NodeId,
    pub(crate) start: Time,
    /// The `high` that the last run left.
    high: Stamp,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) xdp: Option<XdpStatus>,
    /// Where metrics are served, with any port 0 filled in.
    pub(crate) metrics: Option<SocketAddr>,
    /// By shard.
    pub(crate) cpus: Vec<usize>,
    pub(crate) mailboxes: Vec<Mailbox>,
    /// Random, so that many nodes spread over one peer's shards.
    pub(crate) first_lane: u8,
    pub(crate) ids: Ids,
    pub(crate) resolver: Resolver,
    pub(crate) usage: Usage,
    /// The way to the `streams` thread, which a daemon with a state directory has.
    pub(crate) streams: Option<crate::streams::Post>,
    policy: Mutex<Arc<Policy>>,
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
            incarnation: ServerIncarnation(random() as u64),
            link: LinkId(random() as u64),
            hash_seed: random() as u64,
        }
    }

    /// The one in force.
    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    pub(crate) fn set_policy(&self, policy: Policy) {
        let policy = Arc::new(policy);
        *self.policy.lock() = policy.clone();
        self.tell_all(|| Command::Policy(policy.clone()));
        self.streams.iter().for_each(|streams| streams.wake());
    }

    /// With none, those in force stay.
    pub(crate) fn set_keys(&self, keys: &[Key]) {
        if !keys.is_empty() {
            self.tell_all(|| Command::Keys(keys::ring(keys)));
            self.keys.store(keys.len(), Relaxed);
        }
    }

    pub(crate) fn tell_all(&self, command: impl Fn() -> Command) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(command()));
    }
}

pub(crate) fn random() -> u128 {
    let mut bytes = [0; 16];
    fill_random(&mut bytes);
    u128::from_ne_bytes(bytes)
}

fn fill_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the kernel gives random bytes");
}

/// Locks a file until it is closed. A daemon that has just been killed is given time to let go.
pub(crate) fn lock(path: &Path) -> Result<CloseOnFork<File>> {
    lock_within(path, Duration::from_secs(1))
}

/// Locks a file until it is closed, if its holder lets go within `wait`.
pub(crate) fn lock_within(path: &Path, wait: Duration) -> Result<CloseOnFork<File>> {
    let file =
        CloseOnFork::open(|| File::options().create(true).append(true).mode(0o600).open(path))?;
    let deadline = Instant::now() + wait;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(2))
            }
            Err(TryLockError::WouldBlock) => bail!("another amod is using it"),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
}
