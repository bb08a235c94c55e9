//! A session: the two keys that one handshake gave, and the datagrams sealed with them.

use alloc::boxed::Box;
use core::hash::{Hash, Hasher};

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::keys::{Key, KeyId, prefix};
use crate::Time;
use crate::wire::{Header, WireError};

/// The header, the session id and the counter, which are authenticated and not encrypted.
pub(super) const PREAMBLE: usize = Header::SIZE + 8;
pub(super) const TAG: usize = 16;

/// How many datagrams one key may seal: the bound for AES-GCM in RFC 9001.
pub(crate) const SEAL_LIMIT: u32 = 1 << 23;

/// Why a sealed datagram was not opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unopened {
    Replayed,
    Forged,
}

#[derive(Clone, Debug)]
pub(super) struct Session {
    pub(super) id: u32,
    pub(super) key: KeyId,
    pub(super) began: Time,
    sealing: LessSafeKey,
    opening: LessSafeKey,
    /// The next counter, and so the next nonce. It starts at zero since the keys are new.
    sealed: u32,
    seen: ReplayWindow,
}

impl Session {
    pub(super) fn new(began: Time, id: u32, key: KeyId, sealing: &Key, opening: &Key) -> Self {
        let cipher = |key: &Key| {
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &*key.0).expect("it has 256 bits"))
        };
        let (sealing, opening) = (cipher(sealing), cipher(opening));
        Self { id, key, began, sealing, opening, sealed: 0, seen: ReplayWindow::default() }
    }

    /// The session that a sealed datagram names.
    #[inline]
    pub(super) fn named_by(datagram: &[u8]) -> Result<u32, WireError> {
        if datagram.len() < PREAMBLE + TAG {
            return Err(WireError::Truncated);
        }
        Ok(u32::from_le_bytes(prefix(&datagram[Header::SIZE..])))
    }

    /// How many datagrams the busier of its two keys has sealed, as far as this end knows.
    pub(super) fn wear(&self) -> u32 {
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
        let made = self.sealing.seal_in_place_separate_tag(
            nonce(self.sealed),
            Aad::from(preamble),
            payload,
        );
        tag.copy_from_slice(made.expect("a datagram is within the cipher's limit").as_ref());
        self.sealed += 1;
    }

    /// Opens in place a datagram that [`Session::named_by`] has passed.
    #[inline]
    pub(super) fn open<'a>(&mut self, datagram: &'a mut [u8]) -> Result<Opened<'a>, Unopened> {
        let (preamble, rest) = datagram.split_at_mut(PREAMBLE);
        let counter = u32::from_le_bytes(prefix(&preamble[Header::SIZE + 4..]));
        if counter >= SEAL_LIMIT {
            return Err(Unopened::Forged);
        }
        if !self.seen.is_new(counter) {
            return Err(Unopened::Replayed);
        }
        let opened = self.opening.open_in_place(nonce(counter), Aad::from(preamble), rest);
        let payload = opened.map_err(|_| Unopened::Forged)?;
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
    /// Whether nothing that was sealed after it has come.
    pub(super) is_latest: bool,
}

/// As Noise encodes it for AES-GCM.
fn nonce(counter: u32) -> Nonce {
    let mut bytes = [0; 12];
    bytes[8..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

/// A link's sessions. The one before the present one still opens what is on its way.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Sessions {
    current: Option<Box<Session>>,
    previous: Option<Box<Session>>,
}

impl Sessions {
    /// The one to seal with.
    #[inline]
    pub(super) fn usable(&self) -> Option<&Session> {
        self.current.as_deref().filter(|session| session.sealed < SEAL_LIMIT)
    }

    #[inline]
    pub(super) fn seal(&mut self, datagram: &mut [u8]) {
        self.current.as_mut().expect("the caller has found it usable").seal(datagram);
    }

    /// The session with this id, and whether it is the present one.
    #[inline]
    pub(super) fn find(&mut self, id: u32) -> Option<(&mut Session, bool)> {
        let both = [(&mut self.current, true), (&mut self.previous, false)];
        both.into_iter().find_map(|(session, is_current)| {
            Some((session.as_deref_mut().filter(|session| session.id == id)?, is_current))
        })
    }

    pub(super) fn renew(&mut self, session: Box<Session>) {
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
    const REACH: u32 = (WORDS - 1) * 64;

    fn place(counter: u32) -> (usize, u64) {
        ((counter / 64 % WORDS) as usize, 1 << (counter % 64))
    }

    fn is_new(&self, counter: u32) -> bool {
        let (word, bit) = Self::place(counter);
        counter >= self.next || (self.next - counter <= Self::REACH && self.bits[word] & bit == 0)
    }

    /// Returns whether it is the highest.
    fn insert(&mut self, counter: u32) -> bool {
        for entered in (self.next.div_ceil(64)..=counter / 64).take(WORDS as usize) {
            self.bits[(entered % WORDS) as usize] = 0;
        }
        let (word, bit) = Self::place(counter);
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
                let within = seen.last().is_none_or(|&top| top < counter + ReplayWindow::REACH);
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
        let id = Keyring::new(core::slice::from_ref(&key), |_| ()).used().id;
        let mut sessions = Sessions::default();
        sessions.renew(Box::new(Session::new(Time(0), 7, id, &key, &key)));
        sessions
    }

    #[test]
    fn a_forgery_does_not_move_the_window() {
        let (mut sessions, mut datagram) = (looped(), [0; 40]);
        sessions.seal(&mut datagram);
        let (session, _) = sessions.find(7).unwrap();
        let mut open = |mut datagram: [u8; 40]| session.open(&mut datagram).map(drop);
        let (mut far_ahead, mut same_counter) = (datagram, datagram);
        far_ahead[PREAMBLE - 2] = 1;
        same_counter[PREAMBLE] ^= 1;

        assert_eq!(open(far_ahead), Err(Unopened::Forged));
        assert_eq!(open(same_counter), Err(Unopened::Forged));
        assert_eq!(open(datagram), Ok(()));
        assert_eq!(open(datagram), Err(Unopened::Replayed));
    }

    #[test]
    fn a_key_at_its_limit_seals_no_more() {
        let mut sessions = looped();
        sessions.find(7).unwrap().0.sealed = SEAL_LIMIT - 1;
        assert!(sessions.usable().is_some());
        sessions.seal(&mut [0; 40]);
        assert!(sessions.usable().is_none());
    }
}
