//! Datagrams that are random, cut or changed never cause a panic, a spin or a leak.

use amo_proto::{Admission, Guard, Modulus, Params, Span, Time};
use amo_sim::sim::Sim;
use amo_sim::world::{Failure, MessageSpec, Packet, Tally};
use fastrand::Rng;

fn corrupt(rng: &mut Rng, packet: &Packet) -> Packet {
    let mut bytes = packet.bytes.to_vec();
    // The fields that steer the protocol are near the front.
    let offset = |rng: &mut Rng, len: usize| rng.usize(..len.min(120));
    match rng.u8(..8) {
        0 => rng.fill(&mut bytes),
        1 => bytes.truncate(rng.usize(..packet.bytes.len())),
        2 => bytes.extend_from_slice(&packet.bytes[12..]),
        3 | 4 => {
            let (at, fill) = (offset(rng, bytes.len()), if rng.bool() { 0xff } else { 0 });
            bytes.iter_mut().skip(at).take(rng.usize(1..=10)).for_each(|byte| *byte = fill);
        }
        _ => bytes[offset(rng, packet.bytes.len())] ^= 1 << rng.u8(..8),
    }
    Packet { bytes: bytes.into(), ..packet.clone() }
}

fn run(seed: u64) -> Result<Tally, Failure> {
    let mut rng = Rng::with_seed(seed);
    let mut params = Params::default();
    params.admission = Admission::ALL[rng.usize(..3)];
    params.guard = Guard::ALL[rng.usize(..4)];
    (params.packet_lifetime, params.segment_interval) = (Span::millis(20), Span::millis(5));
    (params.window, params.max_segment, params.wait) = (4, rng.usize(2..60), Span::millis(200));
    params.sequence_modulus = if rng.bool() { Modulus::MAX } else { Modulus::new(13).unwrap() };
    params.receive_buffer = if rng.bool() { 40 } else { 1 << 20 };
    let mut sim = Sim::pair(params.clone(), params, Span::millis(1));
    (sim.world.monitor, sim.network.archive, sim.steps_left) = (None, Some(Vec::new()), 1_000_000);

    for _ in 0..60 {
        if rng.u8(..6) == 0 {
            let spec =
                MessageSpec { len: rng.usize(..100), call: rng.bool(), ..MessageSpec::default() };
            let sender = sim.open([spec; 4]);
            sim.world.hosts[0].senders[sender].closing = rng.bool();
        }
        sim.run_for(Span::micros(rng.u64(..2000)))?;
        let recent = sim.network.archive.iter().flatten().rev().take(3);
        for packet in recent.map(|packet| corrupt(&mut rng, packet)).collect::<Vec<_>>() {
            sim.inject(sim.world.now(), packet);
        }
    }
    // Changed bytes may change messages, so the history is not judged.
    sim.on(0, |host, _| host.senders.iter_mut().for_each(|sender| sender.closing = true));
    while sim.step(Time::NEVER)? {}
    assert!(sim.is_idle(), "seed {seed}: a message has no outcome");
    assert!(sim.world.hosts.iter().all(|host| host.residue() == 0), "seed {seed}: state is left");
    Ok(sim.world.tally())
}

#[test]
fn spoilt_datagrams_do_no_lasting_harm() {
    let mut total = Tally::default();
    for seed in 0..2000 {
        total.merge(&run(seed).unwrap_or_else(|failure| panic!("seed {seed}: {failure}")));
    }
    for reached in ["dropped_malformed", "dropped_version", "corrupt_streams", "outcomes_done"] {
        assert!(total.get(reached) > 0, "{reached}");
    }
}
