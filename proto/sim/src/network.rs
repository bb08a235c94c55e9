//! A network that loses, delays, reorders, duplicates and replays.

use amo_proto::{Span, Time};
use fastrand::Rng;

use crate::world::{Journal, Packet};

/// How a network treats each packet. Chances are from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// The least delay.
    pub latency: Span,
    /// The most that is added to it, for most packets.
    pub jitter: Span,
    /// The chance that a packet is lost.
    pub loss: f64,
    /// The chance that a loss takes the next packet too.
    pub burst: f64,
    /// The chance that a packet is held for up to `hold`.
    pub straggle: f64,
    /// The chance that a copy follows, up to `hold` later.
    pub duplicate: f64,
    /// The longest that a straggler or a copy is held.
    pub hold: Span,
    /// The chance that a packet gets a congestion mark.
    pub mark: f64,
    /// The least time between two losses or stragglers.
    pub respite: Span,
}

/// The network between a world's hosts.
#[derive(Clone, Debug)]
pub struct Network {
    /// How it behaves now.
    pub weather: Weather,
    /// No packet arrives at this age or later. `None` if nothing may rely on a lifetime.
    pub lifetime: Option<Span>,
    /// The longest datagram that it carries.
    pub largest: usize,
    /// Until when each pair of hosts is cut, one way.
    pub cuts: Vec<(usize, usize, Time)>,
    /// Every packet ever sent, if replays are wanted.
    pub archive: Option<Vec<Packet>>,
    rng: Rng,
    in_burst: bool,
    spared_until: Time,
}

/// A span from zero to `most`.
pub(crate) fn up_to(rng: &mut Rng, most: Span) -> Span {
    Span(rng.u64(..=most.0))
}

impl Network {
    /// A network with no bound on a packet's lifetime.
    pub fn new(weather: Weather, seed: u64) -> Self {
        Self {
            weather,
            lifetime: None,
            largest: usize::MAX,
            cuts: Vec::new(),
            archive: None,
            rng: Rng::with_seed(seed),
            in_burst: false,
            spared_until: Time(0),
        }
    }

    /// When a packet that is sent now arrives, and when its copy does.
    pub(crate) fn carry(
        &mut self,
        packet: &mut Packet,
        journal: &mut Journal,
    ) -> [Option<Time>; 2] {
        if let Some(archive) = &mut self.archive {
            archive.push(packet.clone());
        }
        let Weather { latency, jitter, loss, burst, straggle, duplicate, hold, mark, respite } =
            self.weather;
        let (rng, now) = (&mut self.rng, packet.sent);
        packet.marked = mark > 0.0 && rng.f64() < mark;
        let exposed = now >= self.spared_until;
        self.in_burst = exposed && rng.f64() < if self.in_burst { burst.max(loss) } else { loss };
        let straggles = exposed && rng.f64() < straggle;
        if self.in_burst || straggles {
            self.spared_until = now + respite;
            journal.count(if self.in_burst { "packets_lost" } else { "packets_held" }, 1);
        }
        let first = now + latency + up_to(rng, if straggles { hold } else { jitter });
        let copy = (rng.f64() < duplicate).then(|| now + latency + up_to(rng, hold));
        journal.count("packets_duplicated", copy.is_some().into());
        [Some(first).filter(|_| !self.in_burst), copy]
    }

    /// Whether a packet can reach `host` at `now`.
    pub(crate) fn passes(&self, packet: &Packet, host: usize, now: Time) -> bool {
        let is_cut = |&(from, to, until)| (from, to) == (packet.origin, host) && now < until;
        self.lifetime.is_none_or(|lifetime| now - packet.sent < lifetime)
            && packet.bytes.len() <= self.largest
            && !self.cuts.iter().any(is_cut)
    }

    /// A few old packets in a row, of any age that the lifetime allows.
    pub(crate) fn recall(&mut self, now: Time) -> &[Packet] {
        let archive = self.archive.as_deref().unwrap_or_default();
        let is_dead = |old: &Packet| self.lifetime.is_some_and(|most| now - old.sent >= most);
        let alive = &archive[archive.partition_point(is_dead)..];
        let among = if self.rng.bool() { alive.len() } else { alive.len().min(12) };
        let from = &alive[alive.len() - self.rng.usize(..=among)..];
        &from[..from.len().min(self.rng.usize(1..=4))]
    }
}
