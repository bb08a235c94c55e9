//! Running a shard a step at a time, on a thread that has other work.

use std::sync::Arc;
use std::time::Instant;

use super::Shard;
use crate::node::Node;

/// The most turns of one step: to read a message, to send it, and to send what that led to.
const TURNS: usize = 3;

impl Shard {
    pub fn belongs_to(&self, node: &Arc<Node>) -> bool {
        Arc::ptr_eq(&self.node, node)
    }

    /// Whether a peer has yet to say that it has received something.
    pub fn has_unacknowledged(&self) -> bool {
        self.endpoint.has_unacknowledged()
    }

    /// Takes a turn, and sends what it built. If it has been idle, it first sleeps, up to `until`.
    #[inline]
    pub fn step(&mut self, until: Option<Instant>) {
        let mut step = || {
            if !self.has_more && self.has_spun() {
                let left = until.map(|until| until.saturating_duration_since(Instant::now()));
                if left.is_none_or(|left| !left.is_zero()) {
                    self.sleep(left)?;
                }
            }
            for _ in 0..TURNS {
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
