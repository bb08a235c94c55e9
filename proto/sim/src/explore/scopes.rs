//! The small worlds that are explored.

use amo_proto::{Admission, Guard, Modulus, Params, Span};

/// How many times each thing may happen in one run. Loss, delay and reordering have no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Budget {
    /// Messages sent.
    pub messages: u8,
    /// An idle sender closing, so that the next takes its id.
    pub reopens: u8,
    /// Packets duplicated or replayed.
    pub copies: u8,
    /// Short steps of time, each enough for a timer to fire.
    pub ticks: u8,
    /// Long steps of time, each enough for a timeout.
    pub sleeps: u8,
    /// Crashes of the sender's daemon.
    pub initiator_crashes: u8,
    /// Crashes of the receiver's daemon.
    pub responder_crashes: u8,
    /// The receiver's address passing to another node, or back.
    pub moves: u8,
    /// The sender's wall clock leaping far ahead, or back.
    pub steps: u8,
}

/// Where an exploration begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// The two hosts have never exchanged a packet.
    Cold,
    /// An earlier sender has come and gone. A copy of its request is still in transit.
    Warm,
    /// The connection is open and every message submitted. The listener takes, and never settles.
    Open,
}

/// One small world.
#[derive(Clone, Debug)]
pub struct Scope {
    /// The scope's name on the command line.
    pub name: String,
    /// The settings of every host.
    pub params: Params,
    /// Where the exploration begins.
    pub start: Start,
    /// What may happen.
    pub budget: Budget,
    /// The length of a tick.
    pub tick: Span,
    /// The length of each message.
    pub message_len: usize,
    /// The admission with which the receiver restarts.
    pub restarts_as: Admission,
    /// Whether a restart with another admission takes a new node id, as rule 4 requires.
    pub renews_node: bool,
    /// Whether a packet dies at the age `packet_lifetime`.
    pub packets_expire: bool,
    /// Whether the papers' invariants are checked, besides promises 1 to 4.
    pub invariants: bool,
}

pub(crate) fn modulus(n: u64) -> Modulus {
    Modulus::new(n).expect("it is small")
}

impl Scope {
    /// Connections opening and ending under `admission`, with production moduli and immortal
    /// packets.
    pub fn opening(admission: Admission, scenario: &str, start: Start, budget: Budget) -> Self {
        let mut params = Params::default();
        params.admission = admission;
        (params.initial_rtt, params.startup_grace) = (Span::millis(1), Span::ZERO);
        (params.datagram_size, params.drift_ppm) = (512, 0);
        // A simulated host has one port, so these would only multiply the states.
        params.probes_ports = false;
        // Short enough for a stamp to pass the `high` that a crash leaves.
        (params.clock_skew, params.clock_lead) = (Span::ZERO, Span::millis(150));
        Self {
            name: format!("{}/{scenario}", admission.name()),
            params,
            start,
            budget,
            tick: Span::millis(100),
            message_len: 0,
            restarts_as: admission,
            renews_node: true,
            packets_expire: false,
            invariants: true,
        }
    }

    /// One id used again and again, with the least incarnation modulus that T2′ allows.
    pub fn reuse(trust_packet_lifetime: bool, budget: Budget) -> Self {
        let scenario = if trust_packet_lifetime { "old-mark" } else { "least-modulus" };
        let mut this = Self::opening(Admission::Cached, scenario, Start::Warm, budget);
        let params = &mut this.params;
        params.trust_packet_lifetime = trust_packet_lifetime;
        (params.wait, params.cache_age) = (Span::secs(1), Span::secs(4));
        (params.incarnation_interval, params.packet_lifetime) = (this.tick, this.tick * 3 / 2);
        params.incarnation_modulus = modulus(2);
        while params.check().is_err() {
            params.incarnation_modulus = modulus(params.incarnation_modulus.get() + 1);
        }
        this.packets_expire = true;
        this
    }

    /// A window of `w` segments numbered modulo `n`. Each message fills a segment, and each segment
    /// a datagram. A packet outlives one tick, and not two.
    pub fn window(guard: Guard, w: u32, n: u64, budget: Budget) -> Self {
        let mut this = Self::opening(Admission::Cached, "", Start::Open, budget);
        let params = &mut this.params;
        (params.guard, params.window, params.sequence_modulus) = (guard, w, modulus(n));
        (params.packet_lifetime, params.reply_time) = (this.tick * 11 / 10, this.tick * 3 / 2);
        params.segment_interval = params.packet_lifetime;
        // So long a wait keeps probes out of it.
        (params.wait, params.incarnation_interval) = (Span::secs(3600), Span::millis(1));
        (params.max_segment, this.message_len, this.packets_expire) = (400, 398, true);
        this.name = format!("{}/w={w},N={n}", guard.name());
        this
    }
}

/// The scopes in which nothing may go wrong: those that take seconds, or `all`.
pub fn scopes(all: bool) -> Vec<Scope> {
    let (mut small, mut large) = (Vec::new(), Vec::new());
    let one = Budget { messages: 1, ticks: 1, copies: 1, ..Budget::default() };
    let two = Budget { messages: 2, ticks: 1, ..Budget::default() };
    for admission in Admission::ALL {
        let cold = |scenario, budget| Scope::opening(admission, scenario, Start::Cold, budget);
        let warm = |scenario, budget| Scope::opening(admission, scenario, Start::Warm, budget);
        small.extend([
            cold("cold", Budget { reopens: 1, ..two }),
            warm("timeout", Budget { sleeps: 1, ticks: 0, ..two }),
            warm("sender-crash", Budget { initiator_crashes: 1, ..two }),
            warm("receiver-crash", Budget { responder_crashes: 1, ..one }),
        ]);
        large.extend([
            cold("cold+copy", Budget { reopens: 1, copies: 1, ..two }),
            warm("timeout+copy", Budget { sleeps: 1, ticks: 0, copies: 1, ..two }),
            warm("receiver-crash+message", Budget { responder_crashes: 1, ..two }),
            warm("address-moves", Budget { moves: 1, ..one }),
        ]);
    }
    let crash = Budget { responder_crashes: 1, ..one };
    let changed = Scope::opening(Admission::Cached, "restart-as-clock", Start::Warm, crash);
    large.extend([
        Scope { restarts_as: Admission::Clock, ..changed },
        Scope::opening(Admission::Clock, "step", Start::Warm, Budget { steps: 1, ..crash }),
        Scope::reuse(false, Budget { reopens: 1, ..two }),
    ]);
    small.push(Scope::reuse(true, Budget { sleeps: 1, ..two }));
    for guard in Guard::ALL {
        let (copies, extra) = (u8::from(guard != Guard::Block), u64::from(guard == Guard::Rate));
        let budget = |messages| Budget { messages, ticks: 8, copies, ..Budget::default() };
        small.push(Scope::window(guard, 1, 2 + extra, budget(3)));
        large.push(Scope::window(guard, 2, 4 + extra, budget(5)));
    }
    small.extend(large.into_iter().filter(|_| all));
    small
}
