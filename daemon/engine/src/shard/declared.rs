//! A sender between its `Open` record and its first accepted message, and the form that a sender's
//! identity has in shared memory.

use amo_proto::{Identity, Incarnation, InitiatorId, Stamp};
use amo_ring::{Address, Corrupt};

use crate::usage::Permit;

/// The size of an identity at the start of an `Open` record's payload.
const IDENTITY_BYTES: usize = 32;

/// A sender that its client has opened, and that the endpoint does not know yet. It lives in its
/// client's slot until [`SenderTable::open`](super::senders::SenderTable::open) accepts it.
pub(super) struct DeclaredSender {
    address: String,
    /// The identity that the sender had with the previous daemon.
    returning: Option<Identity>,
    /// Whether its library can take messages back at a shutdown.
    takes_back: bool,
    refused_bytes: u64,
    _permit: Permit,
}

impl DeclaredSender {
    /// Parses the payload of an `Open` record. It is in shared memory, so it is copied first.
    pub(super) fn parse(
        payload: &[u8],
        is_returning: bool,
        takes_back: bool,
        permit: Permit,
    ) -> Result<Self, Corrupt> {
        const MALFORMED: Corrupt = Corrupt("a sender's address is malformed");
        if payload.len() > IDENTITY_BYTES + Address::MAX_LEN {
            return Err(MALFORMED);
        }
        let bytes = payload.to_vec();
        let (returning, address) = if is_returning {
            let (identity, address) = bytes.split_first_chunk().ok_or(MALFORMED)?;
            (Some(decode_identity(identity)), address)
        } else {
            (None, &bytes[..])
        };
        let address = str::from_utf8(address).ok().filter(|text| Address::parse(text).is_ok());
        let address = address.ok_or(MALFORMED)?.into();
        Ok(Self { address, returning, takes_back, refused_bytes: 0, _permit: permit })
    }

    pub(super) fn address(&self) -> Address<'_> {
        Address::parse(&self.address).expect("the address was checked when it was declared")
    }

    pub(super) fn returning(&self) -> Option<Identity> {
        self.returning
    }

    pub(super) fn takes_back(&self) -> bool {
        self.takes_back
    }

    pub(super) fn refused_bytes(&self) -> u64 {
        self.refused_bytes
    }

    /// Counts a refused message. Returns the bytes refused so far.
    pub(super) fn add_refused(&mut self, bytes: u64) -> u64 {
        self.refused_bytes += bytes;
        self.refused_bytes
    }
}

/// The words that a shard stores in a sender's slot. The library hands them back in an `Open`.
pub(super) fn encode_identity(identity: Identity) -> amo_ring::Identity {
    let Identity { initiator, number, stamp } = identity;
    [initiator.0 as u64, (initiator.0 >> 64) as u64, number.0.into(), stamp.0]
}

fn decode_identity(bytes: &[u8; IDENTITY_BYTES]) -> Identity {
    let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
    let initiator = InitiatorId(u128::from(word(1)) << 64 | u128::from(word(0)));
    Identity { initiator, number: Incarnation(word(2) as u32), stamp: Stamp(word(3)) }
}
