//! Running a shard a step at a time, on a thread that has other work.

use std::sync::Arc;
use std::time::Instant;

use super::Shard;
use crate::node::Node;

/// The most turns of one step: to read a message, to send it, and to send what that led to.
const MAX_TURNS_PER_STEP: usize = 3;

impl Shard {
    /// Whether this is a shard of `node`.
    pub fn belongs_to(&self, node: &Arc<Node>) -> bool {
        Arc::ptr_eq(&self.node, node)
    }

    /// Whether the shard has sent something that a peer has yet to acknowledge.
    pub fn has_unacknowledged(&self) -> bool {
        self.endpoint.has_unacknowledged()
    }

    /// Takes a turn, and sends what that built. A shard that has been idle first sleeps, up to
    /// `until`.
    #[inline]
    pub fn step(&mut self, until: Option<Instant>) {
        let mut step = || {
            if !self.has_more && self.should_sleep() {
                let left = until.map(|until| until.saturating_duration_since(Instant::now()));
                if left.is_none_or(|left| !left.is_zero()) {
                    self.sleep(left)?;
                }
            }
            for _ in 0..MAX_TURNS_PER_STEP {
                self.has_more = self.turn()?;
                if !self.network.has_sends() {
                    break;
                }
            }
            std::io::Result::Ok(())
        };
        step().expect("the kernel refused a call that cannot fail");
    }
}
