//! A shard's senders, and the rules and quotas that decide whether their messages are accepted.

use std::ops::Range;
use std::sync::Arc;

use amo_proto::{Endpoint, SenderId, Time};
use amo_ring::{Address, Reason, Verdict};
use amo_status::Histogram;

use super::declared::DeclaredSender;
use super::quota::SenderQuota;
use super::routes::Target;
use crate::credentials::Credentials;
use crate::grant::ClientGrant;
use crate::node::Node;
use crate::policy::Policy;
use crate::report::OutcomeStats;
use crate::usage::{Account, Event, Permit};

/// Where a sender's client reads that sender's outcomes.
#[derive(Clone, Copy)]
pub(super) struct ClientSlot {
    /// The index of the client's attachment.
    pub(super) index: usize,
    /// The client's own number for the sender.
    pub(super) slot: u32,
}

/// What the shard knows of one of the endpoint's senders.
pub(super) struct SenderInfo {
    target: Target,
    service: Box<str>,
    /// `None` once the client has closed the sender, which may still have messages in flight.
    client: Option<ClientSlot>,
    /// The bytes of the messages that the shard refused, and so never gave to the endpoint.
    refused_bytes: u64,
    quota: SenderQuota,
    /// Whether the sender is on its session's list of senders that wait for room in the ring.
    is_blocked: bool,
    /// Whether a reload has forbidden its user to send to its service.
    is_denied: bool,
    _permit: Permit,
}

impl SenderInfo {
    pub(super) fn target_mut(&mut self) -> &mut Target {
        &mut self.target
    }

    #[inline]
    pub(super) fn client(&self) -> Option<ClientSlot> {
        self.client
    }

    #[inline]
    pub(super) fn is_denied(&self) -> bool {
        self.is_denied
    }

    /// Whether the sender carries a durable stream, whose store keeps every unconfirmed message.
    pub(super) fn is_stream(&self) -> bool {
        &*self.service == amo_proto::durable::SERVICE
    }

    /// Returns whether the sender was blocked before.
    pub(super) fn set_blocked(&mut self, is_blocked: bool) -> bool {
        std::mem::replace(&mut self.is_blocked, is_blocked)
    }

    /// Counts messages that the endpoint has accepted, which cost `bytes` together.
    #[inline]
    pub(super) fn add_accepted(&mut self, now: Time, numbers: Range<u64>, bytes: u64) {
        self.quota.add(now, numbers, bytes);
    }

    /// Counts a refused message. Returns the total to publish to the client as freed.
    pub(super) fn add_refused(&mut self, bytes: u64) -> u64 {
        self.refused_bytes += bytes;
        self.refused_bytes + self.quota.freed()
    }

    /// The endpoint has freed `total` bytes so far. Returns the total to publish to the client,
    /// which counts refused messages as buffered too.
    #[inline]
    pub(super) fn set_freed(&mut self, total: u64) -> u64 {
        self.quota.set_freed(total);
        self.refused_bytes + total
    }
}

/// Owns a [`SenderInfo`] for each of the endpoint's senders, the shard's copy of the policy, and
/// the statistics of outcomes. Sessions call it as they read rings, and `Apps` as outcomes come.
pub(super) struct SenderTable {
    node: Arc<Node>,
    policy: Arc<Policy>,
    /// By [`SenderId`].
    infos: Vec<Option<Box<SenderInfo>>>,
    stats: OutcomeStats,
}

impl SenderTable {
    pub(super) fn new(node: Arc<Node>) -> Self {
        Self { policy: node.policy(), node, infos: Vec::new(), stats: OutcomeStats::default() }
    }

    #[inline]
    pub(super) fn get(&mut self, sender: SenderId) -> &mut SenderInfo {
        self.infos[sender.0].as_mut().expect("the endpoint names only senders that it was given")
    }

