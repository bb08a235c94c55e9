//! Loss recovery on awkward paths, between two hosts 10 ms apart.

use amo_proto::{Params, Span, Time};
use amo_sim::checker::Event;
use amo_sim::network::Partition;
use amo_sim::sim::Sim;
use amo_sim::world::{Failure, MessageSpec};

const RTT: Span = Span::millis(10);
const LARGE: MessageSpec = MessageSpec { len: 1000, call: false, timeout: None, gap: 0 };

fn pair(responder: Params) -> Sim {
    Sim::pair(Params::default(), responder, RTT / 2)
}

#[test]
fn a_message_or_a_reply_that_the_path_never_carries_ends_unknown() -> Result<(), Failure> {
    let wait = Params::default().wait;
    for (len, reply_len) in [(1000, 8), (8, 1000)] {
        let mut sim = pair(Params::default());
        sim.world.recorder.record(Event::Fault { until: u64::MAX });
        (sim.network.max_datagram, sim.world.hosts[1].listeners[0].reply_len) = (400, reply_len);
        sim.open([MessageSpec { len, call: true, ..LARGE }]);
        sim.run_for(wait)?;
        assert_eq!(sim.world.tally().get("outcomes_unknown"), 0);
        sim.run_for(wait / 2)?;
        assert_eq!(sim.world.tally().get("outcomes_unknown"), 1);
        sim.finish()?;
    }
    Ok(())
}

#[test]
fn a_segment_that_is_dropped_for_want_of_credit_is_not_given_up() -> Result<(), Failure> {
    let mut narrow = Params::default();
    (narrow.receive_buffer, narrow.max_unsettled) = (1000, 1);
    let mut sim = pair(narrow);
    sim.world.hosts[1].listeners[0].auto_settle = false;
    sim.open([LARGE; 10]);
    sim.run_for(Span::secs(100))?;
    assert!(sim.world.tally().get("dropped_no_credit") > 50);
    sim.on(1, |host, _| host.listeners[0].auto_settle = true);
    sim.run_until_idle()?;
    assert_eq!(sim.world.tally().get("outcomes_done"), 10);
    sim.finish()
}

#[test]
fn reordering_costs_little() -> Result<(), Failure> {
    let time = |delay_spike| {
        let mut sim = pair(Params::default());
        (sim.network.conditions.delay_spike, sim.network.conditions.max_hold) =
            (delay_spike, Span::millis(4));
        (sim.network.max_datagram, sim.world.monitor) = (1472, None);
        sim.open([MessageSpec { len: 300_000, ..LARGE }; 20]);
        sim.run_until_idle()
    };
    let (in_order, reordered) = (time(0.0)?, time(0.02)?);
    assert!(reordered < in_order * 2, "{reordered} against {in_order}");
    Ok(())
}

/// A pair that has measured its round trip.
fn with_measured_rtt() -> Result<Sim, Failure> {
    let mut sim = pair(Params::default());
    (sim.network.max_datagram, sim.world.monitor) = (1472, None);
    sim.open([LARGE; 40]);
    sim.run_until_idle()?;
    sim.run_for(RTT * 10)?;
    Ok(sim)
}

fn send(sim: &mut Sim, spec: MessageSpec) {
    sim.on(0, |host, _| host.senders[0].backlog.push_back(spec));
}

/// Sends a message whose one segment is lost.
fn lose_one(sim: &mut Sim) -> Result<(), Failure> {
    let gap = Span::micros(100);
    sim.network.partitions.push(Partition {
        from: 0,
        to: 1,
        until: sim.world.now() + RTT / 2 + gap / 2,
    });
    send(sim, LARGE);
    sim.run_for(gap)
}

#[test]
fn a_loss_is_found_by_reordering_or_by_time_or_else_by_a_tail_probe() -> Result<(), Failure> {
    let resend = |followers| {
        let mut sim = with_measured_rtt()?;
        let start = sim.world.now();
        lose_one(&mut sim)?;
        (0..followers).for_each(|_| send(&mut sim, MessageSpec { len: 1400, ..LARGE }));
        while sim.world.tally().get("segments_resent") == 0 {
            assert!(sim.step(Time::NEVER)?);
        }
        let took = sim.world.now() - start;
        let lost = sim.world.hosts[0].shards[0].peers().next().unwrap().segments_lost;
        sim.finish()?;
        assert_eq!(sim.world.tally().get("segments_resent"), 1);
        Ok((took, lost))
    };
    let [reordering, time, tail] = [resend(4)?, resend(1)?, resend(0)?];
    assert!(
        reordering.0 < RTT * 9 / 8 && (RTT * 9 / 8..RTT * 5 / 4).contains(&time.0),
        "{reordering:?} {time:?}"
    );
    assert!(tail.0 < RTT * 3, "{tail:?}");
    assert_eq!([reordering.1, time.1, tail.1], [1, 1, 0], "a probe blames the path for nothing");
    Ok(())
}

#[test]
fn a_sender_with_one_segment_in_flight_learns_of_congestion_from_its_neighbour()
-> Result<(), Failure> {
    let mut sim = with_measured_rtt()?;
    let link = |sim: &Sim| sim.world.hosts[0].shards[0].peers().next().unwrap();
    let neighbour = sim.open([LARGE]);
    sim.run_for(RTT * 10)?;
    let before = link(&sim).window;
    lose_one(&mut sim)?;
    sim.on(0, |host, _| host.senders[neighbour].backlog.push_back(LARGE));
    sim.run_until_idle()?;
    assert!(link(&sim).segments_lost == 1 && link(&sim).window < before, "{:?}", link(&sim));
    sim.finish()
}

#[test]
fn an_open_window_is_spread_over_the_round_trip() -> Result<(), Failure> {
    let mut sim = with_measured_rtt()?;
    let bulk = MessageSpec { len: 1 << 20, ..LARGE };
    send(&mut sim, bulk);
    sim.run_until_idle()?;
    let link = |sim: &Sim| sim.world.hosts[0].shards[0].peers().next().unwrap();
    let window = link(&sim).window.min(1 << 20);
    assert!(window > 200_000, "{:?}", link(&sim));
    send(&mut sim, bulk);
    sim.run_for(RTT / 10)?;
    assert!(link(&sim).in_flight < link(&sim).window / 2, "{:?}", link(&sim));
    sim.run_for(RTT * 8 / 10)?;
    assert!(link(&sim).in_flight >= window && link(&sim).queued > 1 << 20, "{:?}", link(&sim));
    sim.run_until_idle()?;
    assert_eq!(link(&sim).queued, 0);
    sim.finish()
}
