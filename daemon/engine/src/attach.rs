//! Granting a request to attach: the rules, the limits, the memory, and the hand-over to shards.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use amo::host::CloseOnFork;
use amo_ring::attach::Reply;
use amo_ring::{Doorbell, Geometry, Memory, RingPair, Side};
use amo_status::UserStatus;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use crate::credentials::{Credentials, DAEMON_UID};
use crate::grant::{ClientChannel, ClientGrant};
use crate::mailbox::Command;
use crate::memory;
use crate::node::Node;
use crate::owners::ServiceOwners;
use crate::policy::Policy;
use crate::response::Response;
use crate::usage::{Account, Event, Permit};

/// The start of the names that the daemon keeps for its own services.
const RESERVED_PREFIX: &str = "amo.";
/// How many descriptors are kept from attachments, for files, name lookups and refusals.
const SPARE_DESCRIPTORS: u64 = 16;
/// The `streams` thread has a sender for each stream, and for each that it is closing.
const DAEMON_SENDER_SLOTS: usize = 1 << 18;

/// Owns the users' accounts and the record of who has each service. The control thread, an embedded
/// node and the `streams` thread each have one, and call it for each request to attach.
pub struct AttachHandler {
    owners: ServiceOwners,
    accounts: BTreeMap<u32, Weak<Account>>,
    /// The id of the latest grant.
    last_grant_id: u64,
    /// How many sending clients have attached. They are given to the shards in turn.
    sending_clients: usize,
}

impl AttachHandler {
    /// A handler with no clients. `owners` names the file that keeps each service's user across a
    /// restart.
    pub fn new(node: &Node, owners: Option<PathBuf>) -> io::Result<Self> {
        let owners = ServiceOwners::new(owners, node.config.service_hold.into())?;
        Ok(Self { owners, accounts: BTreeMap::new(), last_grant_id: 0, sending_clients: 0 })
    }

    /// Which user has each service.
    pub fn owners(&self) -> &ServiceOwners {
        &self.owners
    }

    /// Which user has each service, for the control thread to keep up to date.
    pub fn owners_mut(&mut self) -> &mut ServiceOwners {
        &mut self.owners
    }

    /// Attaches a listener on `service`, or else a client that sends.
    pub fn attach(
        &mut self,
        node: &Node,
        credentials: &Credentials,
        service: Option<String>,
    ) -> Response {
        self.handle(node, credentials, service, false)
    }

    /// Attaches the writer of a durable stream.
    pub fn attach_writer(&mut self, node: &Node, credentials: &Credentials) -> Response {
        if node.streams.is_none() {
            return Response::refused(
                false,
                "durable streams need a state directory; start it with --state-dir".into(),
            );
        }
        self.handle(node, credentials, None, true)
    }

    fn handle(
        &mut self,
        node: &Node,
        credentials: &Credentials,
        service: Option<String>,
        is_writer: bool,
    ) -> Response {
        let response = match self.admit(node, credentials, service) {
            Ok(grant) => self
                .open_channels(node, Arc::new(grant), is_writer)
                .unwrap_or_else(|error| Response::exhausted(&error)),
            Err(refusal) => refusal,
        };
        match response.reply {
            Reply::Denied(_) => node.usage.count(Event::ClientDenied),
            Reply::Refused { transient: true, .. } => node.usage.count(Event::ClientOverLimit),
            _ => {}
        }
        tracing::debug!(pid = credentials.pid, uid = credentials.uid, answer = ?response.reply, "asked to attach");
        response
    }

    /// Checks the rules and the limits, and takes the client's share of them.
    fn admit(
        &mut self,
        node: &Node,
        credentials: &Credentials,
        service: Option<String>,
    ) -> Result<ClientGrant, Response> {
        let (policy, uid) = (node.policy(), credentials.uid);
        service
            .iter()
            .try_for_each(|service| self.check_listener(&policy, credentials, service))?;
        let account = self.account(node, uid);
        let acquire = || acquire_permits(node, &policy, &account, uid);
        let permits = (uid != DAEMON_UID).then(acquire).transpose()?;
        let lease = service.as_ref().map(|service| self.owners.lease(service, uid));
        self.last_grant_id += 1;
        let credentials = credentials.clone();
        Ok(ClientGrant {
            id: self.last_grant_id,
            credentials,
            service,
            account,
            _permits: permits,
            _lease: lease,
        })
    }

    fn check_listener(
        &self,
        policy: &Policy,
        credentials: &Credentials,
        service: &str,
    ) -> Result<(), Response> {
        amo_ring::check_service(service)
            .map_err(|problem| Response::refused(false, problem.to_string()))?;
        if service.starts_with(RESERVED_PREFIX) && credentials.uid != DAEMON_UID {
            let why =
                format!("service names that start with {RESERVED_PREFIX:?} are the daemon's own");
            return Err(Response::refused(false, why));
        }
        let denial = if policy.may_listen(credentials, service) {
            self.owners.conflict(service, credentials.uid).filter(|_| !policy.is_shared(service))
        } else {
            let uid = credentials.uid;
            Some(format!("user {uid} may not listen on {service:?}; add it to the service's rule"))
        };
        denial.map_or(Ok(()), |why| Err(Reply::Denied(why).into()))
    }

