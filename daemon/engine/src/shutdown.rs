//! Taking every shard through a planned stop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_proto::{IsLocalId, ShutdownStage};

use crate::mailbox::{Command, Order};
use crate::node::Node;

const STEP: Duration = Duration::from_millis(1);
/// No hurry cuts a stage shorter than this, since `timeout` and its like send each signal twice.
const LEAST: Duration = Duration::from_millis(250);
/// How long the last datagrams have to go out.
const CLOSING: Duration = Duration::from_millis(250);

struct Stop<'a> {
    node: &'a Node,
    own: IsLocalId,
}

/// Lets what is in flight settle, for at most `drain_time` or until `is_hurried`, and tells the
/// peers. Returns whether everything settled.
pub fn drain(node: &Arc<Node>, is_hurried: impl Fn() -> bool) -> bool {
    let (start, drain_time, owner) = (Instant::now(), node.policy().drain_time, node.clone());
    let stop = Stop { node, own: Arc::new(move |client| owner.ids.contains(client)) };
    // Processes that keep one another busy are helped for half the time, and settle in the rest.
    let (help_ends, recall_at) = (start + drain_time / 2, start + drain_time * 4 / 5);
    let linger = Duration::from(node.config.params.shutdown_linger());
    stop.stage(ShutdownStage::Finishing, help_ends.min(start + linger), help_ends, &is_hurried);
    let mut is_settled = stop.stage(ShutdownStage::Draining, recall_at, help_ends, &is_hurried);
    if !is_settled {
        node.broadcast(|| Command::Recall);
        stop.stage(ShutdownStage::Draining, start + drain_time, start, &is_hurried);
    }
    // This comes last, since a listener may need an answer from the absent peer in order to settle.
    is_settled &= stop.stage(ShutdownStage::GivingBack, start + drain_time, start, &is_hurried);
    stop.stage(ShutdownStage::Closing, Instant::now() + CLOSING, start, &|| false);
    is_settled
}

impl Stop<'_> {
    /// Returns whether the stage was completed.
    fn stage(
        &self,
        stage: ShutdownStage,
        deadline: Instant,
        help_ends: Instant,
        is_hurried: &dyn Fn() -> bool,
    ) -> bool {
        let (start, mut helped) = (Instant::now(), Vec::new());
        loop {
            let Some((is_complete, awaited)) = self.step(stage, &helped, deadline + CLOSING) else {
                return false;
            };
            if is_complete && helped.is_empty() {
                return true;
            }
            let now = Instant::now();
            if now >= deadline || (is_hurried() && now >= start + LEAST) {
                return false;
            }
            helped = if is_complete || now >= help_ends { Vec::new() } else { awaited };
            std::thread::sleep(STEP);
        }
    }

    /// Whether every shard has completed the stage, and the processes that they wait for, in order.
    /// `None` if a shard has not answered.
    fn step(
        &self,
        stage: ShutdownStage,
        helped: &[i32],
        deadline: Instant,
    ) -> Option<(bool, Vec<i32>)> {
        let (reply, replies) = crossbeam_channel::bounded(self.node.mailboxes.len());
        let order = Order { stage, own: self.own.clone(), helped: helped.into(), reply };
        self.node.broadcast(|| Command::Leave(order.clone()));
        let (mut is_complete, mut awaited) = (true, Vec::new());
        for _ in &self.node.mailboxes {
            let progress = replies.recv_deadline(deadline).ok()?;
            is_complete &= progress.is_complete;
            awaited.extend(progress.awaited);
        }
        awaited.sort_unstable();
        Some((is_complete, awaited))
    }
}
