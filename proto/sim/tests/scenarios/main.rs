//! Particular behaviours, on a pair of hosts with production settings, 10 ms apart.

mod encryption;
mod paths;
mod restarts;

use amo_proto::{Admission, Guard, Modulus, Params, Span, Time};
use amo_sim::checker::Event;
use amo_sim::compare::{OneShotCost, admissions, guards, pair, send_one_shot};
use amo_sim::network::Partition;
use amo_sim::sim::Sim;
use amo_sim::world::{Failure, MessageSpec, Step};

type Test = Result<(), Failure>;
type Change = fn(&mut Params);

const LATENCY: Span = Span::millis(5);
const SMALL: MessageSpec = MessageSpec { len: 8, call: false, timeout: None, gap: 0 };

fn params(change: Change) -> Params {
    let mut params = Params::default();
    change(&mut params);
    assert_eq!(params.check(), Ok(()));
    params
}

fn traced(initiator: Change, responder: Change) -> Sim {
    let mut sim = Sim::pair(params(initiator), params(responder), LATENCY);
    sim.world.recorder.trace = Some(Vec::new());
    sim
}

/// As [`traced`], for a scenario in which messages may fail.
fn allowing_failures(initiator: Change, responder: Change) -> Sim {
    let mut sim = traced(initiator, responder);
    sim.world.recorder.record(Event::Fault { until: u64::MAX });
    sim
}

/// The outcomes reported since the last call, with their reasons.
fn outcomes(sim: &mut Sim) -> Vec<String> {
    let trace = sim.world.recorder.trace.replace(Vec::new()).unwrap();
    let outcome = |step| match step {
        Step::Note(text) => Some(text.split_once(" is ")?.1.to_owned()),
        Step::Sent(..) | Step::Received(..) => None,
    };
    trace.into_iter().filter_map(|line| outcome(line.step)).collect()
}

fn send(sim: &mut Sim, spec: MessageSpec) {
    sim.on(0, |host, _| host.senders[0].backlog.push_back(spec));
}

fn restart_receiver(sim: &mut Sim) {
    sim.on(1, |host, recorder| {
        host.crash(recorder);
        host.start(1, recorder);
    });
}

#[test]
fn handshake_takes_five_packets_and_leaves_nothing() -> Test {
    let mut sim = pair(Admission::Handshake);
    for _ in 0..3 {
        assert_eq!(send_one_shot(&mut sim)?, OneShotCost { packets: 5, round_trips: 2 });
        for host in &sim.world.hosts {
            let sizes = host.shards[0].table_sizes();
            assert_eq!(sizes.outgoing + sizes.incoming, 0);
            assert_eq!(sizes.cache_entries + sizes.spare_ids, 0);
        }
    }
    sim.finish()
}

#[test]
fn a_cold_id_takes_two_round_trips_and_a_warm_one_takes_one() -> Test {
    for admission in [Admission::Cached, Admission::Clock] {
        let mut sim = pair(admission);
        assert_eq!(send_one_shot(&mut sim)?.round_trips, 2);
        assert_eq!(send_one_shot(&mut sim)?.round_trips, 1);
        sim.finish()?;
    }
    Ok(())
}

#[test]
fn a_stamp_above_high_gets_no_answer_until_the_clock_is_put_right() -> Test {
    let clock: Change = |params| params.admission = Admission::Clock;
    let mut sim = allowing_failures(clock, clock);
    sim.world.hosts[0].clock.skew = Span::secs(3600).0 as i64;
    sim.open([SMALL]);
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["NotDelivered(Unreachable)"]);
    let initiator = sim.world.hosts[0].address;
    // Only the link's pings are answered.
    let pings = sim.world.tally().get("port_probes_sent");
    let responder = &mut sim.world.hosts[1].shards[0];
    assert_eq!(responder.counters().datagrams_sent, pings);
    assert_eq!(
        responder.counters().dropped_clock_skew + pings,
        responder.counters().datagrams_received
    );
    assert_eq!(responder.take_clock_skew().map(|(from, _)| from), Some(initiator));

    sim.world.hosts[0].clock.skew = 0;
    send(&mut sim, SMALL);
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Done"]);
    sim.finish()
}

