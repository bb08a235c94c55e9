//! What a seed decides before its run begins: the settings, and how harsh the world is.

use amo_proto::{Admission, Guard, Modulus, Params, Span};
use fastrand::Rng;

use crate::network::NetworkConditions;

/// The settings and the conditions of one run.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The settings of the hosts, some of which may vary them.
    pub params: Params,
    /// How many hosts there are.
    pub hosts: usize,
    /// The network, until the faults stop.
    pub conditions: NetworkConditions,
    /// Whether a packet dies at the age `packet_lifetime`, as some settings assume.
    pub packets_expire: bool,
    /// Whether the network may duplicate and replay.
    pub duplicates: bool,
    /// Whether there are faults that excuse an outcome other than `Done`.
    pub has_faults: bool,
    /// Whether tables are so small that a request may be refused at any time.
    pub small_tables: bool,
    /// Whether short-lived senders follow one another until their id's incarnation numbers have
    /// wrapped.
    pub churn: bool,
    /// Whether the hosts have a key.
    pub encrypted: bool,
    /// The longest message or reply.
    pub max_len: usize,
    /// How many random actions are taken before the faults stop.
    pub actions: u32,
    /// The usual time between two actions.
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
        let (has_faults, small_moduli) = (!one_in(rng, 4), rng.bool());
        let mut params = timing(rng);
        params.window = pick(rng, &[1, 2, 2, 3, 8, 64]);
        params.max_segment = pick(rng, &[3, 16, 200, usize::MAX]);
        buffers(rng, &mut params, has_faults);
        let small_tables = has_faults && one_in(rng, 6);
        if small_tables {
            (params.max_connections, params.max_links) = (rng.usize(1..=2), rng.usize(2..=4));
        }
        if small_moduli {
            minimize_moduli(rng, &mut params);
        }
        assert_eq!(params.check(), Ok(()), "{params:?}");
        let duplicates = params.guard != Guard::Block;
        let packets_expire = small_moduli || !duplicates || params.trust_packet_lifetime;
        let max_hold =
            if packets_expire { params.packet_lifetime } else { params.wait * pick(rng, &[1, 4]) };
        let churn = small_moduli && params.incarnation_modulus.get() < 30 && one_in(rng, 8);
        let pace = params.wait / pick(rng, &[100, 30, 10, 4]);
        Self {
            churn,
            hosts: rng.usize(2..=4),
            conditions: conditions(rng, &params, max_hold, has_faults, duplicates),
            packets_expire,
            duplicates,
            has_faults,
            small_tables,
            // A handshake costs as much as many whole runs' packets.
            encrypted: one_in(rng, 6),
            max_len: params.max_segment.min(1500) * pick(rng, &[1, 2, 4]),
            actions: if churn { 90 } else { rng.u32(8..40) },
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

fn buffers(rng: &mut Rng, params: &mut Params, has_faults: bool) {
    params.datagram_size = pick(rng, &[512, 1452, 4000]);
    params.rekey_after = pick(rng, &[16, 1 << 22, 1 << 22]);
    let unit = params.max_segment.min(1500);
    params.send_buffer = pick(rng, &[1, 100 + unit, 1 << 20, 1 << 20]);
    params.receive_buffer = pick(rng, &[unit / 3, unit * 3, 1 << 20, 1 << 20]);
    params.max_unsettled = pick(rng, &[1, 3, 1 << 16]);
    params.spare_ids = pick(rng, &[0, 1, 1024, 1024]);
    if has_faults {
        params.reply_buffer = pick(rng, &[params.receive_buffer, 1 << 20]);
        params.cache_entries = pick(rng, &[1, 2, 1 << 20]);
    }
}

/// The least moduli that the bounds allow, or nearly.
fn minimize_moduli(rng: &mut Rng, params: &mut Params) {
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

fn conditions(
    rng: &mut Rng,
    params: &Params,
    max_hold: Span,
    has_faults: bool,
    duplicates: bool,
) -> NetworkConditions {
    let latency = params.packet_lifetime / pick(rng, &[4, 20, 200]);
    NetworkConditions {
        latency,
        jitter: latency * pick(rng, &[0, 1, 2]),
        loss: pick(rng, &[0.0, 0.02, 0.1, 0.3]),
        burst: pick(rng, &[0.0, 0.7]),
        delay_spike: pick(rng, &[0.0, 0.05, 0.3]),
        duplicate: if duplicates { pick(rng, &[0.0, 0.05, 0.3]) } else { 0.0 },
        max_hold,
        mark: pick(rng, &[0.0, 0.0, 0.0, 0.1]),
        // Losses this far apart can never add up to a timeout.
        min_fault_gap: if has_faults { Span::ZERO } else { params.wait / 2 },
    }
}

/// `shared`, with other values for the settings on which two ends need not agree.
pub(super) fn vary(rng: &mut Rng, shared: &Params, has_faults: bool) -> Params {
    let mut own = shared.clone();
    buffers(rng, &mut own, has_faults);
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
