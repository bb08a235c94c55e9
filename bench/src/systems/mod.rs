//! Every system that can be measured. A new one needs a line here and its two [`Ends`].

mod amo;
mod socket;
mod tcp;
mod udp;
mod xdp;

use amo_bench_kit::{Ends, Pattern};
use anyhow::{Context, Result};

use crate::case::Case;

/// What a system does while it has nothing to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IdleStrategy {
    Sleeping,
    Spinning,
    /// Spins briefly, then sleeps.
    Adaptive,
}

impl IdleStrategy {
    pub(crate) fn name(self) -> &'static str {
        ["sleeping", "spinning", "spin, then sleep"][self as usize]
    }
}

/// A system that can be measured: its labels in the results, and how to start its ends.
pub(crate) struct System {
    pub(crate) name: &'static str,
    pub(crate) idle_strategy: IdleStrategy,
    pub(crate) encrypted: bool,
    /// Whether it bypasses the kernel's network stack, and so its firewall.
    pub(crate) xdp: bool,
    /// Whether its files must be on a disk, and not in memory.
    pub(crate) needs_disk: bool,
    /// `None` if the system is in the peers' program.
    pub(crate) ends: Option<Ends>,
    /// Whether the system can run a case.
    pub(crate) supports: fn(&Case) -> bool,
}

impl System {
    const fn new(name: &'static str, idle_strategy: IdleStrategy, ends: Option<Ends>) -> Self {
        Self {
            name,
            idle_strategy,
            encrypted: false,
            xdp: false,
            needs_disk: false,
            ends,
            supports: fits_one_connection,
        }
    }

    const fn encrypted(self) -> Self {
        Self { encrypted: true, ..self }
    }

    /// XDP bypasses the firewall rule that drops packets, so it supports no case with loss.
    const fn on_xdp(self) -> Self {
        Self { xdp: true, supports: |case| is_timed(case) && case.loss == 0.0, ..self }
    }

    const fn on_disk(self, supports: fn(&Case) -> bool) -> Self {
        Self { needs_disk: true, supports, ..self }
    }

    const fn supporting(self, supports: fn(&Case) -> bool) -> Self {
        Self { supports, ..self }
    }
}

pub(crate) const ALL: &[System] = {
    use IdleStrategy::{Adaptive, Sleeping, Spinning};
    use amo::bindings::{C, GRPCIO, PYTHON, TOKIO};
    &[
        System::new("amo", Adaptive, Some(amo::DAEMON)).encrypted().supporting(|_| true),
        System::new("amo-plain", Adaptive, Some(amo::DAEMON)).supporting(is_timed),
        System::new("amo-spin", Spinning, Some(amo::DAEMON)).encrypted().supporting(is_timed),
        System::new("amo-embedded", Spinning, Some(amo::EMBEDDED)).encrypted().supporting(is_timed),
        System::new("amo-xdp", Spinning, Some(amo::DAEMON)).encrypted().on_xdp(),
        System::new("amo-embedded-xdp", Spinning, Some(amo::EMBEDDED)).encrypted().on_xdp(),
        System::new("amo-durable", Adaptive, Some(amo::DURABLE))
            .encrypted()
            .on_disk(is_single_sender),
        System::new("amo-3-syncs", Spinning, Some(amo::SYNCED))
            .encrypted()
            .on_disk(is_single_caller),
        System::new("amo-c", Adaptive, Some(C)).encrypted().supporting(is_single_caller),
        System::new("amo-tokio", Adaptive, Some(TOKIO)).encrypted().supporting(is_single_caller),
        System::new("amo-python", Adaptive, Some(PYTHON)).encrypted().supporting(is_single_caller),
        System::new("udp", Sleeping, Some(udp::ENDS)).supporting(udp::supports),
        System::new("udp-spin", Spinning, Some(udp::ENDS)).supporting(udp::supports),
        System::new("xdp-spin", Spinning, Some(xdp::ENDS)).supporting(udp::supports),
        System::new("tcp", Sleeping, Some(tcp::ENDS)).supporting(fits_reconnecting),
        System::new("tcp-spin", Spinning, Some(tcp::ENDS)),
        System::new("tcp-batch", Sleeping, Some(tcp::BATCHING)).supporting(is_stream),
        System::new("aeron", Spinning, None),
        System::new("aeron-invoker", Spinning, None),
        System::new("zeromq", Sleeping, None),
        System::new("quic", Sleeping, None).encrypted(),
        System::new("nats", Sleeping, None),
        System::new("jetstream", Sleeping, None).on_disk(is_single_sender),
        System::new("grpc", Sleeping, None),
        System::new("grpcio", Sleeping, Some(GRPCIO)).supporting(is_single_caller),
    ]
};

fn is_timed(case: &Case) -> bool {
    !case.load.measures_memory()
}

fn is_stream(case: &Case) -> bool {
    case.load.pattern == Pattern::Stream && case.load.senders == 1
}

fn is_single_caller(case: &Case) -> bool {
    case.load.pattern == Pattern::Call && case.load.senders == 1
}

fn is_single_sender(case: &Case) -> bool {
    is_single_caller(case) || is_stream(case)
}

/// Whether a system with one connection can run the case. There, more senders only mean more calls
/// in flight.
fn fits_one_connection(case: &Case) -> bool {
    is_stream(case) || matches!(case.load.pattern, Pattern::Call | Pattern::Paced(_))
}

fn fits_reconnecting(case: &Case) -> bool {
    fits_one_connection(case) || case.load.pattern == Pattern::Connect
}

pub(crate) fn find(name: &str) -> Result<&'static System> {
    ALL.iter().find(|system| system.name == name).with_context(|| {
        let names: Vec<_> = ALL.iter().map(|system| system.name).collect();
        format!("there is no system {name:?}; choose from {}", names.join(", "))
    })
}
