//! What a seed decides before its run begins: the settings, and how harsh the world is.

use amo_proto::{Admission, Guard, Modulus, Params, Span};
use fastrand::Rng;

use crate::network::Weather;

/// The settings and the conditions of one run.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The settings of the hosts, some of which may vary them.
    pub params: Params,
    /// How many hosts there are.
    pub hosts: usize,
    /// The network, until the faults stop.
    pub weather: Weather,
    /// Whether a packet dies at the age `packet_lifetime`, as some settings assume.
    pub mortal: bool,
    /// Whether the network may duplicate and replay.
    pub echoes: bool,
    /// Whether there are faults that excuse an outcome other than `Done`.
    pub rough: bool,
    /// Whether tables are so small that a request may be refused at any time.
    pub cramped: bool,
    /// Whether brief senders follow one another until their id's numbers have gone right round.
    pub churn: bool,
    /// Whether the hosts have a key.
    pub encrypted: bool,
    /// The longest message or reply.
    pub longest: usize,
    /// How many things happen before the faults stop.
    pub moves: u32,
    /// The usual time between two of them.
    pub pace: Span,
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(super) fn one_in(rng: &mut Rng, n: u32) -> bool {
    rng.u32(..n) == 0
}

impl Plan {
    pub(super) fn new(rng: &mut Rng) -> Self {
        let (rough, tiny) = (!one_in(rng, 4), rng.bool());
        let mut params = timing(rng);
        params.window = pick(rng, &[1, 2, 2, 3, 8, 64]);
        params.max_segment = pick(rng, &[3, 16, 200, usize::MAX]);
        buffers(rng, &mut params, rough);
        let cramped = rough && one_in(rng, 6);
        if cramped {
            (params.max_connections, params.max_links) = (rng.usize(1..=2), rng.usize(2..=4));
        }
        if tiny {
            least_moduli(rng, &mut params);
        }
        assert_eq!(params.check(), Ok(()), "{params:?}");
        let echoes = params.guard != Guard::Block;
        let mortal = tiny || !echoes || params.trust_packet_lifetime;
        let hold = if mortal { params.packet_lifetime } else { params.wait * pick(rng, &[1, 4]) };
        let churn = tiny && params.incarnation_modulus.get() < 30 && one_in(rng, 8);
        let pace = params.wait / pick(rng, &[100, 30, 10, 4]);
        Self {
            churn,
            hosts: rng.usize(2..=4),
            weather: weather(rng, &params, hold, (rough, echoes)),
            mortal,
            echoes,
            rough,
            cramped,
            // A handshake costs as much as many whole runs' packets.
            encrypted: one_in(rng, 6),
            longest: params.max_segment.min(1500) * pick(rng, &[1, 2, 4]),
            moves: if churn { 90 } else { rng.u32(8..40) },
            pace: if churn { params.incarnation_interval * 3 } else { pace },
            params,
        }
    }
}

/// Every time is a fraction of the wait, which is short so that a run sees many of them.
fn timing(rng: &mut Rng) -> Params {
    let mut params = Params::default();
    let wait = Span::millis(pick(rng, &[100, 400]));
    params.admission = pick(rng, &Admission::ALL);
    params.trust_packet_lifetime = params.admission == Admission::Cached && one_in(rng, 3);
    params.guard = pick(rng, &Guard::ALL);
    params.wait = wait;
    params.packet_lifetime = wait / pick(rng, &[6, 12, 25]);
    params.reply_time = wait / pick(rng, &[50, 200]);
    params.initial_rtt = wait / pick(rng, &[5, 40]);
    params.cache_age = wait * pick(rng, &[2, 5, 40]);
    params.startup_grace = pick(rng, &[Span::ZERO, wait / 10]);
    params.drift_ppm = pick(rng, &[0, 1000, 50_000]);
    params.incarnation_interval = pick(rng, &[Span::micros(4), wait / 50]);
    params.clock_skew = wait / pick(rng, &[2, 20]);
    params.clock_delay = wait / pick(rng, &[1, 10]);
    params.clock_lead = wait / pick(rng, &[1, 10]);
    params
}

