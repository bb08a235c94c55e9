//! Granting a request to attach: the limits, the memory, and the hand-over to the shards.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use amo_ring::attach::Reply;
use amo_ring::{Doorbell, Geometry, Memory, Port, Side};

use crate::node::Node;
use crate::shard::{Attachment, Command};

/// The start of the names that the daemon keeps for its own services.
const RESERVED: &str = "amo.";

/// Who is asking, as the kernel says.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Credentials {
    pub(crate) pid: i32,
    pub(crate) uid: u32,
}

/// One client's place among those attached. It is given up when its last channel closes.
pub(crate) struct Pass {
    pub(crate) id: u64,
    pub(crate) pid: i32,
    pub(crate) uid: u32,
    pub(crate) service: Option<String>,
    attached: Arc<AtomicUsize>,
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.attached.fetch_sub(1, Relaxed);
    }
}

/// A reply, and the descriptors that go with it.
pub(super) type Answer = (Reply, Vec<OwnedFd>);

pub(super) fn refuse(passing: bool, message: String) -> Answer {
    tracing::debug!(why = ?message, "refused a client");
    (Reply::Refused { passing, message }, Vec::new())
}

#[derive(Default)]
pub(super) struct Doorkeeper {
    attached: Arc<AtomicUsize>,
    passes: u64,
    senders: usize,
}

impl Doorkeeper {
    /// Attaches a listener on `service`, or else a client that sends.
    pub(super) fn welcome(
        &mut self,
        node: &Node,
        who: Credentials,
        service: Option<String>,
    ) -> Answer {
        if let Some(service) = &service {
            if let Err(problem) = amo_ring::check_service(service) {
                return refuse(false, problem.to_string());
            }
            if service.starts_with(RESERVED) {
                return refuse(
                    false,
                    format!("service names that start with {RESERVED:?} are the daemon's own"),
                );
            }
        }
        let limit = node.config.max_clients;
        if self.attached.load(Relaxed) >= limit {
            return refuse(true, format!("it has its limit of {limit} clients; raise max_clients"));
        }
        self.attached.fetch_add(1, Relaxed);
        self.passes += 1;
        let pass = Pass {
            id: self.passes,
            pid: who.pid,
            uid: who.uid,
            service,
            attached: self.attached.clone(),
        };
        self.attach(node, Arc::new(pass))
            .unwrap_or_else(|error| refuse(true, format!("it is out of resources: {error}")))
    }

    fn attach(&mut self, node: &Node, pass: Arc<Pass>) -> io::Result<Answer> {
        let config = &node.config;
        let (shards, slots) = if pass.service.is_some() {
            (0..node.mailboxes.len(), 0)
        } else {
            let shard = self.senders % node.mailboxes.len();
            self.senders += 1;
            (shard..shard + 1, config.senders_per_client)
        };
        let geometry = Geometry {
            channels: shards.len() as u32,
            slots: slots as u32,
            ring_size: config.ring_size as u32,
            max_message: config.params.max_message as u32,
            send_buffer: config.params.send_buffer as u32,
        };
        let (memory, file) = Memory::create(geometry)?;
        let memory = Arc::new(memory);
        let doorbells: Vec<_> =
            shards.clone().map(|_| Doorbell::pair()).collect::<io::Result<_>>()?;
        let mut descriptors = vec![file];
        // The shards hear of it before the client does, so a listener is live once it is welcomed.
        for (channel, (shard, (ours, theirs))) in shards.clone().zip(doorbells).enumerate() {
            let port = Port::new(memory.clone(), channel, Side::Daemon);
            node.mailboxes[shard].send(Command::Attach(Box::new(Attachment::new(
                port,
                ours,
                pass.clone(),
            ))));
            descriptors.push(theirs.into());
        }
        tracing::debug!(pid = pass.pid, service = ?pass.service, "attached");
        Ok((
            Reply::Welcome {
                geometry,
                cpus: shards.map(|shard| node.cpus[shard] as u32).collect(),
            },
            descriptors,
        ))
    }
}
