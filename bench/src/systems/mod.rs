//! Every system that can be measured. A new one needs a line here and its two [`Ends`].

mod amo;
mod socket;
mod tcp;
mod udp;
mod xdp;

use amo_bench_kit::{Ends, Pattern};
use anyhow::{Context, Result};

use crate::plan::Case;

/// What a system does while it has nothing to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waits {
    Sleeping,
    Spinning,
    /// It spins briefly, then sleeps.
    Adaptive,
}

impl Waits {
    pub(crate) fn name(self) -> &'static str {
        ["sleeping", "spinning", "spin, then sleep"][self as usize]
    }
}

pub(crate) struct System {
    pub(crate) name: &'static str,
    pub(crate) waits: Waits,
    pub(crate) encrypted: bool,
    /// Whether it bypasses the kernel's network stack, and so its firewall.
    pub(crate) xdp: bool,
    /// Whether its files must be on a disk, and not in memory.
    pub(crate) stores: bool,
    /// `None` if it is in the peers' program.
    pub(crate) ends: Option<Ends>,
    /// Whether a case has a meaning for it.
    pub(crate) carries: fn(&Case) -> bool,
}

impl System {
    const fn new(name: &'static str, waits: Waits, ends: Option<Ends>) -> Self {
        Self {
            name,
            waits,
            encrypted: false,
            xdp: false,
            stores: false,
            ends,
            carries: has_one_connection,
        }
    }

    const fn encrypted(self) -> Self {
        Self { encrypted: true, ..self }
    }

    /// The rule that drops packets is one of the things that it bypasses.
    const fn on_xdp(self) -> Self {
        Self { xdp: true, carries: |case| is_timed(case) && case.loss == 0.0, ..self }
    }

    const fn storing(self, carries: fn(&Case) -> bool) -> Self {
        Self { stores: true, carries, ..self }
    }

    const fn carrying(self, carries: fn(&Case) -> bool) -> Self {
        Self { carries, ..self }
    }
}

pub(crate) const ALL: &[System] = {
    use Waits::{Adaptive, Sleeping, Spinning};
    use amo::bindings::{C, GRPCIO, PYTHON, TOKIO};
    &[
        System::new("amo", Adaptive, Some(amo::DAEMON)).encrypted().carrying(|_| true),
        System::new("amo-plain", Adaptive, Some(amo::DAEMON)).carrying(is_timed),
        System::new("amo-spin", Spinning, Some(amo::DAEMON)).encrypted().carrying(is_timed),
        System::new("amo-embedded", Spinning, Some(amo::EMBEDDED)).encrypted().carrying(is_timed),
        System::new("amo-xdp", Spinning, Some(amo::DAEMON)).encrypted().on_xdp(),
        System::new("amo-embedded-xdp", Spinning, Some(amo::EMBEDDED)).encrypted().on_xdp(),
        System::new("amo-durable", Adaptive, Some(amo::DURABLE)).encrypted().storing(is_lone),
        System::new("amo-3-syncs", Spinning, Some(amo::SYNCED)).encrypted().storing(is_lone_call),
        System::new("amo-c", Adaptive, Some(C)).encrypted().carrying(is_lone_call),
        System::new("amo-tokio", Adaptive, Some(TOKIO)).encrypted().carrying(is_lone_call),
        System::new("amo-python", Adaptive, Some(PYTHON)).encrypted().carrying(is_lone_call),
        System::new("udp", Sleeping, Some(udp::ENDS)).carrying(udp::carries),
        System::new("udp-spin", Spinning, Some(udp::ENDS)).carrying(udp::carries),
        System::new("xdp-spin", Spinning, Some(xdp::ENDS)).carrying(udp::carries),
        System::new("tcp", Sleeping, Some(tcp::ENDS)).carrying(reconnects),
        System::new("tcp-spin", Spinning, Some(tcp::ENDS)),
        System::new("tcp-batch", Sleeping, Some(tcp::BATCHING)).carrying(is_stream),
        System::new("aeron", Spinning, None),
        System::new("aeron-invoker", Spinning, None),
        System::new("zeromq", Sleeping, None),
        System::new("quic", Sleeping, None).encrypted(),
        System::new("nats", Sleeping, None),
        System::new("jetstream", Sleeping, None).storing(is_lone),
        System::new("grpc", Sleeping, None),
        System::new("grpcio", Sleeping, Some(GRPCIO)).carrying(is_lone_call),
    ]
};

fn is_timed(case: &Case) -> bool {
    !case.load.is_for_memory()
}

fn is_stream(case: &Case) -> bool {
    case.load.pattern == Pattern::Stream && case.load.senders == 1
}

fn is_lone_call(case: &Case) -> bool {
    case.load.pattern == Pattern::Call && case.load.senders == 1
}

fn is_lone(case: &Case) -> bool {
    is_lone_call(case) || is_stream(case)
}

/// Over one connection, further senders mean only more calls in flight.
fn has_one_connection(case: &Case) -> bool {
    is_stream(case) || matches!(case.load.pattern, Pattern::Call | Pattern::Paced(_))
}

fn reconnects(case: &Case) -> bool {
    has_one_connection(case) || case.load.pattern == Pattern::Connect
}

pub(crate) fn find(name: &str) -> Result<&'static System> {
    ALL.iter().find(|system| system.name == name).with_context(|| {
        let names: Vec<_> = ALL.iter().map(|system| system.name).collect();
        format!("there is no system {name:?}; choose from {}", names.join(", "))
    })
}