    /// Finds or makes a user's account, which lasts as long as any of the user's clients or
    /// senders.
    fn account(&mut self, node: &Node, uid: u32) -> Arc<Account> {
        self.accounts.get(&uid).and_then(Weak::upgrade).unwrap_or_else(|| {
            let account = Arc::new(Account::new(&node.usage));
            self.accounts.retain(|_, account| account.strong_count() > 0);
            self.accounts.insert(uid, Arc::downgrade(&account));
            account
        })
    }

    /// What each user has, for the status.
    pub fn users(&self) -> Vec<UserStatus> {
        let status = |(&uid, it): (_, &Weak<Account>)| {
            let Account { clients, senders, memory, .. } = &*it.upgrade()?;
            Some(UserStatus {
                uid,
                clients: clients.get(),
                senders: senders.get(),
                memory_bytes: memory.get(),
            })
        };
        self.accounts.iter().filter_map(status).collect()
    }

    /// Makes the shared memory and the doorbells, and sends each channel to the thread that serves
    /// it.
    fn open_channels(
        &mut self,
        node: &Node,
        grant: Arc<ClientGrant>,
        is_writer: bool,
    ) -> io::Result<Response> {
        let (config, policy) = (&node.config, node.policy());
        let (is_daemon, is_listener) =
            (grant.credentials.uid == DAEMON_UID, grant.service.is_some());
        let streams = node.streams.as_ref().filter(|_| is_writer || is_listener && !is_daemon);
        // A listener has a channel to every shard, a stream's writer to none, and any other client
        // to one. The first two also have a channel to the streams, which comes last.
        let (shards, slots) = if is_writer || is_listener {
            (0..if is_listener { node.mailboxes.len() } else { 0 }, 0)
        } else {
            let shard = self.sending_clients % node.mailboxes.len();
            self.sending_clients += 1;
            let slots = if is_daemon { DAEMON_SENDER_SLOTS } else { policy.senders_per_client };
            (shard..shard + 1, slots)
        };
        let geometry = Geometry {
            channels: shards.len() as u32 + u32::from(streams.is_some()),
            slots: slots as u32,
            ring_size: policy.ring_size as u32,
            max_message: config.params.max_message as u32,
            send_buffer: config.params.send_buffer as u32,
        };
        let (memory, file) = Memory::create(geometry)?;
        memory::check_headroom()?;
        let memory = Arc::new(memory);
        let mut doorbells: Vec<_> =
            (0..geometry.channels).map(|_| doorbell_pair()).collect::<io::Result<_>>()?;
        let presence = streams
            .filter(|_| is_listener)
            .map(|it| it.presence_file(grant.credentials.uid))
            .transpose()?;
        let durable = streams.and_then(|streams| Some((streams, doorbells.pop()?)));
        let mut descriptors = vec![file];
        // The shards get their channels before the client gets its reply, so a listener is
        // reachable as soon as it knows that it is attached.
        for (channel, (shard, (ours, theirs))) in shards.clone().zip(doorbells).enumerate() {
            let rings = RingPair::new(memory.clone(), channel, Side::Daemon);
            let channel = ClientChannel {
                rings,
                doorbell: CloseOnFork::open(|| Ok(ours))?,
                grant: grant.clone(),
            };
            node.mailboxes[shard].send(Command::Attach(Box::new(channel)));
            descriptors.push(theirs.into());
        }
        if let Some((streams, (ours, theirs))) = durable {
            let rings = RingPair::new(memory, shards.len(), Side::Daemon);
            streams.attach(ClientChannel {
                rings,
                doorbell: CloseOnFork::open(|| Ok(ours))?,
                grant,
            });
            descriptors.extend([theirs.into()].into_iter().chain(presence));
        }
        let cpus = shards.map(|shard| node.cpus[shard] as u32).collect();
        Ok(Response { reply: Reply::Welcome { geometry, cpus }, descriptors })
    }
}

/// Counts one more client for the node and for the user `uid`, if both are under their limits.
fn acquire_permits(
    node: &Node,
    policy: &Policy,
    account: &Account,
    uid: u32,
) -> Result<[Permit; 2], Response> {
    let refusal = |whose: &str, limit, key| {
        let message = format!("{whose} has its limit of {limit} clients; raise {key}");
        Response::refused(true, message)
    };
    let Some(for_node) = node.usage.clients.acquire(policy.max_clients) else {
        return Err(refusal("it", policy.max_clients, "max_clients"));
    };
    let Some(for_user) = account.clients.acquire(policy.clients_per_user) else {
        return Err(refusal(&format!("user {uid}"), policy.clients_per_user, "clients_per_user"));
    };
    Ok([for_node, for_user])
}

/// Makes a doorbell, unless that would leave too few spare descriptors. The kernel gives the lowest
/// free number, so refusing the highest ones keeps them free.
fn doorbell_pair() -> io::Result<(Doorbell, Doorbell)> {
    let (ours, theirs) = Doorbell::pair()?;
    let needed = ours.as_fd().as_raw_fd() as u64 + SPARE_DESCRIPTORS;
    if getrlimit(Resource::Nofile).current.is_some_and(|limit| needed >= limit) {
        return Err(Errno::MFILE.into());
    }
    Ok((ours, theirs))
}
