//! The papers' invariants, as assertions on the real state.
//!
//! The papers state them with history variables: unbounded numbers, and the sets of identifiers
//! ever used. The [`Monitor`] keeps those, by inspecting each endpoint before and after it
//! transmits. It takes every packet to be in transit for its whole lifetime, so what it finds does
//! not depend on the luck of the network.

mod window;

use std::collections::BTreeMap;
use std::fmt;

use amo_proto::inspect::{self, InitiatorPhase, InitiatorView, ResponderPhase, ResponderView};
use amo_proto::{Endpoint, Identity, InitiatorId, NodeId, Params, ResponderIncarnation, Time};

use window::WindowHistory;

/// An invariant that does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InvariantViolation {
    /// The paper that states the invariant, and what it says.
    pub invariant: &'static str,
    /// The true time.
    pub at: Time,
}

impl fmt::Display for InvariantViolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} does not hold at {:.3} ms", self.invariant, self.at.0 as f64 / 1e6)
    }
}

/// Which endpoint is inspected, and when.
pub(crate) struct Observation {
    pub(crate) node: NodeId,
    pub(crate) shard: usize,
    pub(crate) shards: usize,
    /// The true time, and the endpoint's own.
    pub(crate) now: Time,
    pub(crate) local: Time,
    /// Whether the endpoint has done nothing but transmit since it was last inspected.
    pub(crate) transmitted: bool,
}

/// What a check needs to know.
struct CheckContext<'a> {
    params: &'a Params,
    observation: &'a Observation,
}

impl CheckContext<'_> {
    fn require(&self, holds: bool, invariant: &'static str) -> Result<(), InvariantViolation> {
        if holds { Ok(()) } else { Err(InvariantViolation { invariant, at: self.observation.now }) }
    }

    /// Whether a packet that was sent then may still be in transit.
    fn may_be_in_transit(&self, sent: Time) -> bool {
        self.observation.now - sent < self.params.packet_lifetime
    }
}

/// An initiator incarnation, told from every other: its stamp differs even if its number has
/// wrapped.
type IncarnationKey = (InitiatorId, u32, u64);

fn key(identity: Identity) -> IncarnationKey {
    (identity.initiator, identity.number.0, identity.stamp.0)
}

/// The history of one initiator incarnation.
#[derive(Clone, Debug, Default)]
struct Incarnation {
    open_to: Option<ResponderIncarnation>,
    /// Whether the connection took the 3-way handshake.
    proved: bool,
    /// The responder incarnations that have become open to it.
    opened_by: Vec<(NodeId, ResponderIncarnation)>,
    /// The windows to the responder and back: of its first flight, and after the handshake.
    windows: [[WindowHistory; 2]; 2],
}

/// Owns the papers' history variables for a world. The `World` shows it each endpoint after every
/// poll and every transmission.
#[derive(Clone, Debug, Default)]
pub struct Monitor {
    incarnations: BTreeMap<IncarnationKey, Incarnation>,
    /// The initiator incarnation that is open to each responder incarnation.
    partners: BTreeMap<u64, IncarnationKey>,
    /// What each node has opened within the last lifetime, and when.
    used: Vec<(NodeId, Identity, Time)>,
}

impl Monitor {
    /// How many times a window's sequence numbers have wrapped.
    pub fn wraps(&self) -> u64 {
        self.incarnations
            .values()
            .flat_map(|it| it.windows.as_flattened())
            .map(WindowHistory::wraps)
            .sum()
    }

    pub(crate) fn observe(
        &mut self,
        endpoint: &Endpoint,
        observation: &Observation,
    ) -> Result<(), InvariantViolation> {
        let context = CheckContext { params: endpoint.params(), observation };
        context
            .require(endpoint.counters().corrupt_streams == 0, "Shankar–Lam A0 (streams parse)")?;
        inspect::initiators(endpoint).try_for_each(|view| self.initiator(&context, &view))?;
        inspect::responders(endpoint).try_for_each(|view| self.responder(&context, &view))?;
        if observation.transmitted {
            return Ok(());
        }
        self.used.retain(|&(.., at)| observation.now - at < context.params.packet_lifetime);
        let mut here = self.used.iter().filter(|(node, identity, _)| {
            *node == observation.node
                && usize::from(identity.initiator.lane()) % observation.shards == observation.shard
        });
        let good =
            here.any(|&(_, identity, _)| inspect::is_good(endpoint, observation.local, identity));
        context.require(!good, "Lampson G7 (an accepted identifier is not good)")
    }

    fn initiator(
        &mut self,
        context: &CheckContext<'_>,
        view: &InitiatorView<'_>,
    ) -> Result<(), InvariantViolation> {
        let key = key(view.identity);
        let this = self.incarnations.entry(key).or_default();
        if let InitiatorPhase::Handshaking(responder) | InitiatorPhase::Open(responder) = view.phase
        {
            let steady = *this.open_to.get_or_insert(responder) == responder;
            context
                .require(steady, "Shankar's consistency (an initiator opens to one responder)")?;
            let alone = *self.partners.entry(responder.0).or_insert(key) == key;
            context.require(alone, "Shankar's consistency (one initiator opens to a responder)")?;
        }
        match view.phase {
            InitiatorPhase::Opening => {}
            InitiatorPhase::Handshaking(_) => this.proved = true,
            InitiatorPhase::Open(responder) => context.require(
                this.opened_by.iter().any(|&(_, it)| it == responder),
                "Shankar's consistency (an initiator's responder has opened to it)",
            )?,
            InitiatorPhase::Ended => return Ok(()),
        }
        let [up, down] = &mut this.windows[usize::from(this.proved)];
        up.sender(context, &view.windows)?;
        down.receiver(context, &view.windows)
    }

    fn responder(
        &mut self,
        context: &CheckContext<'_>,
        view: &ResponderView<'_>,
    ) -> Result<(), InvariantViolation> {
        let Some(this) = self.incarnations.get_mut(&key(view.identity)) else {
            return context.require(false, "Lampson G4 (a sender has used every identifier)");
        };
        if view.phase == ResponderPhase::HalfOpen {
            return Ok(());
        }
        let (node, proved) = (context.observation.node, view.phase == ResponderPhase::Verified);
        if !this.opened_by.contains(&(node, view.responder)) {
            let first = this.opened_by.iter().all(|&(it, _)| it != node);
            context.require(proved || first, "Lampson G8 (a first flight is accepted once)")?;
            this.opened_by.push((node, view.responder));
            self.used.push((node, view.identity, context.observation.now));
        }
        context.require(
            view.phase == ResponderPhase::Admitted
                || (this.open_to == Some(view.responder) && this.proved == proved),
            "Shankar's consistency (a responder's initiator has opened to it)",
        )?;
        if let Some((low, high)) = view.low_and_high {
            let ordered = view.identity.stamp <= low && low <= high;
            context.require(ordered, "Lampson C2 (accepted ≤ low ≤ high)")?;
        }
        let [up, down] = &mut this.windows[usize::from(proved)];
        down.sender(context, &view.windows)?;
        up.receiver(context, &view.windows)
    }
}
