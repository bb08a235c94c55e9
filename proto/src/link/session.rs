//! A session: the two keys that one handshake gave, and the datagrams sealed with them.

use alloc::boxed::Box;
use core::hash::{Hash, Hasher};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::keys::{Key, KeyId, prefix};
use crate::Time;
use crate::context::Cx;
use crate::wire::{Header, WireError};

/// The header, the session id and the counter, which are authenticated and not encrypted.
pub(super) const PREAMBLE: usize = Header::SIZE + 8;
/// The length of the authentication tag.
pub(super) const TAG: usize = 16;

/// How many datagrams one key may seal: the bound for AES-GCM in RFC 9001.
pub(crate) const SEAL_LIMIT: u32 = 1 << 23;

/// Why a sealed datagram or a handshake message was rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OpenError {
    Replayed,
    Forged,
}

impl OpenError {
    /// Counts the datagram as dropped.
    pub(super) fn count(self, cx: &mut Cx<'_>) {
        match self {
            Self::Replayed => cx.counters.dropped_replayed += 1,
            Self::Forged => cx.counters.dropped_forged += 1,
        }
    }
}

/// Owns one key for each direction, the nonce counter, and the replay window.
#[derive(Clone, Debug)]
pub(super) struct Session {
    id: u32,
    /// The cluster key that the handshake used.
    key: KeyId,
    began: Time,
    sealing: LessSafeKey,
    opening: LessSafeKey,
    /// The next counter, and so the next nonce. It starts at zero since the keys are new.
    sealed: u32,
    seen: ReplayWindow,
}

impl Session {
    pub(super) fn new(began: Time, id: u32, key: KeyId, sealing: &Key, opening: &Key) -> Self {
        let cipher = |key: &Key| {
            LessSafeKey::new(
                UnboundKey::new(&AES_256_GCM, key.bytes()).expect("a key has 256 bits"),
            )
        };
        let (sealing, opening) = (cipher(sealing), cipher(opening));
        Self { id, key, began, sealing, opening, sealed: 0, seen: ReplayWindow::default() }
    }

    pub(super) fn id(&self) -> u32 {
        self.id
    }

    pub(super) fn key(&self) -> KeyId {
        self.key
    }

    pub(super) fn began(&self) -> Time {
        self.began
    }

    /// Reads the session id of a sealed datagram.
    #[inline]
    pub(super) fn parse_id(datagram: &[u8]) -> Result<u32, WireError> {
        if datagram.len() < PREAMBLE + TAG {
            return Err(WireError::Truncated);
        }
        Ok(u32::from_le_bytes(prefix(&datagram[Header::SIZE..])))
    }

    /// How many datagrams the busier of its two keys has sealed, as far as this end knows.
    pub(super) fn key_usage(&self) -> u32 {
        self.sealed.max(self.seen.next)
    }

    /// Seals a datagram that has its header, and room for the rest of the preamble and the tag.
    #[inline]
    fn seal(&mut self, datagram: &mut [u8]) {
        assert!(self.sealed < SEAL_LIMIT);
        let (preamble, rest) = datagram.split_at_mut(PREAMBLE);
        let (payload, tag) = rest.split_at_mut(rest.len() - TAG);
        preamble[Header::SIZE..][..4].copy_from_slice(&self.id.to_le_bytes());
        preamble[Header::SIZE + 4..].copy_from_slice(&self.sealed.to_le_bytes());
        let computed = self.sealing.seal_in_place_separate_tag(
            nonce(self.sealed),
            Aad::from(preamble),
            payload,
        );
        tag.copy_from_slice(computed.expect("a datagram is within the cipher's limit").as_ref());
        self.sealed += 1;
    }

    /// Opens in place a datagram whose length [`Session::parse_id`] has checked.
    #[inline]
    pub(super) fn open<'a>(&mut self, datagram: &'a mut [u8]) -> Result<Opened<'a>, OpenError> {
        let (preamble, rest) = datagram.split_at_mut(PREAMBLE);
        let counter = u32::from_le_bytes(prefix(&preamble[Header::SIZE + 4..]));
        if counter >= SEAL_LIMIT {
            return Err(OpenError::Forged);
        }
        if !self.seen.is_new(counter) {
            return Err(OpenError::Replayed);
        }
        let opened = self.opening.open_in_place(nonce(counter), Aad::from(preamble), rest);
        let payload = opened.map_err(|_| OpenError::Forged)?;
        Ok(Opened { payload, is_latest: self.seen.insert(counter) })
    }
}

impl Hash for Session {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.id, self.began, self.sealed, &self.seen).hash(state);
    }
}

pub(super) struct Opened<'a> {
    pub(super) payload: &'a [u8],
    /// Whether no datagram that was sealed later has come.
    pub(super) is_latest: bool,
}

