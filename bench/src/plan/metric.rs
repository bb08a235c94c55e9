//! The quantities that a trial measures and a target bounds.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Metric {
    /// Latencies, in microseconds.
    P50,
    P99,
    P999,
    /// Messages a second.
    Rate,
    /// Microseconds of processor time a message, on both hosts together.
    Cpu,
    /// System calls a message, by both daemons together.
    SystemCalls,
    /// Bytes of a daemon's resident memory: in all, for each connection and for each cache entry.
    Resident,
    PerConnection,
    PerEntry,
}
