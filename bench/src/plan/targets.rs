//! What amo is meant to achieve, as ratios within one run.

use amo_bench_kit::Pattern;

use super::Metric::{self, P50, P99, P999, PerConnection, PerEntry, Rate, Resident};
use super::RowKey;
use crate::case::Case;
use Bound::{AtLeast, AtMost};

const CALL: Case = Case::new(Pattern::Call, 64);
const CONNECT: Case = Case::new(Pattern::Connect, 64);
const STREAM: Case = Case::new(Pattern::Stream, 64);
const BULK: Case = Case::new(Pattern::Stream, 64 << 10);
const DURABLE_STREAM: Case = Case::new(Pattern::Stream, 256);
const IDLE: Case = Case::new(Pattern::Hold, 64);
const MANY_STREAMS: Case = STREAM.senders(10_000);
const MANY_IDLE: Case = IDLE.senders(100_000);
const VISITS: Case = Case::new(Pattern::Visit(1_000_000), 64).senders(1000);

pub(crate) const TARGETS: &[Target] = {
    use Baseline::{Fixed, OtherCase, Peers};
    &[
        target("spin-p50/aeron", CALL, "amo-spin", P50, AtMost(0.85), Peers(&["aeron"])),
        target("spin-p99/aeron", CALL, "amo-spin", P99, AtMost(1.0), Peers(&["aeron"])),
        target(
            "embedded/aeron",
            CALL,
            "amo-embedded",
            P50,
            AtMost(0.85),
            Peers(&["aeron-invoker"]),
        ),
        target("embedded/udp", CALL, "amo-embedded", P50, AtMost(1.2), Peers(&["udp-spin"])),
        target("xdp/aeron", CALL, "amo-xdp", P50, AtMost(0.6), Peers(&["aeron"])),
        target(
            "xdp-embedded/aeron",
            CALL,
            "amo-embedded-xdp",
            P50,
            AtMost(0.4),
            Peers(&["aeron-invoker"]),
        ),
        target(
            "xdp-embedded/udp",
            CALL,
            "amo-embedded-xdp",
            P50,
            AtMost(0.55),
            Peers(&["udp-spin"]),
        ),
        target("call/tcp", CALL, "amo", P50, AtMost(0.5), Peers(&["tcp"])),
        target("call/zeromq", CALL, "amo", P50, AtMost(0.33), Peers(&["zeromq"])),
        target("call/grpc", CALL, "amo", P50, AtMost(0.25), Peers(&["grpc"])),
        target("encryption/plain", CALL, "amo", P50, AtMost(1.1), Peers(&["amo-plain"])),
        target("connect/tcp", CONNECT, "amo", P50, AtMost(0.4), Peers(&["tcp"])),
        target("stream/3-million", STREAM, "amo", Rate, AtLeast(1.0), Fixed(3e6)),
        target("stream/tcp", STREAM, "amo", Rate, AtLeast(20.0), Peers(&["tcp"])),
        target("stream/best-peer", STREAM, "amo", Rate, AtLeast(3.0), Peers(&["zeromq", "aeron"])),
        target("bulk/quic", BULK, "amo", Rate, AtLeast(2.5), Peers(&["quic"])),
        target("bulk-plain/zeromq", BULK, "amo-plain", Rate, AtLeast(1.3), Peers(&["zeromq"])),
        target("loss/tcp", CALL.loss(1.0), "amo", P999, AtMost(0.1), Peers(&["tcp"])),
        target(
            "senders/calls",
            CALL.senders(10_000),
            "amo",
            Rate,
            AtLeast(0.5),
            OtherCase(CALL.senders(10)),
        ),
        target(
            "senders/stream",
            MANY_STREAMS,
            "amo",
            Rate,
            AtLeast(0.5),
            OtherCase(STREAM.senders(10)),
        ),
        target("bindings/c", CALL, "amo-c", P50, AtMost(1.05), Peers(&["amo"])),
        target("bindings/tokio", CALL, "amo-tokio", P50, AtMost(0.5), Peers(&["grpc"])),
        target("bindings/python", CALL, "amo-python", P50, AtMost(0.5), Peers(&["grpcio"])),
        target("durable/call", CALL, "amo-durable", P50, AtMost(1.5), Peers(&["amo-3-syncs"])),
        target(
            "durable/stream",
            DURABLE_STREAM,
            "amo-durable",
            Rate,
            AtLeast(2.0),
            Peers(&["jetstream"]),
        ),
        target("memory/idle", IDLE, "amo", Resident, AtMost(1.0), Fixed((16 << 20) as f64)),
        target("memory/connection", MANY_IDLE, "amo", PerConnection, AtMost(1.0), Fixed(4096.0)),
        target("memory/entry", VISITS, "amo", PerEntry, AtMost(1.0), Fixed(128.0)),
    ]
};

/// Where a ratio has to lie.
#[derive(Clone, Copy)]
pub(crate) enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

/// What a figure of amo's is divided by.
#[derive(Clone, Copy)]
pub(crate) enum Baseline {
    /// The best of these systems, in the same case.
    Peers(&'static [&'static str]),
    /// The same system, in another case.
    OtherCase(Case),
    /// A fixed figure.
    Fixed(f64),
}

/// A bound on the ratio between one row's metric and a baseline.
pub(crate) struct Target {
    pub(crate) name: &'static str,
    pub(crate) subject: RowKey,
    pub(crate) metric: Metric,
    pub(crate) bound: Bound,
    pub(crate) baseline: Baseline,
}

const fn target(
    name: &'static str,
    case: Case,
    system: &'static str,
    metric: Metric,
    bound: Bound,
    baseline: Baseline,
) -> Target {
    Target { name, subject: RowKey { case, system }, metric, bound, baseline }
}

impl Target {
    /// The rows that the subject is compared with.
    pub(crate) fn baseline_rows(&self) -> Vec<RowKey> {
        match self.baseline {
            Baseline::Peers(peers) => {
                peers.iter().map(|&system| RowKey { system, ..self.subject }).collect()
            }
            Baseline::OtherCase(case) => vec![RowKey { case, ..self.subject }],
            Baseline::Fixed(_) => Vec::new(),
        }
    }

    pub(crate) fn row_keys(&self) -> impl Iterator<Item = RowKey> {
        [self.subject].into_iter().chain(self.baseline_rows())
    }
}