/// The nonce for a counter, as Noise encodes it for AES-GCM.
fn nonce(counter: u32) -> Nonce {
    let mut bytes = [0; 12];
    bytes[8..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

/// A link's sessions. The previous one is kept to open the datagrams that are still on their way.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Sessions {
    current: Option<Box<Session>>,
    previous: Option<Box<Session>>,
}

impl Sessions {
    /// The session to seal with, unless its key is used up.
    #[inline]
    pub(super) fn usable(&self) -> Option<&Session> {
        self.current.as_deref().filter(|session| session.sealed < SEAL_LIMIT)
    }

    #[inline]
    pub(super) fn seal(&mut self, datagram: &mut [u8]) {
        self.current.as_mut().expect("the caller has found a usable session").seal(datagram);
    }

    #[inline]
    pub(super) fn is_current(&self, id: u32) -> bool {
        self.current.as_ref().is_some_and(|session| session.id == id)
    }

    #[inline]
    pub(super) fn contains(&self, id: u32) -> bool {
        self.is_current(id) || self.previous.as_ref().is_some_and(|session| session.id == id)
    }

    #[inline]
    pub(super) fn find(&mut self, id: u32) -> Option<&mut Session> {
        let both = [&mut self.current, &mut self.previous];
        both.into_iter().find_map(|session| session.as_deref_mut().filter(|it| it.id == id))
    }

    pub(super) fn rotate(&mut self, session: Box<Session>) {
        self.previous = self.current.replace(session);
    }

    pub(super) fn retain(&mut self, keep: impl Fn(KeyId) -> bool) {
        for session in [&mut self.current, &mut self.previous] {
            session.take_if(|session| !keep(session.key));
        }
    }
}

const WORDS: u32 = 32;

/// Which counters have been seen: a ring of bits, as in RFC 6479.
#[derive(Clone, Debug, Default, Hash)]
struct ReplayWindow {
    /// One past the highest.
    next: u32,
    bits: [u64; WORDS as usize],
}

impl ReplayWindow {
    /// How far behind the highest a counter may be.
    const WIDTH: u32 = (WORDS - 1) * 64;

    fn word_and_bit(counter: u32) -> (usize, u64) {
        ((counter / 64 % WORDS) as usize, 1 << (counter % 64))
    }

    fn is_new(&self, counter: u32) -> bool {
        let (word, bit) = Self::word_and_bit(counter);
        counter >= self.next || (self.next - counter <= Self::WIDTH && self.bits[word] & bit == 0)
    }

    /// Returns whether `counter` is the highest so far.
    fn insert(&mut self, counter: u32) -> bool {
        for entered in (self.next.div_ceil(64)..=counter / 64).take(WORDS as usize) {
            self.bits[(entered % WORDS) as usize] = 0;
        }
        let (word, bit) = Self::word_and_bit(counter);
        self.bits[word] |= bit;
        self.next = self.next.max(counter + 1);
        self.next == counter + 1
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Keyring;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_window_takes_each_counter_within_reach_once(
            steps in prop::collection::vec(prop_oneof![-70..70, -2200..2200, -2..3], 1..300),
        ) {
            let (mut window, mut seen) = (ReplayWindow::default(), BTreeSet::new());
            let mut counter = 0u32;
            for step in steps {
                counter = counter.saturating_add_signed(step);
                let within = seen.last().is_none_or(|&top| top < counter + ReplayWindow::WIDTH);
                prop_assert_eq!(window.is_new(counter), within && !seen.contains(&counter));
                if window.is_new(counter) {
                    seen.insert(counter);
                    prop_assert_eq!(window.insert(counter), seen.last() == Some(&counter));
                }
            }
        }
    }

    fn looped() -> Sessions {
        let key = Key::from_bytes(&[1; 32]);
        let id = Keyring::new(core::slice::from_ref(&key), |_| ()).primary().id;
        let mut sessions = Sessions::default();
        sessions.rotate(Box::new(Session::new(Time(0), 7, id, &key, &key)));
        sessions
    }

    #[test]
    fn a_forgery_does_not_move_the_window() {
        let (mut sessions, mut datagram) = (looped(), [0; 40]);
        sessions.seal(&mut datagram);
        let session = sessions.find(7).unwrap();
        let mut open = |mut datagram: [u8; 40]| session.open(&mut datagram).map(drop);
        let (mut far_ahead, mut same_counter) = (datagram, datagram);
        far_ahead[PREAMBLE - 2] = 1;
        same_counter[PREAMBLE] ^= 1;

        assert_eq!(open(far_ahead), Err(OpenError::Forged));
        assert_eq!(open(same_counter), Err(OpenError::Forged));
        assert_eq!(open(datagram), Ok(()));
        assert_eq!(open(datagram), Err(OpenError::Replayed));
    }

    #[test]
    fn a_key_at_its_limit_seals_no_more() {
        let mut sessions = looped();
        sessions.find(7).unwrap().sealed = SEAL_LIMIT - 1;
        assert!(sessions.usable().is_some());
        sessions.seal(&mut [0; 40]);
        assert!(sessions.usable().is_none());
    }
}
