//! A shard's senders, and which of their messages the rules and the quotas let in.

use std::ops::Range;
use std::sync::Arc;

use amo_proto::{Identity, Incarnation, InitiatorId, SenderId, Stamp, Time};
use amo_ring::{Address, Corrupt, Reason, Verdict};

use super::attachment::Serving;
use super::routes::Target;
use super::tab::Tab;
use crate::grant::ClientGrant;
use crate::node::Node;
use crate::policy::Policy;
use crate::report::Tally;
use crate::usage::{Account, Unit};

/// What the shard knows of one of the endpoint's senders.
pub(super) struct SenderInfo {
    pub(super) target: Target,
    pub(super) service: Box<str>,
    /// Its client and slot, until it is closed.
    pub(super) home: Option<(usize, u32)>,
    /// The bytes of the messages that the endpoint never got.
    pub(super) refused: u64,
    pub(super) tab: Tab,
    /// Whether it is on its client's list of those that wait for room.
    pub(super) is_blocked: bool,
    /// Whether the rules have changed against it.
    pub(super) is_denied: bool,
    _place: Unit,
}

impl SenderInfo {
    /// Whether it carries a durable stream, whose store keeps every message that is not confirmed.
    pub(super) fn is_stream(&self) -> bool {
        &*self.service == amo_proto::durable::SERVICE
    }

    /// How many bytes have left its buffer, as its client counts.
    pub(super) fn freed(&self) -> u64 {
        self.refused + self.tab.freed()
    }
}

pub(super) struct SenderTable {
    pub(super) node: Arc<Node>,
    pub(super) policy: Arc<Policy>,
    pub(super) infos: Vec<Option<Box<SenderInfo>>>,
    pub(super) tally: Tally,
}

impl SenderTable {
    #[inline]
    pub(super) fn get(&mut self, sender: SenderId) -> &mut SenderInfo {
        self.infos[sender.0].as_mut().expect("the endpoint names only senders that it was given")
    }

    /// Books the outcome of some of a sender's messages.
    #[inline]
    pub(super) fn settle(
        &mut self,
        now: Time,
        sender: SenderId,
        numbers: &Range<u64>,
        verdict: Verdict,
    ) {
        self.tally.count(verdict, numbers.end - numbers.start);
        if let Some(info) = &mut self.infos[sender.0] {
            info.tab.settle(numbers, |start, messages| {
                if verdict == Verdict::Done {
                    self.tally.latency.done.record((now - start).0, messages);
                }
            });
        }
    }

    /// Whether there is memory for a user's next message, of whatever size. `uncharged` bytes
    /// are not on the meters yet.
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
}

/// A sender that has had no message accepted yet.
pub(super) struct Named {
    address: String,
    returning: Option<Identity>,
    /// Whether its library can take messages back at a shutdown.
    takes_back: bool,
    pub(super) refused: u64,
    _place: Unit,
}

pub(super) fn to_words(Identity { initiator, number, stamp }: Identity) -> amo_ring::Identity {
    [initiator.0 as u64, (initiator.0 >> 64) as u64, number.0.into(), stamp.0]
}

fn from_bytes(bytes: &[u8; 32]) -> Identity {
    let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
    let initiator = InitiatorId(u128::from(word(1)) << 64 | u128::from(word(0)));
    Identity { initiator, number: Incarnation(word(2) as u32), stamp: Stamp(word(3)) }
}

impl Named {
    /// Reads the payload of an `Open`, which is in shared memory.
    pub(super) fn read(
        payload: &[u8],
        returning: bool,
        takes_back: bool,
        place: Unit,
    ) -> Result<Self, Corrupt> {
        const BAD: Corrupt = Corrupt("a sender's address is malformed");
        let bytes =
            Some(payload).filter(|bytes| bytes.len() <= 32 + Address::MAX_LEN).ok_or(BAD)?.to_vec();
        let (returning, address) = match returning {
            true => bytes
                .split_first_chunk()
                .map(|(identity, rest)| (Some(from_bytes(identity)), rest))
                .ok_or(BAD)?,
            false => (None, &bytes[..]),
        };
        let address =
            str::from_utf8(address).ok().filter(|text| Address::parse(text).is_ok()).ok_or(BAD)?;
        Ok(Self { address: address.into(), returning, takes_back, refused: 0, _place: place })
    }

    #[cold]
    pub(super) fn open(
        &self,
        slot: u32,
        ClientGrant { credentials, account, .. }: &ClientGrant,
        serving: &mut Serving<'_>,
    ) -> Result<SenderId, Reason> {
        let Address { host, service } =
            Address::parse(&self.address).expect("it was checked when it was named");
        let SenderTable { node, policy, infos, .. } = serving.senders;
        if !policy.may_send(credentials, service) {
            return Err(Reason::Denied);
        }
        if serving.endpoint.table_sizes().senders >= policy.limits.max_senders {
            return Err(Reason::Busy);
        }
        let place = account.senders.take(policy.senders_per_user).ok_or(Reason::Quota)?;
        // Rule 1: a second claimant gets a fresh id, and so does another user.
        let returning =
            self.returning.filter(|identity| node.ids.adopt(identity.initiator, credentials.uid));
        let Ok(sender) =
            serving.endpoint.open_sender(serving.now, service, credentials.uid, returning)
        else {
            returning.inspect(|identity| node.ids.retire(identity.initiator));
            return Err(Reason::Busy);
        };
        if infos.len() <= sender.0 {
            infos.resize_with(sender.0 + 1, || None);
        }
        let info = infos[sender.0].insert(Box::new(SenderInfo {
            target: Target::new(host, service),
            service: service.into(),
            home: Some((serving.index, slot)),
            refused: self.refused,
            tab: Tab::new(account.clone()),
            is_blocked: false,
            is_denied: false,
            _place: place,
        }));
        serving.endpoint.set_returnable(sender, self.takes_back || info.is_stream());
        Ok(sender)
    }
}
