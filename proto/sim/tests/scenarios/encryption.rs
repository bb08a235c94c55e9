//! Encrypted links, and what the network can do to them.

use std::collections::HashSet;
use std::net::SocketAddr;

use amo_proto::wire::{Header, Kind};
use amo_proto::{Counters, Endpoint, Path};
use amo_sim::world::Packet;

use super::*;

const RTT: Span = Span::millis(10);
const STRANGER: &str = "198.51.100.1:7461";

pub(super) fn keyed(initiator: &[u8], responder: &[u8], change: Change) -> Sim {
    let mut sim = traced(change, change);
    sim.world.hosts[0].set_keys(initiator);
    sim.world.hosts[1].set_keys(responder);
    sim.network.archive = Some(Vec::new());
    sim
}

/// An encrypted pair after its first message.
fn after_first_message() -> Result<Sim, Failure> {
    let mut sim = keyed(&[1], &[1], |_| ());
    sim.open([SMALL]);
    assert_eq!(sim.run_until_idle()?, RTT * 3);
    sim.run_for(RTT * 10)?;
    assert_eq!(outcomes(&mut sim), ["Done"]);
    Ok(sim)
}

fn capture(sim: &Sim) -> &[Packet] {
    sim.network.archive.as_ref().unwrap()
}

fn kind(packet: &Packet) -> Kind {
    Header::parse(&packet.bytes).unwrap().1
}

fn counters(sim: &Sim, host: usize) -> &Counters {
    sim.world.hosts[host].shards[0].counters()
}

fn bytes_to(sim: &Sim, address: SocketAddr) -> usize {
    capture(sim).iter().filter(|packet| packet.to == address).map(|it| it.bytes.len()).sum()
}

#[test]
fn a_call_after_an_hour_of_silence_takes_one_round_trip() -> Test {
    let mut sim = after_first_message()?;
    sim.run_for(Span::secs(60))?;
    let packets = sim.world.packets;
    sim.run_for(Span::secs(3600))?;
    assert_eq!(sim.world.packets, packets);
    send(&mut sim, MessageSpec { call: true, ..SMALL });
    assert_eq!(sim.run_until_idle()?, RTT);
    sim.run_for(RTT)?;
    assert_eq!(counters(&sim, 1).handshakes_completed, 2, "the old keys have been replaced");
    sim.finish()
}

#[test]
fn a_restart_is_noticed_in_a_few_round_trips() -> Test {
    let mut sim = after_first_message()?;
    restart_receiver(&mut sim);
    sim.run_for(RTT)?;
    send(&mut sim, SMALL);
    // Notice, Welcome, reset, CRR, and the settlement.
    assert_eq!(sim.run_until_idle()?, RTT * 5);
    assert_eq!(outcomes(&mut sim), ["Done"]);
    sim.finish()
}

#[test]
fn a_restart_is_survived_when_no_notice_gets_through() -> Test {
    let mut sim = after_first_message()?;
    restart_receiver(&mut sim);
    sim.run_for(Span::secs(1))?;
    send(&mut sim, SMALL);
    sim.network.partitions.push(Partition { from: 1, to: 0, until: Time::NEVER });
    while counters(&sim, 0).handshakes_begun < 2 {
        assert!(sim.step(Time::NEVER)?);
    }
    sim.network.partitions.clear();
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Done"]);
    sim.finish()
}

#[test]
fn keys_are_renewed_with_no_pause_and_no_nonce_is_used_twice() -> Test {
    let run = |change: Change| {
        let mut sim = keyed(&[1], &[1], change);
        sim.open([MessageSpec { len: 3000, call: true, ..SMALL }; 200]);
        Ok((sim.run_until_idle()?, sim))
    };
    let (unbroken, _) = run(|params| params.send_buffer = 1)?;
    let (took, sim) = run(|params| (params.send_buffer, params.rekey_after) = (1, 16))?;
    assert_eq!(took, unbroken);
    assert!(counters(&sim, 1).handshakes_completed > 3);
    assert_eq!(sim.world.tally().get("segments_resent"), 0);
    let mut preambles = HashSet::new();
    for packet in capture(&sim).iter().filter(|packet| kind(packet) == Kind::Sealed) {
        assert!(preambles.insert(&packet.bytes[..20]));
    }
    Ok(())
}

#[test]
fn every_flipped_bit_is_dropped_and_counted() -> Test {
    let drops = |endpoint: &Endpoint| -> u64 {
        let named = endpoint.counters().named();
        named.filter(|(name, _)| name.starts_with("dropped_")).map(|(_, count)| count).sum()
    };
    let progress = |endpoint: &Endpoint| {
        let it = endpoint.counters();
        (endpoint.table_sizes(), it.handshakes_answered, it.handshakes_completed, it.outcomes_done)
    };
    let mut sim = keyed(&[1], &[1], |_| ());
    sim.open([SMALL]);
    let mut tried = 0;
    while sim.step(Time(0) + RTT * 5)? {
        // Each is tried on a copy of its receiver, before the true one arrives.
        for packet in &capture(&sim)[tried..] {
            let receiver = &sim.world.hosts[1 - packet.origin].shards[0];
            for bit in 0..packet.bytes.len() * 8 {
                let (mut copy, mut bytes) = (receiver.clone(), packet.bytes.to_vec());
                bytes[bit / 8] ^= 1 << (bit % 8);
                let path = Path { remote: packet.from, local: packet.to };
                copy.handle_datagram(sim.world.now(), path.into(), &mut bytes);
                let seen = (drops(&copy) - drops(receiver), progress(&copy));
                assert_eq!(seen, (1, progress(receiver)), "bit {bit} of {packet:?}");
            }
            tried += 1;
        }
    }
    assert!(tried >= 6 && sim.is_idle());
    Ok(())
}