#[test]
fn settings_that_differ_are_refused_by_name() -> Test {
    fn block(params: &mut Params) {
        (params.guard, params.packet_lifetime) = (Guard::Block, Span::secs(1));
    }
    const LESS: Modulus = Modulus::new((1 << 32) - 1).unwrap();
    let cases: [(Change, Change, &str); 7] = [
        (|it| it.guard = Guard::Acked, |_| (), "Guard"),
        (|it| it.sequence_modulus = LESS, |_| (), "Sequence"),
        (|it| it.window = 8, |_| (), "Window"),
        (|it| it.incarnation_modulus = LESS, |_| (), "Incarnation"),
        (|it| it.incarnation_interval = Span::micros(2), |_| (), "Incarnation"),
        (|it| it.wait = Span::secs(20), |it| it.trust_packet_lifetime = true, "Timing"),
        (block, |it| (block(it), it.reply_time = Span::millis(2)).0, "Timing"),
    ];
    for (initiator, responder, name) in cases {
        let mut sim = allowing_failures(initiator, responder);
        sim.open([SMALL]);
        assert!(sim.run_until_idle()? < LATENCY * 3);
        assert_eq!(outcomes(&mut sim), [format!("NotDelivered({name}Mismatch)")]);
        sim.finish()?;
    }
    Ok(())
}

#[test]
fn a_deadline_is_not_delivered_before_transmission_and_unknown_after() -> Test {
    let mut sim = traced(|_| (), |_| ());
    sim.world.hosts[1].listeners[0].auto_settle = false;
    let within = |millis| MessageSpec { timeout: Some(Span::millis(millis)), ..SMALL };
    sim.open([within(7), within(50)]);
    let took = sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["NotDelivered(Deadline)", "Unknown(Deadline)"]);
    assert!((Span::millis(50)..Span::millis(51)).contains(&took), "{took}");
    sim.finish()
}

#[test]
fn what_is_too_large_fails_alone() -> Test {
    let mut sim = allowing_failures(|it| it.max_message = 200_000, |it| it.max_message = 100_000);
    sim.open([100_000, 100_001, 8].map(|len| MessageSpec { len, ..SMALL }));
    sim.run_until_idle()?;
    let mut told = outcomes(&mut sim);
    told.sort();
    assert_eq!(told, ["Done", "Done", "NotDelivered(TooLarge)"]);

    for (initiator, responder) in [(1000, 2000), (2000, 1000)] {
        let (mut ours, mut theirs) = (Params::default(), Params::default());
        (ours.max_message, theirs.max_message) = (initiator, responder);
        let mut sim = Sim::pair(ours, theirs, LATENCY);
        sim.world.recorder.trace = Some(Vec::new());
        sim.world.hosts[1].listeners[0].reply_len = 1001;
        sim.open([MessageSpec { call: true, ..SMALL }, SMALL]);
        sim.run_until_idle()?;
        assert_eq!(outcomes(&mut sim), ["Unknown(ReplyTooLarge)", "Done"]);
    }
    sim.finish()
}

#[test]
fn the_largest_call_gets_the_largest_reply_through_loss() -> Test {
    let mut sim = traced(|_| (), |_| ());
    let len = Params::default().max_message;
    // The invariants walk the whole window at each transmission. Here the checker alone judges.
    (sim.world.recorder.trace, sim.world.monitor, sim.network.conditions.loss) =
        (None, None, 0.001);
    sim.world.hosts[1].listeners[0].reply_len = len;
    sim.open([MessageSpec { len, call: true, ..SMALL }; 2]);
    sim.run_until_idle()?;
    assert_eq!(sim.world.tally().get("outcomes_done"), 2);
    sim.finish()
}

#[test]
fn a_peer_that_is_down_gives_not_delivered_after_one_wait() -> Test {
    let mut sim = allowing_failures(|_| (), |_| ());
    sim.on(1, |host, recorder| host.crash(recorder));
    sim.open([SMALL]);
    assert_eq!(sim.run_until_idle()?.0 / Span::millis(1).0, 10_000);
    assert_eq!(outcomes(&mut sim), ["NotDelivered(Unreachable)"]);
    sim.finish()
}

#[test]
fn a_restart_costs_only_the_message_that_it_may_have_swallowed() -> Test {
    let mut sim = allowing_failures(|_| (), |_| ());
    sim.open([SMALL]);
    sim.run_for(Span::secs(1))?;
    restart_receiver(&mut sim);
    sim.run_for(Span::millis(100))?;
    send(&mut sim, SMALL);
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Done", "Done"]);

    sim.world.hosts[1].listeners[0].auto_settle = false;
    send(&mut sim, SMALL);
    sim.run_for(Span::millis(100))?;
    restart_receiver(&mut sim);
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Unknown(PeerRestarted)"]);
    sim.finish()
}

