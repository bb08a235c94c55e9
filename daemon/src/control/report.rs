//! Gathering the status from the shards.

use std::time::{Duration, Instant};

use amo_ring::attach::Reply;

use super::welcome::{Answer, refuse};
use crate::node::Node;
use crate::shard::Command;
use crate::status::{Status, UserStatus};

/// How long a shard has to report.
const REPORT_WAIT: Duration = Duration::from_secs(2);

/// `meanwhile` runs once the shards have been asked.
pub(crate) fn status(
    (node, backend): (&Node, &str),
    users: Vec<UserStatus>,
    meanwhile: impl FnOnce(),
) -> Answer {
    let (reply, reports) = crossbeam_channel::bounded(node.mailboxes.len());
    node.mailboxes.iter().for_each(|mailbox| mailbox.send(Command::Report(reply.clone())));
    meanwhile();
    let deadline = Instant::now() + REPORT_WAIT;
    let Ok(shards) = node.mailboxes.iter().map(|_| reports.recv_deadline(deadline)).collect()
    else {
        return refuse(true, format!("a shard has not reported within {REPORT_WAIT:?}"));
    };
    let status = Status::new(node, backend, shards, users);
    (Reply::Status(serde_json::to_string(&status).expect("its keys are strings")), Vec::new())
}
