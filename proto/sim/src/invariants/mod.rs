//! The papers' invariants, as assertions on the real state.
//!
//! The papers state them with history variables: unbounded numbers, and the sets of identifiers
//! ever used. The [`Monitor`] keeps those, from looks at each endpoint before and after it
//! transmits. It takes every packet to be in transit for its whole lifetime, so what it finds does
//! not depend on the luck of the network.

mod window;

use std::collections::BTreeMap;
use std::fmt;

use amo_proto::inspect::{self, InitiatorPhase, InitiatorView, ResponderPhase, ResponderView};
use amo_proto::{Endpoint, Identity, InitiatorId, NodeId, Params, ResponderIncarnation, Time};

use window::Pipe;

/// An invariant that does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Breach {
    /// Whose it is, and what it says.
    pub invariant: &'static str,
    /// The true time.
    pub at: Time,
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} does not hold at {:.3} ms", self.invariant, self.at.0 as f64 / 1e6)
    }
}

/// Where and when an endpoint is looked at.
pub(crate) struct Place {
    pub(crate) node: NodeId,
    pub(crate) shard: usize,
    pub(crate) shards: usize,
    /// The true time, and the endpoint's own.
    pub(crate) now: Time,
    pub(crate) local: Time,
    /// Whether it has done nothing but transmit since the last look.
    pub(crate) transmitted: bool,
}

/// What a check needs to know.
struct Look<'a> {
    params: &'a Params,
    place: &'a Place,
}

impl Look<'_> {
    fn require(&self, holds: bool, invariant: &'static str) -> Result<(), Breach> {
        if holds { Ok(()) } else { Err(Breach { invariant, at: self.place.now }) }
    }

    /// Whether a packet that was sent then may still be in transit.
    fn is_alive(&self, sent: Time) -> bool {
        self.place.now - sent < self.params.packet_lifetime
    }
}

/// An initiator incarnation, told from every other: its stamp differs even if its number has
/// wrapped.
type Name = (InitiatorId, u32, u64);

fn name(identity: Identity) -> Name {
    (identity.initiator, identity.number.0, identity.stamp.0)
}

/// The history of one initiator incarnation.
#[derive(Clone, Debug, Default)]
struct Incarnation {
    open_to: Option<ResponderIncarnation>,
    /// Whether it took the 3-way handshake.
    proved: bool,
    /// The responder incarnations that have become open to it.
    opened_by: Vec<(NodeId, ResponderIncarnation)>,
    /// The windows to the responder and back: of its first flight, and after the handshake.
    pipes: [[Pipe; 2]; 2],
}

/// The history variables of a world.
#[derive(Clone, Debug, Default)]
pub struct Monitor {
    incarnations: BTreeMap<Name, Incarnation>,
    /// The initiator incarnation that is open to each responder incarnation.
    partners: BTreeMap<u64, Name>,
    /// What each node has opened within the last lifetime, and when.
    used: Vec<(NodeId, Identity, Time)>,
}

impl Monitor {
    /// How many times a window's sequence numbers have wrapped.
    pub fn wraps(&self) -> u64 {
        self.incarnations.values().flat_map(|it| it.pipes.as_flattened()).map(Pipe::wraps).sum()
    }

    pub(crate) fn observe(&mut self, endpoint: &Endpoint, place: &Place) -> Result<(), Breach> {
        let look = Look { params: endpoint.params(), place };
        look.require(endpoint.counters().corrupt_streams == 0, "Shankar–Lam A0 (streams parse)")?;
        inspect::initiators(endpoint).try_for_each(|view| self.initiator(&look, &view))?;
        inspect::responders(endpoint).try_for_each(|view| self.responder(&look, &view))?;
        if place.transmitted {
            return Ok(());
        }
        self.used.retain(|&(.., at)| place.now - at < look.params.packet_lifetime);
        let mut here = self.used.iter().filter(|(node, identity, _)| {
            *node == place.node
                && usize::from(identity.initiator.lane()) % place.shards == place.shard
        });
        let good = here.any(|&(_, identity, _)| inspect::is_good(endpoint, place.local, identity));
        look.require(!good, "Lampson G7 (an accepted identifier is not good)")
    }

    fn initiator(&mut self, look: &Look<'_>, view: &InitiatorView<'_>) -> Result<(), Breach> {
        let name = name(view.identity);
        let this = self.incarnations.entry(name).or_default();
        if let InitiatorPhase::Handshaking(responder) | InitiatorPhase::Open(responder) = view.phase
        {
            let steady = *this.open_to.get_or_insert(responder) == responder;
            look.require(steady, "Shankar's consistency (an initiator opens to one responder)")?;
            let alone = *self.partners.entry(responder.0).or_insert(name) == name;
            look.require(alone, "Shankar's consistency (one initiator opens to a responder)")?;
        }
        match view.phase {
            InitiatorPhase::Opening => {}
            InitiatorPhase::Handshaking(_) => this.proved = true,
            InitiatorPhase::Open(responder) => look.require(
                this.opened_by.iter().any(|&(_, it)| it == responder),
                "Shankar's consistency (an initiator's responder has opened to it)",
            )?,
            InitiatorPhase::Ended => return Ok(()),
        }
        let [up, down] = &mut this.pipes[usize::from(this.proved)];
        up.sender(look, &view.windows)?;
        down.receiver(look, &view.windows)
    }

    fn responder(&mut self, look: &Look<'_>, view: &ResponderView<'_>) -> Result<(), Breach> {
        let Some(this) = self.incarnations.get_mut(&name(view.identity)) else {
            return look.require(false, "Lampson G4 (a sender has used every identifier)");
        };
        if view.phase == ResponderPhase::HalfOpen {
            return Ok(());
        }
        let (node, proved) = (look.place.node, view.phase == ResponderPhase::Verified);
        if !this.opened_by.contains(&(node, view.responder)) {
            let first = this.opened_by.iter().all(|&(it, _)| it != node);
            look.require(proved || first, "Lampson G8 (a first flight is accepted once)")?;
            this.opened_by.push((node, view.responder));
            self.used.push((node, view.identity, look.place.now));
        }
        look.require(
            view.phase == ResponderPhase::Admitted
                || (this.open_to == Some(view.responder) && this.proved == proved),
            "Shankar's consistency (a responder's initiator has opened to it)",
        )?;
        if let Some((low, high)) = view.low_and_high {
            let ordered = view.identity.stamp <= low && low <= high;
            look.require(ordered, "Lampson C2 (accepted ≤ low ≤ high)")?;
        }
        let [up, down] = &mut this.pipes[usize::from(proved)];
        down.sender(look, &view.windows)?;
        up.receiver(look, &view.windows)
    }
}
