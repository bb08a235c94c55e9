//! Durable streams keep their promise through crashes, and the checks can fail.

use amo_proto::durable::Limits;
use amo_sim::durable::sweep;

#[test]
fn streams_survive_random_faults_and_a_blow_at_every_step() {
    let tally = sweep(0..1200, 600, &Limits::default()).unwrap_or_else(|it| panic!("{it}"));
    for name in [
        "power cuts with a write unsynced",
        "daemons killed",
        "listeners ended",
        "commits cut short",
        "runs that reported a lost store",
        "runs that delivered all",
    ] {
        assert!(tally.get(name).is_some_and(|&count| count >= 100), "{name}: {tally:?}");
    }
}

#[cfg(debug_assertions)]
#[test]
fn every_planted_flaw_is_caught() {
    for &flaw in amo_sim::durable::Flaw::ALL {
        assert!(amo_sim::durable::hunt(flaw).is_some(), "{flaw:?} was not caught");
    }
}
