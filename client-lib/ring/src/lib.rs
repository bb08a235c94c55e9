//! What `amo` and `amo-daemon` share: the attach protocol and the layout of shared memory.
//!
//! A client [attaches](attach) over a Unix socket and gets one [`Memory`], with a *channel* for each
//! shard that it uses. A channel is a ring each way, and a [`Doorbell`] by which either side wakes
//! the other or notices its death. Each side works its end through a [`RingPair`].
//!
//! Applications link `amo`, not this crate.

mod address;
pub mod attach;
mod doorbell;
pub mod durable;
mod layout;
mod memory;
pub mod paths;
mod reason;
mod record;
mod ring_pair;

pub use address::{Address, AddressError, DEFAULT_PORT, Host, check_service};
pub use doorbell::{Doorbell, Hangup};
pub use layout::{Geometry, Identity, MESSAGE_OVERHEAD, Side, Slot, VERSION};
pub use memory::Memory;
pub use reason::{Reason, Verdict};
pub use record::{Down, Record, Up};
pub use ring_pair::{BatchReader, Corrupt, Frame, NoRoom, RingPair, RingWatcher};

// Loom's atomics, of which a model can weaken any one ordering.
#[cfg(loom)]
#[path = "../tests/loom/atomic.rs"]
pub mod atomic;
#[cfg(not(loom))]
use std::sync::atomic;
