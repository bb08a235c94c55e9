//! The streams' part of the status. Fields are added, never changed.

use amo_proto::durable::{IncomingReport, OutgoingReport};
use amo_proto::{Span, Stamp};
use serde::{Deserialize, Serialize};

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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StreamsStatus {
    /// The store's directory.
    pub(crate) store: String,
    /// Why the store cannot be used, if it cannot.
    pub(crate) problem: Option<String>,
    /// Whether the thread is waiting for its disk, so that all else here is as last reported.
    pub(crate) stalled: bool,
    pub(crate) stored_bytes: u64,
    pub(crate) max_stored: u64,
    /// The sum of the incoming streams'. It is not part of `stored_bytes`, and no quota counts it.
    pub(crate) unconfirmed_bytes: u64,
    pub(crate) outgoing: Vec<Outgoing>,
    pub(crate) incoming: Vec<Incoming>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Outgoing {
    pub(crate) id: String,
    pub(crate) uid: u32,
    pub(crate) name: String,
    pub(crate) address: String,
    /// Its last stored message.
    pub(crate) stored: u64,
    /// How many messages have no outcome, and how many outcomes are kept.
    pub(crate) backlog: u64,
    pub(crate) uncollected: u64,
    pub(crate) bytes: u64,
    /// How long ago the first of the backlog was stored.
    pub(crate) age_seconds: f64,
    /// Whether a program has it open.
    pub(crate) open: bool,
    /// What holds it up, and whether that needs an operator.
    pub(crate) trouble: Option<String>,
    pub(crate) broken: bool,
}

impl Outgoing {
    pub(super) fn new(
        OutgoingReport { id, progress, bytes, oldest }: OutgoingReport<'_>,
        wall: Stamp,
        open: bool,
    ) -> Self {
        let age = Span(oldest.map_or(0, |oldest| wall.0.saturating_sub(oldest.0)));
        Self {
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
            trouble: progress.trouble.map(|trouble| trouble.why.clone()),
            broken: progress.trouble.is_some_and(|trouble| trouble.is_broken),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Incoming {
    pub(crate) id: String,
    /// The sending daemon, or `local`; and the stream's owner and name there.
    pub(crate) source: String,
    pub(crate) uid: u32,
    pub(crate) name: String,
    pub(crate) service: String,
    /// Every message up to this one has its outcome.
    pub(crate) settled: u64,
    /// How far beyond that messages have been handed over.
    pub(crate) unsettled: u64,
    /// Whether it waits for a listener that has some of them, and has yet to attach again.
    pub(crate) held: bool,
    /// What its outcomes and replies take of the store, until its sender confirms that it has them.
    pub(crate) unconfirmed_bytes: u64,
}

impl From<IncomingReport<'_>> for Incoming {
    fn from(it: IncomingReport<'_>) -> Self {
        Self {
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
}