#[test]
fn a_mismatch_is_named_in_the_outcome() -> Test {
    for (initiator, responder, reason, counter) in [
        (&[1][..], &[2][..], "KeyMismatch", "dropped_key_mismatch"),
        (&[], &[2], "KeyRequired", "dropped_key_required"),
        (&[1], &[], "PeerHasNoKey", "dropped_no_key"),
    ] {
        let mut sim = keyed(initiator, responder, |_| ());
        sim.world.recorder.record(Event::Fault { until: u64::MAX });
        sim.open([MessageSpec { timeout: Some(Span::secs(1)), ..SMALL }, SMALL]);
        sim.run_until_idle()?;
        assert_eq!(outcomes(&mut sim), vec![format!("NotDelivered({reason})"); 2]);
        assert!(sim.world.tally().get(counter) > 0 && counters(&sim, 0).mismatch_notices > 0);
        sim.finish()?;
    }
    Ok(())
}

#[test]
fn a_forged_notice_changes_no_outcome() -> Test {
    let mut refused = keyed(&[1], &[2], |_| ());
    refused.open([SMALL]);
    refused.run_for(RTT)?;
    let notice = capture(&refused).iter().find(|packet| kind(packet) == Kind::Notice).unwrap();

    let mut sim = keyed(&[1], &[1], |_| ());
    sim.open([SMALL]);
    (1..30).for_each(|at| sim.inject(Time(0) + Span::millis(at), notice.clone()));
    assert_eq!(sim.run_until_idle()?, RTT * 3);
    assert_eq!((outcomes(&mut sim), counters(&sim, 0).mismatch_notices), (vec!["Done".into()], 29));
    sim.finish()
}

#[test]
fn an_address_that_has_proved_nothing_gets_at_most_three_times_what_it_sent() -> Test {
    let (mut sim, stranger) = (after_first_message()?, STRANGER.parse().unwrap());
    sim.world.hosts[1].listeners[0].reply_len = 100_000;
    // The network gives everything that the initiator sends, old and new, the stranger's address.
    sim.network.partitions.push(Partition { from: 0, to: 1, until: Time::NEVER });
    send(&mut sim, MessageSpec { call: true, ..SMALL });
    let (mut relayed, mut sent) = (0, 0);
    while !sim.is_idle() {
        sim.step(Time::NEVER)?;
        let captured = capture(&sim)[relayed..].to_vec();
        relayed += captured.len();
        for packet in captured.into_iter().filter(|packet| packet.origin == 0) {
            sent += packet.bytes.len();
            sim.inject(sim.world.now(), Packet { from: stranger, origin: 1, ..packet });
        }
        assert!(bytes_to(&sim, stranger) <= 3 * sent);
    }
    assert!(bytes_to(&sim, stranger) > 0 && counters(&sim, 1).peers_moved == 0);
    assert_eq!(outcomes(&mut sim), ["Done"]);
    Ok(())
}

#[test]
fn an_initiator_whose_address_changes_carries_on() -> Test {
    let mut sim = after_first_message()?;
    sim.world.hosts[0].address = STRANGER.parse().unwrap();
    send(&mut sim, SMALL);
    sim.run_until_idle()?;
    assert_eq!((counters(&sim, 1).peers_moved, counters(&sim, 1).handshakes_completed), (1, 1));
    sim.finish()
}

#[test]
fn a_flood_of_hellos_is_bounded_and_delays_no_open_link() -> Test {
    let mut sim = keyed(&[1], &[1], |params| params.rekey_after = 16);
    sim.open([SMALL]);
    sim.run_until_idle()?;
    // A true Hello of a link that the responder does not have, from 3,000 addresses in 0.3 s.
    let mut other = keyed(&[1], &[1], |_| ());
    other.on(0, |host, recorder| {
        host.crash(recorder);
        host.start(1, recorder);
    });
    other.open([SMALL]);
    other.run_for(LATENCY / 2)?;
    for port in 1..=3000 {
        let from = SocketAddr::from(([198, 51, 100, 1], port));
        let at = sim.world.now() + Span::micros(100) * port.into();
        sim.inject(at, Packet { from, ..capture(&other)[0].clone() });
    }
    for _ in 0..30 {
        send(&mut sim, SMALL);
        assert_eq!(sim.run_until_idle()?, RTT);
    }
    let responder = counters(&sim, 1);
    assert!(responder.handshakes_completed > 1, "the open link has renewed its keys meanwhile");
    assert!(
        (300..340).contains(&responder.handshakes_answered),
        "{}",
        responder.handshakes_answered
    );
    sim.finish()
}

#[test]
fn however_many_hellos_are_answered_only_so_many_sessions_wait() -> Test {
    let mut sim = keyed(&[1], &[1], |params| params.handshake_rate = 100_000);
    sim.open([SMALL]);
    sim.run_for(LATENCY / 2)?;
    let (hello, now) = (capture(&sim)[0].clone(), sim.world.now());
    let mut responder = sim.world.hosts[1].shards[0].clone();
    for port in 1..=1100 {
        let path = Path { remote: ([198, 51, 100, 1], port).into(), local: hello.to };
        let now = now + Span::micros(100) * port.into();
        responder.handle_datagram(now, path.into(), &mut hello.bytes.to_vec());
        while responder.poll_transmit(now, &mut sim.buffer).is_some() {}
    }
    assert_eq!(
        (responder.counters().handshakes_answered, responder.table_sizes().links),
        (1100, 1024)
    );
    Ok(())
}
