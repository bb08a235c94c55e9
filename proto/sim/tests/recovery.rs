//! Loss recovery on awkward paths, between two hosts 10 ms apart.

use amo_proto::{Params, Span};
use amo_sim::checker::Event;
use amo_sim::sim::Sim;
use amo_sim::world::{Draft, Failure};

const LARGE: Draft = Draft { len: 1000, call: false, timeout: None, gap: 0 };

fn pair(server: Params) -> Sim {
    Sim::pair(Params::default(), server, Span::millis(5))
}

#[test]
fn a_message_or_a_reply_that_the_path_never_carries_ends_unknown() -> Result<(), Failure> {
    let wait = Params::default().wait;
    for (len, reply_len, waits) in [(1000, 8, 1), (8, 1000, 3)] {
        let mut sim = pair(Params::default());
        sim.world.journal.record(Event::Fault { until: u64::MAX });
        (sim.network.largest, sim.world.hosts[1].listeners[0].reply_len) = (600, reply_len);
        sim.open([Draft { len, call: true, ..LARGE }]);
        sim.run_for(wait * waits)?;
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
    sim.world.hosts[1].listeners[0].prompt = false;
    sim.open([LARGE; 10]);
    sim.run_for(Span::secs(100))?;
    assert!(sim.world.tally().get("dropped_no_credit") > 50);
    sim.on(1, |host, _| host.listeners[0].prompt = true);
    sim.run_until_idle()?;
    assert_eq!(sim.world.tally().get("outcomes_done"), 10);
    sim.finish()
}

#[test]
fn reordering_costs_little() -> Result<(), Failure> {
    let time = |straggle| {
        let mut sim = pair(Params::default());
        (sim.network.weather.straggle, sim.network.weather.hold) = (straggle, Span::millis(4));
        (sim.network.largest, sim.world.monitor) = (1472, None);
        sim.open([Draft { len: 300_000, ..LARGE }; 20]);
        sim.run_until_idle()
    };
    let (orderly, jumbled) = (time(0.0)?, time(0.02)?);
    assert!(jumbled < orderly * 2, "{jumbled} against {orderly}");
    Ok(())
}
