//! What the streams count, and each stream's entry in the status.

use amo_proto::durable::{IncomingReport, OutgoingReport};
use amo_proto::{Span, Stamp};
use amo_status::{Incoming, Outgoing};

amo_proto::counters! {
    /// The totals of the `streams` thread.
    pub(crate) struct Counters {
        /// Messages taken from writers of durable streams.
        stream_messages,
        /// Times that a quota, a rule or a full disk stopped a writer.
        stream_refusals,
        /// Durable messages offered to a listener that may have been shown before.
        stream_redeliveries,
        /// Commits to the store of the streams.
        stream_commits,
        /// Commits that failed, and were tried again.
        stream_commits_failed,
    }
}

pub(crate) fn outgoing(
    OutgoingReport { id, progress, bytes, oldest }: OutgoingReport<'_>,
    wall: Stamp,
    open: bool,
) -> Outgoing {
    let age = Span(oldest.map_or(0, |oldest| wall.0.saturating_sub(oldest.0)));
    Outgoing {
        id: format!("{id:016x}"),
        uid: progress.user,
        name: progress.name.into(),
        address: progress.address.into(),
        stored: progress.stored,
        backlog: progress.stored - progress.settled,
        uncollected: progress.settled.saturating_sub(progress.forgotten),
        bytes,
        age_seconds: (age.0 / 1_000_000) as f64 / 1e3,
        open,
        trouble: progress.stall.map(|stall| stall.why.clone()),
        broken: progress.stall.is_some_and(|stall| stall.is_broken),
    }
}

pub(crate) fn incoming(it: IncomingReport<'_>) -> Incoming {
    Incoming {
        id: format!("{:016x}", it.id),
        source: it.source.map_or("local".into(), |source| source.to_string()),
        uid: it.user,
        name: it.name.into(),
        service: it.service.into(),
        settled: it.settled,
        unsettled: it.handed.saturating_sub(it.settled),
        held: it.is_held,
        unconfirmed_bytes: it.unconfirmed_bytes,
    }
}
