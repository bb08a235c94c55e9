//! Durable streams: the handle that writes one, and what a listener remembers of those it reads.

mod ledger;
mod mark;
mod outbox;
mod stream;

use std::hash::{BuildHasher, RandomState};

pub(crate) use ledger::Ledger;
pub use mark::Durable;
pub use stream::Stream;
pub(crate) use stream::drop_stream;

/// An id for a listener or a writer. The time tells a child's from its parent's.
fn new_id() -> u64 {
    let seed = (std::process::id(), std::time::Instant::now());
    RandomState::new().hash_one(seed) % (amo_ring::durable::presence::IDS - 1) + 1
}