#[test]
fn a_slow_listener_is_no_failure() -> Test {
    let mut sim = traced(|_| (), |_| ());
    sim.world.hosts[1].listeners[0].auto_settle = false;
    sim.open([SMALL]);
    sim.run_for(Span::secs(3600))?;
    assert!(outcomes(&mut sim).is_empty());
    sim.on(1, |host, _| host.listeners[0].auto_settle = true);
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Done"]);
    sim.finish()
}

#[test]
fn a_reply_that_waits_for_room_lets_the_daemon_sleep() -> Test {
    let narrow: Change = |it| (it.receive_buffer, it.reply_buffer) = (1000, 1000);
    let mut sim = traced(narrow, narrow);
    sim.world.hosts[1].listeners[0].reply_len = 1000;
    sim.open([MessageSpec { call: true, ..SMALL }; 4]);
    sim.steps_left = 1000;
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Done"; 4]);
    sim.finish()
}

#[test]
fn an_open_sender_with_nothing_to_say_sends_nothing_and_is_forgotten() -> Test {
    let mut sim = traced(|_| (), |_| ());
    sim.open([SMALL]);
    sim.run_for(Span::secs(1))?;
    let packets = sim.world.packets;
    while sim.step(Time::NEVER)? {}
    assert_eq!(sim.world.packets, packets);
    assert_eq!((sim.world.hosts[0].residue(), sim.world.hosts[1].residue()), (1, 0));
    sim.finish()
}

/// The I term of Shankar's T2: an incarnation outlasts N × α many times over.
#[test]
fn a_very_long_incarnation_is_followed_by_the_next_number() -> Test {
    let few: Change = |it| {
        (it.incarnation_interval, it.cache_age) = (Span::secs(10), Span::secs(60));
        it.packet_lifetime = Span::secs(1);
        it.incarnation_modulus = Modulus::new(12).unwrap();
    };
    let mut sim = traced(few, few);
    sim.open([]);
    for _ in 0..200 {
        send(&mut sim, SMALL);
        sim.run_for(Span::secs(5))?;
    }
    assert_eq!(sim.world.hosts[0].senders[0].identity.map(|it| it.number.0), Some(1));
    sim.on(0, |host, _| host.senders[0].closing = true);
    sim.run_for(Span::secs(1))?;
    sim.open([SMALL]);
    assert!(sim.run_until_idle()? < LATENCY * 3);
    assert_eq!(sim.world.hosts[0].senders[1].identity.map(|it| it.number.0), Some(2));
    sim.finish()
}

#[test]
fn in_the_comparison_heavy_loss_costs_every_guard_goodput() -> Test {
    assert_eq!(admissions()?.lines().count(), 2 + Admission::ALL.len());
    let table = guards()?;
    assert_eq!(table.lines().count(), 2 + 2 * Guard::ALL.len());
    for row in table.lines().skip(2) {
        let cells: Vec<u64> = row.split('|').filter_map(|cell| cell.trim().parse().ok()).collect();
        let [_modulus, clean, .., lossy] = cells[..] else { panic!("{row}") };
        assert!(0 < lossy && lossy < clean / 2, "{row}");
    }
    Ok(())
}

#[test]
fn a_sender_whose_clock_stood_still_does_not_send_again_what_was_delivered() -> Test {
    let (mut sim, pause) = (allowing_failures(|_| (), |_| ()), Span::secs(60));
    (sim.world.hosts[0].clock.origin, sim.world.monitor) = (pause.0, None);
    sim.open([SMALL]);
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Done"]);
    let now = sim.world.now();
    sim.network.partitions.push(Partition { from: 1, to: 0, until: now + LATENCY * 3 + pause });
    send(&mut sim, SMALL);
    sim.run_for(LATENCY)?;
    sim.pause(0, now + LATENCY * 2 + pause);
    sim.run_for(pause)?;
    sim.world.hosts[0].clock.origin = 0;
    sim.run_until_idle()?;
    assert_eq!(outcomes(&mut sim), ["Unknown(Unreachable)"]);
    sim.finish()
}
