//! A node: what its shards share.

mod identity;
mod ids;
mod resolver;
mod running;

use std::fs::{File, TryLockError};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use amo_config::Config;
use amo_proto::{Boot, LinkId, NodeId, ServerIncarnation, Stamp, Time};
use anyhow::{Result, bail};

use crate::shard::{Command, Mailbox};
use ids::Ids;
use resolver::Resolver;
pub(crate) use running::Running;
pub use running::{allowed_cpus, pin};

/// What every thread of a daemon can see.
pub(crate) struct Node {
    pub(crate) config: Config,
    pub(crate) id: NodeId,
    pub(crate) start: Time,
    /// The `high` that the last run left.
    high: Stamp,
    pub(crate) addresses: Vec<SocketAddr>,
    /// By shard.
    pub(crate) cpus: Vec<usize>,
    pub(crate) mailboxes: Vec<Mailbox>,
    /// Random, so that many nodes spread over one peer's shards.
    pub(crate) first_lane: u8,
    pub(crate) ids: Ids,
    pub(crate) resolver: Resolver,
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

    fn tell_all(&self, command: impl Fn() -> Command) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.send(command()));
    }
}

pub(crate) fn random() -> u128 {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    u128::from_ne_bytes(bytes)
}

/// Locks a file until it is closed. A daemon that has just been killed is given time to let go.
pub(crate) fn lock(path: &Path) -> Result<File> {
    let file = File::options().create(true).append(true).mode(0o600).open(path)?;
    let deadline = Instant::now() + Duration::from_secs(1);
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
