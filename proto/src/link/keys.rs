//! Cluster keys, and the secrets derived from them.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;

use zeroize::Zeroizing;

/// A cluster key. It is wiped when dropped, and never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(Zeroizing<[u8; Self::SIZE]>);

impl Key {
    /// Its length in bytes.
    pub const SIZE: usize = 32;

    /// The key made of these random bytes.
    pub fn from_bytes(bytes: &[u8; Self::SIZE]) -> Self {
        Self(Zeroizing::new(*bytes))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// What an endpoint needs to encrypt its links.
#[derive(Clone)]
#[allow(dead_code, clippy::type_complexity)]
pub struct Keyring {
    keys: Vec<Key>,
    entropy: Arc<dyn Fn(&mut [u8]) + Send + Sync>,
}

impl Keyring {
    /// How many keys one ring holds.
    pub const MAX_KEYS: usize = 8;

    /// The first key is used, and all are accepted. `entropy` fills a buffer with secret random
    /// bytes; it is called once for each handshake.
    ///
    /// # Panics
    /// If there is no key, or more than [`Keyring::MAX_KEYS`].
    pub fn new(keys: &[Key], entropy: impl Fn(&mut [u8]) + Send + Sync + 'static) -> Self {
        assert!((1..=Self::MAX_KEYS).contains(&keys.len()));
        Self { keys: keys.to_vec(), entropy: Arc::new(entropy) }
    }
}
