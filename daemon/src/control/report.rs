//! Answering a request for the status.

use amo_ring::attach::Reply;

use super::welcome::{Answer, refuse};
use crate::node::Node;
use crate::status::{Status, UserStatus};

/// `meanwhile` runs once the shards have been asked.
pub(crate) fn status(node: &Node, users: Vec<UserStatus>, meanwhile: impl FnOnce()) -> Answer {
    match Status::gather(node, meanwhile) {
        Ok(status) => {
            let json = serde_json::to_string(&Status { users, ..status });
            (Reply::Status(json.expect("its keys are strings")), Vec::new())
        }
        Err(error) => refuse(true, error.to_string()),
    }
}
