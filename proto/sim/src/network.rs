//! A network that loses, delays, reorders, duplicates and replays.

use amo_proto::{Span, Time};
use fastrand::Rng;

use crate::world::{Packet, Recorder};

/// How a network treats each packet. Probabilities are from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct NetworkConditions {
    /// The minimum delay.
    pub latency: Span,
    /// The most that is added to the latency of an ordinary packet.
    pub jitter: Span,
    /// The probability that a packet is lost.
    pub loss: f64,
    /// The probability that a loss takes the next packet too.
    pub burst: f64,
    /// The probability that a packet is held for up to `max_hold`.
    pub delay_spike: f64,
    /// The probability that a copy follows, up to `max_hold` later.
    pub duplicate: f64,
    /// The longest that a delay spike or a copy holds a packet.
    pub max_hold: Span,
    /// The probability that a packet gets a congestion mark.
    pub mark: f64,
    /// The minimum time between two losses or delay spikes.
    pub min_fault_gap: Span,
}

/// A cut in one direction between two hosts.
#[derive(Clone, Copy, Debug)]
pub struct Partition {
    /// The host whose packets are dropped.
    pub from: usize,
    /// The host that they do not reach.
    pub to: usize,
    /// When the cut ends.
    pub until: Time,
}

/// The network between a world's hosts. It owns the random choices about each packet, and a `Sim`
/// asks it when the packet arrives.
#[derive(Clone, Debug)]
pub struct Network {
    /// How the network behaves now.
    pub conditions: NetworkConditions,
    /// No packet arrives at this age or later. `None` if nothing may rely on a lifetime.
    pub lifetime: Option<Span>,
    /// The longest datagram that the network carries.
    pub max_datagram: usize,
    /// The cuts between hosts, past and present.
    pub partitions: Vec<Partition>,
    /// Every packet ever sent, if replays are wanted.
    pub archive: Option<Vec<Packet>>,
    rng: Rng,
    in_burst: bool,
    spared_until: Time,
}

/// A span from zero to `max`.
pub(crate) fn up_to(rng: &mut Rng, max: Span) -> Span {
    Span(rng.u64(..=max.0))
}

impl Network {
    /// A network with no bound on a packet's lifetime.
    pub fn new(conditions: NetworkConditions, seed: u64) -> Self {
        Self {
            conditions,
            lifetime: None,
            max_datagram: usize::MAX,
            partitions: Vec::new(),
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
        recorder: &mut Recorder,
    ) -> [Option<Time>; 2] {
        if let Some(archive) = &mut self.archive {
            archive.push(packet.clone());
        }
        let NetworkConditions {
            latency,
            jitter,
            loss,
            burst,
            delay_spike,
            duplicate,
            max_hold,
            mark,
            min_fault_gap,
        } = self.conditions;
        let (rng, now) = (&mut self.rng, packet.sent);
        packet.marked = mark > 0.0 && rng.f64() < mark;
        let exposed = now >= self.spared_until;
        self.in_burst = exposed && rng.f64() < if self.in_burst { burst.max(loss) } else { loss };
        let is_delayed = exposed && rng.f64() < delay_spike;
        if self.in_burst || is_delayed {
            self.spared_until = now + min_fault_gap;
            recorder.count(if self.in_burst { "packets_lost" } else { "packets_held" }, 1);
        }
        let first = now + latency + up_to(rng, if is_delayed { max_hold } else { jitter });
        let copy = (rng.f64() < duplicate).then(|| now + latency + up_to(rng, max_hold));
        recorder.count("packets_duplicated", copy.is_some().into());
        [Some(first).filter(|_| !self.in_burst), copy]
    }

    /// Whether a packet can reach `host` at `now`.
    pub(crate) fn passes(&self, packet: &Packet, host: usize, now: Time) -> bool {
        let is_cut =
            |&Partition { from, to, until }| (from, to) == (packet.origin, host) && now < until;
        self.lifetime.is_none_or(|lifetime| now - packet.sent < lifetime)
            && packet.bytes.len() <= self.max_datagram
            && !self.partitions.iter().any(is_cut)
    }

    /// A few old packets in a row, of any age that the lifetime allows.
    pub(crate) fn pick_replays(&mut self, now: Time) -> &[Packet] {
        let archive = self.archive.as_deref().unwrap_or_default();
        let is_dead = |old: &Packet| self.lifetime.is_some_and(|max| now - old.sent >= max);
        let alive = &archive[archive.partition_point(is_dead)..];
        let among = if self.rng.bool() { alive.len() } else { alive.len().min(12) };
        let from = &alive[alive.len() - self.rng.usize(..=among)..];
        &from[..from.len().min(self.rng.usize(1..=4))]
    }
}
