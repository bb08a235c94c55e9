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
use crate::usage::{Account, Event};

/// The start of the names that the daemon keeps for its own services.
const RESERVED: &str = "amo.";
/// How many descriptors no attachment gets: they are for files, name lookups and refusals.
const SPARE_DESCRIPTORS: u64 = 16;
/// The `streams` thread has a sender for each stream, and for each that it is closing.
const OWN_SENDERS: usize = 1 << 18;

pub struct AttachHandler {
    owners: ServiceOwners,
    accounts: BTreeMap<u32, Weak<Account>>,
    passes: u64,
    senders: usize,
}

impl AttachHandler {
    /// `owners` names the file that keeps each service's user across a restart.
    pub fn new(node: &Node, owners: Option<PathBuf>) -> io::Result<Self> {
        let owners = ServiceOwners::new(owners, node.config.service_hold.into())?;
        Ok(Self { owners, accounts: BTreeMap::new(), passes: 0, senders: 0 })
    }

    /// Which user has each service.
    pub fn owners(&self) -> &ServiceOwners {
        &self.owners
    }

    /// The same, for the control thread to keep up to date.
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
        self.answer(node, credentials, service, false)
    }

    /// Attaches the writer of a durable stream.
    pub fn attach_writer(&mut self, node: &Node, credentials: &Credentials) -> Response {
        if node.streams.is_none() {
            return Response::refused(
                false,
                "durable streams need a state directory; start it with --state-dir".into(),
            );
        }
        self.answer(node, credentials, None, true)
    }

    fn answer(
        &mut self,
        node: &Node,
        credentials: &Credentials,
        service: Option<String>,
        is_writer: bool,
    ) -> Response {
        let answer = match self.admit(node, credentials, service) {
            Ok(grant) => self
                .open_channels(node, Arc::new(grant), is_writer)
                .unwrap_or_else(|error| Response::exhausted(&error)),
            Err(refusal) => refusal,
        };
        match answer.reply {
            Reply::Denied(_) => node.usage.count(Event::ClientDenied),
            Reply::Refused { transient: true, .. } => node.usage.count(Event::ClientOverLimit),
            _ => {}
        }
        tracing::debug!(pid = credentials.pid, uid = credentials.uid, answer = ?answer.reply, "asked to attach");
        answer
    }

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
        let (all, own) = (policy.max_clients, policy.clients_per_user);
        let full = |whose: &str, limit, key| {
            Response::refused(
                true,
                format!("{whose} has its limit of {limit} clients; raise {key}"),
            )
        };
        let take = || {
            Ok::<_, Response>([
                node.usage.clients.take(all).ok_or_else(|| full("it", all, "max_clients"))?,
                (account.clients.take(own))
                    .ok_or_else(|| full(&format!("user {uid}"), own, "clients_per_user"))?,
            ])
        };
        let places = (uid != DAEMON_UID).then(take).transpose()?;
        let claim = service.as_ref().map(|service| self.owners.claim(service, uid));
        self.passes += 1;
        let credentials = credentials.clone();
        Ok(ClientGrant {
            id: self.passes,
            credentials,
            service,
            account,
            _places: places,
            _claim: claim,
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
        if service.starts_with(RESERVED) && credentials.uid != DAEMON_UID {
            let why = format!("service names that start with {RESERVED:?} are the daemon's own");
            return Err(Response::refused(false, why));
        }
        let denial = if policy.may_listen(credentials, service) {
            self.owners.obstacle(service, credentials.uid).filter(|_| !policy.is_shared(service))
        } else {
            let uid = credentials.uid;
            Some(format!("user {uid} may not listen on {service:?}; add it to the service's rule"))
        };
        denial.map_or(Ok(()), |why| Err(Reply::Denied(why).into()))
    }

    /// An account lasts as long as any client or sender of its user does.
    fn account(&mut self, node: &Node, uid: u32) -> Arc<Account> {
        self.accounts.get(&uid).and_then(Weak::upgrade).unwrap_or_else(|| {
            let account = Arc::new(Account::new(&node.usage));
            self.accounts.retain(|_, account| account.strong_count() > 0);
            self.accounts.insert(uid, Arc::downgrade(&account));
            account
        })
    }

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

    fn open_channels(
        &mut self,
        node: &Node,
        grant: Arc<ClientGrant>,
        is_writer: bool,
    ) -> io::Result<Response> {
        let (config, policy) = (&node.config, node.policy());
        let (is_own, listens) = (grant.credentials.uid == DAEMON_UID, grant.service.is_some());
        let streams = node.streams.as_ref().filter(|_| is_writer || listens && !is_own);
        let (shards, slots) = if is_writer || listens {
            (0..if listens { node.mailboxes.len() } else { 0 }, 0)
        } else {
            let shard = self.senders % node.mailboxes.len();
            self.senders += 1;
            (shard..shard + 1, if is_own { OWN_SENDERS } else { policy.senders_per_client })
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
            (0..geometry.channels).map(|_| doorbell()).collect::<io::Result<_>>()?;
        let presence = streams
            .filter(|_| listens)
            .map(|it| it.presence_file(grant.credentials.uid))
            .transpose()?;
        let durable = streams.and_then(|streams| Some((streams, doorbells.pop()?)));
        let mut descriptors = vec![file];
        // The shards hear of it before the client does, so a listener is live once it is welcomed.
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

/// The kernel gives the lowest free number, so refusing the highest ones keeps them free.
fn doorbell() -> io::Result<(Doorbell, Doorbell)> {
    let (ours, theirs) = Doorbell::pair()?;
    let needed = ours.as_fd().as_raw_fd() as u64 + SPARE_DESCRIPTORS;
    if getrlimit(Resource::Nofile).current.is_some_and(|limit| needed >= limit) {
        return Err(Errno::MFILE.into());
    }
    Ok((ours, theirs))
}
