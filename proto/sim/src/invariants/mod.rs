//! The papers' invariants, as assertions on the real state.
//!
//! The papers state them with history variables: unbounded numbers, and the sets of identifiers
//! ever used. The [`Monitor`] keeps those, from looks at each endpoint before and after it
//! transmits. It takes every packet to be in transit for its whole lifetime, so what it finds does
//! not depend on the luck of the network.

mod window;

use std::collections::BTreeMap;
use std::fmt;

use amo_proto::inspect::{self, ClientPhase, ClientView, ServerPhase, ServerView};
use amo_proto::{ClientId, Endpoint, Identity, NodeId, Params, ServerIncarnation, Time};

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

/// A client incarnation, told from every other: its stamp differs even if its number has wrapped.
type Name = (ClientId, u32, u64);

fn name(identity: Identity) -> Name {
    (identity.client, identity.number.0, identity.stamp.0)
}

/// The history of one client incarnation.
#[derive(Clone, Debug, Default)]
struct Incarnation {
    open_to: Option<ServerIncarnation>,
    /// Whether it took the 3-way handshake.
    proved: bool,
    /// The server incarnations that have become open to it.
    opened_by: Vec<(NodeId, ServerIncarnation)>,
    /// The windows to the server and back: of its first flight, and after the handshake.
    pipes: [[Pipe; 2]; 2],
}

/// The history variables of a world.
#[derive(Clone, Debug, Default)]
pub struct Monitor {
    incarnations: BTreeMap<Name, Incarnation>,
    /// The client incarnation that is open to each server incarnation.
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
        inspect::clients(endpoint).try_for_each(|view| self.client(&look, &view))?;
        inspect::servers(endpoint).try_for_each(|view| self.server(&look, &view))?;
        if place.transmitted {
            return Ok(());
        }
        self.used.retain(|&(.., at)| place.now - at < look.params.packet_lifetime);
        let mut here = self.used.iter().filter(|(node, identity, _)| {
            *node == place.node && usize::from(identity.client.lane()) % place.shards == place.shard
        });
        let good = here.any(|&(_, identity, _)| inspect::is_good(endpoint, place.local, identity));
        look.require(!good, "Lampson G7 (an accepted identifier is not good)")
    }

    fn client(&mut self, look: &Look<'_>, view: &ClientView<'_>) -> Result<(), Breach> {
        let name = name(view.identity);
        let this = self.incarnations.entry(name).or_default();
        if let ClientPhase::Proving(server) | ClientPhase::Open(server) = view.phase {
            let steady = *this.open_to.get_or_insert(server) == server;
            look.require(steady, "Shankar's consistency (a client opens to one server)")?;
            let alone = *self.partners.entry(server.0).or_insert(name) == name;
            look.require(alone, "Shankar's consistency (one client opens to a server)")?;
        }
        match view.phase {
            ClientPhase::Opening => {}
            ClientPhase::Proving(_) => this.proved = true,
            ClientPhase::Open(server) => look.require(
                this.opened_by.iter().any(|&(_, it)| it == server),
                "Shankar's consistency (a client's server has opened to it)",
            )?,
            ClientPhase::Ended => return Ok(()),
        }
        let [up, down] = &mut this.pipes[usize::from(this.proved)];
        up.sender(look, &view.windows)?;
        down.receiver(look, &view.windows)
    }

    fn server(&mut self, look: &Look<'_>, view: &ServerView<'_>) -> Result<(), Breach> {
        let Some(this) = self.incarnations.get_mut(&name(view.identity)) else {
            return look.require(false, "Lampson G4 (a sender has used every identifier)");
        };
        if view.phase == ServerPhase::HalfOpen {
            return Ok(());
        }
        let (node, proved) = (look.place.node, view.phase == ServerPhase::Proved);
        if !this.opened_by.contains(&(node, view.server)) {
            let first = this.opened_by.iter().all(|&(it, _)| it != node);
            look.require(proved || first, "Lampson G8 (a first flight is accepted once)")?;
            this.opened_by.push((node, view.server));
            self.used.push((node, view.identity, look.place.now));
        }
        look.require(
            view.phase == ServerPhase::Admitted
                || (this.open_to == Some(view.server) && this.proved == proved),
            "Shankar's consistency (a server's client has opened to it)",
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
