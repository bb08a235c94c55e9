//! The durable streams, and their store.

use amo_status::{Outgoing, StreamsStatus};

use super::{Finding, host};

const SEE_DOCS: &str = "see \"When something is wrong\" in durable.md";
/// The most streams that get a line of their own.
const MAX_LISTED: usize = 10;

pub(super) fn check(status: &StreamsStatus) -> Vec<Finding> {
    if let Some(problem) = &status.problem {
        return vec![Finding::error(problem, SEE_DOCS)];
    }
    let mut troubled: Vec<_> = status.outgoing.iter().filter_map(explain).collect();
    troubled.sort_by_key(|finding| std::cmp::Reverse(finding.severity));
    let unlisted = troubled.split_off(troubled.len().min(MAX_LISTED)).len();
    let more = (unlisted > 0).then(|| {
        Finding::warning(format!("{unlisted} more are held up"), "list them with `amo streams`")
    });
    let stalled = status.stalled.then(|| {
        Finding::warning(format!("the store {:?} is waiting for its disk", status.store), SEE_DOCS)
    });
    let full =
        host::nearly_full("max_stored", status.stored_bytes as usize, status.max_stored as usize);
    let mut findings: Vec<_> =
        stalled.into_iter().chain(full).chain(troubled).chain(more).collect();
    if findings.is_empty() {
        let (outgoing, incoming) = (status.outgoing.len(), status.incoming.len());
        findings.push(Finding::good(format!("{outgoing} out and {incoming} in; none is held up")));
    }
    findings
}

fn explain(stream: &Outgoing) -> Option<Finding> {
    let Outgoing { name, uid, id, address, .. } = stream;
    let why = stream.trouble.as_ref()?;
    Some(if stream.broken {
        Finding::failure(
            format!("{name:?} of user {uid} is broken: {why}"),
            format!("{SEE_DOCS}; `amo streams --drop {id}` discards it with its messages"),
        )
    } else {
        Finding::warning(
            format!("{name:?} of user {uid} is waiting: {why}"),
            format!("it goes on by itself once {address} takes messages"),
        )
    })
}
