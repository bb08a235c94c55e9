//! The protocols side by side, measured on a pair of hosts in virtual time.

use std::fmt::Write;

use amo_proto::{Admission, Guard, Modulus, Params, Span};

use crate::sim::Sim;
use crate::world::{Failure, MessageSpec};

const LATENCY: Span = Span::millis(5);
const RTT: Span = Span::millis(10);
const LOSSES: [f64; 5] = [0.0, 0.001, 0.01, 0.05, 0.2];
/// How many loss patterns each figure of goodput is the mean of.
const LOSS_PATTERNS: u64 = 5;
const MESSAGES: usize = 2000;
const MESSAGE_LEN: usize = 1024;

/// What a process that sends one message and exits costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OneShotCost {
    /// Datagrams both ways, those that close the connection included.
    pub packets: u64,
    /// Round trips until the outcome.
    pub round_trips: u64,
}

/// Runs a process on host 0 of a pair that sends one message and exits, and lets its connection
/// close.
pub fn send_one_shot(sim: &mut Sim) -> Result<OneShotCost, Failure> {
    let before = sim.world.packets;
    let sender = sim.open([MessageSpec::default()]);
    sim.world.hosts[0].senders[sender].closing = true;
    let took = sim.run_until_idle()?;
    sim.run_for(RTT * 10)?;
    Ok(OneShotCost { packets: sim.world.packets - before, round_trips: took.0 / RTT.0 })
}

/// A pair with default settings but for `admission`, a round trip of 10 ms apart.
pub fn pair(admission: Admission) -> Sim {
    let mut params = Params::default();
    params.admission = admission;
    Sim::pair(params.clone(), params, LATENCY)
}

/// A table of the admissions, in Markdown.
pub fn admissions() -> Result<String, Failure> {
    let mut out = String::from(
        "| `admission` | First sender: packets | round trips | Later senders: packets | round trips \
         | Stable writes a minute, while busy | Entries for an idle initiator: after 1 min \
         | after 3 h |\n|---|--:|--:|--:|--:|--:|--:|--:|\n",
    );
    for admission in Admission::ALL {
        let mut sim = pair(admission);
        let (cold, mut warm) = (send_one_shot(&mut sim)?, send_one_shot(&mut sim)?);
        let (start, writes) = (sim.world.now(), sim.world.tally().get("stable_writes"));
        while sim.world.now() < start + Span::secs(60) {
            warm = send_one_shot(&mut sim)?;
            sim.run_for(Span::millis(500))?;
        }
        // Both hosts have the same admission, so each makes half.
        let writes = (sim.world.tally().get("stable_writes") - writes) / 2;
        _ = write!(out, "| `{}` | {} | {} ", admission.name(), cold.packets, cold.round_trips);
        _ = write!(out, "| {} | {} | {writes} |", warm.packets, warm.round_trips);
        for idle in [Span::secs(60), Span::secs(3 * 3600 - 60)] {
            sim.run_for(idle)?;
            _ = write!(out, " {} |", sim.world.hosts[1].residue());
        }
        out.push('\n');
        sim.finish()?;
    }
    Ok(out)
}

/// A table of each guard's goodput against loss, in Markdown.
pub fn guards() -> Result<String, Failure> {
    let heads: String = LOSSES.iter().map(|loss| format!(" {}% |", loss * 100.0)).collect();
    let mut out = format!("| `guard` | N |{heads}\n|---|--:|{}\n", "--:|".repeat(LOSSES.len()));
    for modulus in [Modulus::MAX, Modulus::new(160).expect("it is small")] {
        for guard in Guard::ALL {
            let mut params = Params::default();
            (params.guard, params.sequence_modulus, params.window) = (guard, modulus, 64);
            (params.packet_lifetime, params.drift_ppm) = (Span::millis(50), 0);
            params.datagram_size = 1200;
            params.segment_interval = Span(params.packet_lifetime.0.div_ceil(modulus.get() - 128));
            assert_eq!(params.check(), Ok(()));
            _ = write!(out, "| `{}` | {} |", guard.name(), modulus.get());
            for loss in LOSSES {
                _ = write!(out, " {:.0} |", goodput(&params, loss)? / 1000.0);
            }
            out.push('\n');
        }
    }
    Ok(out)
}

/// Bytes a second, from the first submission to the last outcome.
fn goodput(params: &Params, loss: f64) -> Result<f64, Failure> {
    let mut total = Span::ZERO;
    for pattern in 0..LOSS_PATTERNS {
        let mut sim = Sim::pair(params.clone(), params.clone(), LATENCY);
        let conditions = crate::network::NetworkConditions { loss, ..sim.network.conditions };
        sim.network = crate::network::Network::new(conditions, pattern);
        sim.open([MessageSpec { len: MESSAGE_LEN, ..MessageSpec::default() }; MESSAGES]);
        total = total + sim.run_until_idle()?;
        sim.finish()?;
    }
    Ok((MESSAGES * MESSAGE_LEN) as f64 * LOSS_PATTERNS as f64 * 1e9 / total.0 as f64)
}
