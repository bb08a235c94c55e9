//! A short run of the seeded simulator.

use amo_proto::{Admission, Counters, Guard};
use amo_sim::diagram;
use amo_sim::seeded::{RunOptions, action_names, run, sweep};

/// Counters that only a flood, a missing key or a damaged plain datagram can move.
const UNREACHED: [&str; 4] =
    ["dropped_answers", "dropped_no_key", "dropped_rate_limit", "corrupt_streams"];

const REACHED: [&str; 11] = [
    "encrypted",
    "packets_lost",
    "packets_held",
    "packets_duplicated",
    "full_rings",
    "full_outcome_rings",
    "ids_brought_back",
    "incarnation_wraps",
    "sequence_wraps",
    "stable_writes",
    "trust_packet_lifetime",
];

#[test]
fn the_first_seeds_pass_and_reach_everything() {
    let sweep = sweep(0..4000, 1, RunOptions::SOUND);
    assert_eq!(sweep.failures, [], "`amo-sim replay SEED` shows what happened");
    let counters = Counters::default().named().map(|(name, _)| name);
    let names = (counters.filter(|name| !UNREACHED.contains(name)).chain(REACHED))
        .chain(action_names())
        .chain(Admission::ALL.map(Admission::name))
        .chain(Guard::ALL.map(Guard::name));
    let unreached: Vec<_> = names.filter(|name| sweep.tally.get(name) == 0).collect();
    assert_eq!(unreached, [""; 0]);
}

#[test]
fn a_seed_replays_exactly() {
    let traced = RunOptions { trace: true, ..RunOptions::SOUND };
    for seed in 0..20 {
        let [first, second] = [run(seed, traced), run(seed, traced)];
        let drawn = diagram::draw(&first.trace, usize::MAX);
        assert!(drawn.contains("submit"));
        assert_eq!(drawn, diagram::draw(&second.trace, usize::MAX));
        assert_eq!(first.tally, run(seed, RunOptions::SOUND).tally);
    }
    assert_eq!(sweep(0..50, 1, RunOptions::SOUND).tally, sweep(0..50, 3, RunOptions::SOUND).tally);
}
