//! Taking every shard through the stages of a shutdown, from the control thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_proto::{IsLocalId, ShutdownStage};

use crate::mailbox::{Command, ShutdownProgress, ShutdownStep};
use crate::node::Node;

/// How often the shards are asked for their progress.
const POLL_PERIOD: Duration = Duration::from_millis(1);
/// A second signal cuts no stage shorter than this, since `timeout` and its like send each twice.
const MIN_STAGE_TIME: Duration = Duration::from_millis(250);
/// How long the last datagrams have to go out, and how late a shard may be in answering.
const CLOSING_TIME: Duration = Duration::from_millis(250);

/// Lets what is in flight settle, for at most `drain_time` or until `is_hurried`, and tells the
/// peers. Returns whether everything settled.
///
/// The shards stop reading the rings of sending clients. A process with a listener that has
/// something to settle is exempt for a time, since the listener may need to send in order to
/// settle.
pub fn drain(node: &Arc<Node>, is_hurried: impl Fn() -> bool) -> bool {
    use ShutdownStage::{Closing, Draining, Finishing, GivingBack};

    let (start, drain_time, shared) = (Instant::now(), node.policy().drain_time, node.clone());
    let drain = Drain { node, is_local_id: Arc::new(move |id| shared.ids.contains(id)) };
    // Processes that keep one another busy are exempt for half the time, and settle in the rest.
    let exempt_until = start + drain_time / 2;
    let (stop_listeners_at, deadline) = (start + drain_time * 4 / 5, start + drain_time);
    let linger = Duration::from(node.config.params.shutdown_linger());
    drain.run_stage(Finishing, exempt_until.min(start + linger), exempt_until, &is_hurried);
    let mut is_settled = drain.run_stage(Draining, stop_listeners_at, exempt_until, &is_hurried);
    if !is_settled {
        node.broadcast(|| Command::StopListeners);
        drain.run_stage(Draining, deadline, start, &is_hurried);
    }
    // This comes last, since a listener may need an answer from the absent peer in order to settle.
    is_settled &= drain.run_stage(GivingBack, deadline, start, &is_hurried);
    drain.run_stage(Closing, Instant::now() + CLOSING_TIME, start, &|| false);
    is_settled
}

struct Drain<'a> {
    node: &'a Node,
    is_local_id: IsLocalId,
}

impl Drain<'_> {
    /// Returns whether the stage was completed, with no process exempt.
    fn run_stage(
        &self,
        stage: ShutdownStage,
        deadline: Instant,
        exempt_until: Instant,
        is_hurried: &dyn Fn() -> bool,
    ) -> bool {
        let (start, mut exempt_pids) = (Instant::now(), Vec::new());
        loop {
            let Some(ShutdownProgress { is_complete, unsettled_pids }) =
                self.step(stage, &exempt_pids, deadline + CLOSING_TIME)
            else {
                return false;
            };
            if is_complete && exempt_pids.is_empty() {
                return true;
            }
            let now = Instant::now();
            if now >= deadline || (is_hurried() && now >= start + MIN_STAGE_TIME) {
                return false;
            }
            exempt_pids =
                if is_complete || now >= exempt_until { Vec::new() } else { unsettled_pids };
            std::thread::sleep(POLL_PERIOD);
        }
    }

    /// The progress of all shards together, with the pids sorted. `None` if a shard has not
    /// answered.
    fn step(
        &self,
        stage: ShutdownStage,
        exempt_pids: &[i32],
        deadline: Instant,
    ) -> Option<ShutdownProgress> {
        let (reply, replies) = crossbeam_channel::bounded(self.node.mailboxes.len());
        let is_local_id = self.is_local_id.clone();
        let step = ShutdownStep { stage, is_local_id, exempt_pids: exempt_pids.into(), reply };
        self.node.broadcast(|| Command::Shutdown(step.clone()));
        let mut total = ShutdownProgress { is_complete: true, unsettled_pids: Vec::new() };
        for _ in &self.node.mailboxes {
            let progress = replies.recv_deadline(deadline).ok()?;
            total.is_complete &= progress.is_complete;
            total.unsettled_pids.extend(progress.unsettled_pids);
        }
        total.unsettled_pids.sort_unstable();
        Some(total)
    }
}