fn buffers(rng: &mut Rng, params: &mut Params, rough: bool) {
    params.datagram_size = pick(rng, &[512, 1452, 4000]);
    params.rekey_after = pick(rng, &[16, 1 << 22, 1 << 22]);
    let unit = params.max_segment.min(1500);
    params.send_buffer = pick(rng, &[1, 100 + unit, 1 << 20, 1 << 20]);
    params.receive_buffer = pick(rng, &[unit / 3, unit * 3, 1 << 20, 1 << 20]);
    params.max_unsettled = pick(rng, &[1, 3, 1 << 16]);
    params.spare_ids = pick(rng, &[0, 1, 1024, 1024]);
    if rough {
        params.reply_buffer = pick(rng, &[params.receive_buffer, 1 << 20]);
        params.cache_entries = pick(rng, &[1, 2, 1 << 20]);
    }
}

/// The least moduli that the bounds allow, or nearly.
fn least_moduli(rng: &mut Rng, params: &mut Params) {
    params.incarnation_interval = params.wait / pick(rng, &[1, 2, 8]);
    params.cache_age = params.wait * 2;
    params.segment_interval = params.packet_lifetime / rng.u64(1..=4);
    let slack = pick(rng, &[0, 0, 1, 3]);
    let least = |params: &mut Params, from, set: fn(&mut Params, Modulus)| {
        let mut holds = |n| {
            set(params, Modulus::new(n).expect("it is small"));
            params.check().is_ok()
        };
        let n = (from..).find(|&n| holds(n)).expect("some modulus is enough");
        holds(n + slack);
    };
    least(params, 2 * u64::from(params.window), |params, n| params.sequence_modulus = n);
    let from = params.wait.0 * 8 / params.incarnation_interval.0;
    least(params, from, |params, n| params.incarnation_modulus = n);
}

fn weather(rng: &mut Rng, params: &Params, hold: Span, (rough, echoes): (bool, bool)) -> Weather {
    let latency = params.packet_lifetime / pick(rng, &[4, 20, 200]);
    Weather {
        latency,
        jitter: latency * pick(rng, &[0, 1, 2]),
        loss: pick(rng, &[0.0, 0.02, 0.1, 0.3]),
        burst: pick(rng, &[0.0, 0.7]),
        straggle: pick(rng, &[0.0, 0.05, 0.3]),
        duplicate: if echoes { pick(rng, &[0.0, 0.05, 0.3]) } else { 0.0 },
        hold,
        mark: pick(rng, &[0.0, 0.0, 0.0, 0.1]),
        // Losses this far apart can never add up to a timeout.
        respite: if rough { Span::ZERO } else { params.wait / 2 },
    }
}

/// `shared`, with other values for the settings on which two ends need not agree.
pub(super) fn vary(rng: &mut Rng, shared: &Params, rough: bool) -> Params {
    let mut own = shared.clone();
    buffers(rng, &mut own, rough);
    if one_in(rng, 3) {
        own.admission = pick(rng, &Admission::ALL);
    }
    own.cache_age = shared.cache_age * rng.u64(1..=2);
    if !shared.trust_packet_lifetime {
        own.wait = shared.wait * rng.u64(2..=3) / 2;
    }
    if shared.guard != Guard::Block {
        own.reply_time = shared.reply_time / rng.u64(1..=4);
    }
    if own.check().is_ok() { own } else { shared.clone() }
}

/// Changes one setting on which both ends must agree, keeping within the bounds.
pub(super) fn disagree(rng: &mut Rng, params: &mut Params) {
    let other = |n: Modulus| Modulus::new(n.get() + 1).or(Modulus::new(n.get() - 1)).unwrap_or(n);
    match rng.u8(..4) {
        0 if params.guard != Guard::Acked => params.guard = Guard::Acked,
        1 if params.window > 1 => params.window -= 1,
        2 => params.incarnation_modulus = other(params.incarnation_modulus),
        _ => params.sequence_modulus = other(params.sequence_modulus),
    }
}