    /// Gives a declared sender to the endpoint, if the rules and the limits allow it.
    #[cold]
    pub(super) fn open(
        &mut self,
        now: Time,
        endpoint: &mut Endpoint,
        declared: &DeclaredSender,
        client: ClientSlot,
        ClientGrant { credentials, account, .. }: &ClientGrant,
    ) -> Result<SenderId, Reason> {
        let Address { host, service } = declared.address();
        let Self { node, policy, infos, .. } = self;
        if !policy.may_send(credentials, service) {
            return Err(Reason::Denied);
        }
        if endpoint.table_sizes().senders >= policy.limits.max_senders {
            return Err(Reason::Busy);
        }
        let permit = account.senders.acquire(policy.senders_per_user).ok_or(Reason::Quota)?;
        // Rule 1: a sender gets a fresh id if the one that it presents is in use, or another
        // user's.
        let returning = declared
            .returning()
            .filter(|identity| node.ids.adopt(identity.initiator, credentials.uid));
        let Ok(sender) = endpoint.open_sender(now, service, credentials.uid, returning) else {
            returning.inspect(|identity| node.ids.retire(identity.initiator));
            return Err(Reason::Busy);
        };
        if infos.len() <= sender.0 {
            infos.resize_with(sender.0 + 1, || None);
        }
        let info = infos[sender.0].insert(Box::new(SenderInfo {
            target: Target::new(host, service),
            service: service.into(),
            client: Some(client),
            refused_bytes: declared.refused_bytes(),
            quota: SenderQuota::new(account.clone()),
            is_blocked: false,
            is_denied: false,
            _permit: permit,
        }));
        endpoint.set_returnable(sender, declared.takes_back() || info.is_stream());
        Ok(sender)
    }

    /// Parts a sender from its client. The endpoint goes on with the messages that it has.
    pub(super) fn close(&mut self, now: Time, endpoint: &mut Endpoint, sender: SenderId) {
        let info = self.get(sender);
        info.client = None;
        // Nobody is left to take its messages back, so a shutdown must try to deliver them.
        endpoint.set_returnable(sender, info.is_stream());
        endpoint.close_sender(now, sender);
    }

    /// Forgets a closed sender that the endpoint has finished with.
    pub(super) fn remove(&mut self, sender: SenderId) {
        self.infos[sender.0] = None;
    }

    /// Whether there is memory for a user's next message, of whatever size. `uncharged` bytes have
    /// been accepted and are not on the meters yet.
    #[inline]
    pub(super) fn check_memory(&self, account: &Account, uncharged: usize) -> Result<(), Reason> {
        if account.memory.get() + uncharged >= self.policy.memory_per_user {
            Err(Reason::Quota)
        } else if self.node.usage.memory.get() + uncharged >= self.policy.max_memory {
            Err(Reason::Busy)
        } else {
            Ok(())
        }
    }

    /// Counts the outcome of some of a sender's messages, and refunds their memory.
    #[inline]
    pub(super) fn settle(
        &mut self,
        now: Time,
        sender: SenderId,
        numbers: &Range<u64>,
        verdict: Verdict,
    ) {
        self.stats.count(verdict, numbers.end - numbers.start);
        if let Some(info) = &mut self.infos[sender.0] {
            info.quota.settle(numbers, |start, messages| {
                if verdict == Verdict::Done {
                    self.stats.latency.done.record((now - start).0, messages);
                }
            });
        }
    }

    /// Counts a message that the shard has refused.
    pub(super) fn count_refusal(&mut self, reason: Reason) {
        self.stats.count(Verdict::NotDelivered(reason), 1);
        self.node.usage.count(match reason {
            Reason::Denied => Event::MessageDenied,
            _ => Event::MessageOverLimit,
        });
    }

    pub(super) fn stats(&self) -> &OutcomeStats {
        &self.stats
    }

    /// The histogram of the time that listeners take to settle a message.
    #[inline]
    pub(super) fn settle_times_mut(&mut self) -> &mut Histogram {
        &mut self.stats.latency.settled
    }

    pub(super) fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Applies a new policy, to open senders too. `credentials` is given an attachment's index.
    pub(super) fn set_policy<'a>(
        &mut self,
        policy: Arc<Policy>,
        credentials: impl Fn(usize) -> &'a Credentials,
    ) {
        for info in self.infos.iter_mut().flatten() {
            if let Some(client) = info.client {
                info.is_denied = !policy.may_send(credentials(client.index), &info.service);
            }
        }
        self.policy = policy;
    }

    /// The service that a sender sends to, if its address is plainly this node's.
    pub(super) fn local_service(&self, sender: SenderId) -> Option<&str> {
        let info = self.infos[sender.0].as_ref()?;
        let is_local = match &info.target {
            Target::Local => true,
            Target::Address(address) => self.node.addresses.contains(address),
            Target::Named(..) => false,
        };
        is_local.then_some(&info.service)
    }

    /// Frees the room that the table no longer needs.
    pub(super) fn shrink(&mut self) {
        while self.infos.pop_if(|last| last.is_none()).is_some() {}
        self.infos.shrink_to_fit();
    }
}
