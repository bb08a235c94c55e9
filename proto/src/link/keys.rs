//! Cluster keys, and the secrets derived from them.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;

use ring::{hkdf, hmac};
use zeroize::Zeroizing;

/// A cluster key. It is wiped when dropped, and never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(Zeroizing<[u8; Self::SIZE]>);

impl Key {
    /// The length of a key, in bytes.
    pub const SIZE: usize = 32;

    /// The key made of these random bytes.
    pub fn from_bytes(bytes: &[u8; Self::SIZE]) -> Self {
        Self(Zeroizing::new(*bytes))
    }

    /// Takes over bytes that a handshake has derived.
    pub(super) fn from_secret(bytes: [u8; Self::SIZE]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    pub(super) fn bytes(&self) -> &[u8; Self::SIZE] {
        &self.0
    }

    fn filled(fill: impl FnOnce(&mut [u8])) -> Self {
        let mut key = Self::from_bytes(&[0; Self::SIZE]);
        fill(&mut *key.0);
        key
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// Tells one cluster key from another. It is never sent or stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct KeyId(u64);

/// The subkeys derived from one cluster key, each for one use.
pub(super) struct Secret {
    pub(super) id: KeyId,
    /// Noise's pre-shared key.
    pub(super) psk: Key,
    /// Signs handshake datagrams, so that one from a stranger costs no key exchange.
    pub(super) mac: hmac::Key,
    /// Makes session ids.
    pub(super) session_id_key: hmac::Key,
}

impl Secret {
    fn derive(key: &Key) -> Self {
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"amo link 1").extract(&*key.0);
        let expand = |label: &[u8]| {
            Key::filled(|bytes| {
                let filled = root.expand(&[label], hkdf::HKDF_SHA256).and_then(|it| it.fill(bytes));
                filled.expect("a key is as long as the hash");
            })
        };
        let signer = |label| hmac::Key::new(hmac::HMAC_SHA256, &*expand(label).0);
        Self {
            id: KeyId(u64::from_le_bytes(prefix(&*expand(b"id").0))),
            psk: expand(b"psk"),
            mac: signer(b"mac"),
            session_id_key: signer(b"session"),
        }
    }
}

pub(super) fn prefix<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes.first_chunk().expect("the caller knows its length")
}

type Entropy = dyn Fn(&mut [u8]) + Send + Sync;

/// What an endpoint needs to encrypt its links.
#[derive(Clone)]
pub struct Keyring {
    secrets: Arc<[Secret]>,
    entropy: Arc<Entropy>,
}

impl Keyring {
    /// How many keys one ring holds.
    pub const MAX_KEYS: usize = 8;

    /// The first key is used, and all are accepted. `entropy` fills a buffer with secret random
    /// bytes; it is called once for each handshake, and for each new address of a peer.
    ///
    /// # Panics
    /// If there is no key, or more than [`Keyring::MAX_KEYS`].
    pub fn new(keys: &[Key], entropy: impl Fn(&mut [u8]) + Send + Sync + 'static) -> Self {
        assert!((1..=Self::MAX_KEYS).contains(&keys.len()));
        let secrets = keys.iter().map(Secret::derive).collect::<Vec<_>>().into();
        Self { secrets, entropy: Arc::new(entropy) }
    }

    /// The key for new handshakes.
    pub(super) fn primary(&self) -> &Secret {
        &self.secrets[0]
    }

    pub(super) fn accepted(&self) -> impl Iterator<Item = &Secret> {
        self.secrets.iter()
    }

    pub(super) fn get(&self, id: KeyId) -> Option<&Secret> {
        self.accepted().find(|secret| secret.id == id)
    }

    pub(super) fn random(&self) -> Key {
        Key::filled(|bytes| (self.entropy)(bytes))
    }
}
