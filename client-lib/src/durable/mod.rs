//! Durable streams: the handle that writes one, and what a listener remembers of those it reads.

mod caller;
mod inbox;
mod outbox;
mod outcomes;
mod position;
mod refusals;
mod stream;
mod unstored;
mod waits;
mod writer;

use std::hash::{BuildHasher, RandomState};

pub(crate) use inbox::{DurableInbox, DurableMessage};
pub use position::Durable;
pub use stream::Stream;
pub(crate) use stream::drop_stream;
pub use writer::{MessageWait, StreamWriter};

/// A random id for a listener or a writer. The pid and the time are hashed in, since a forked child
/// has its parent's random keys.
fn new_id() -> u64 {
    let seed = (std::process::id(), std::time::Instant::now());
    RandomState::new().hash_one(seed) % (amo_ring::durable::presence::ID_LIMIT - 1) + 1
}
