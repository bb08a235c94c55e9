//! Durable streams: the handle that writes one, and what a listener remembers of those it reads.

mod caller;
mod ledger;
mod mark;
mod outbox;
mod outcomes;
mod refusals;
mod stream;
mod waits;
mod writer;

use std::hash::{BuildHasher, RandomState};

pub(crate) use ledger::Ledger;
pub use mark::Durable;
pub use stream::Stream;
pub(crate) use stream::drop_stream;
pub use writer::{MessageWait, StreamWriter};

/// An id for a listener or a writer. The time tells a child's from its parent's.
fn new_id() -> u64 {
    let seed = (std::process::id(), std::time::Instant::now());
    RandomState::new().hash_one(seed) % (amo_ring::durable::presence::ID_LIMIT - 1) + 1
}
