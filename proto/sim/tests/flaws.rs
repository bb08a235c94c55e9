//! The checks can fail.
#![cfg(debug_assertions)]

use amo_proto::{Flaw, Guard};
use amo_sim::checker::Kind;
use amo_sim::explore::{Search, explore, scopes};
use amo_sim::flaws::planted;
use amo_sim::world::Failure;

fn detect(name: &str, invariants: bool) -> Failure {
    let planted = planted().into_iter().find(|planted| planted.name == name).unwrap();
    planted.detect(invariants).unwrap_or_else(|| panic!("{name} was not caught")).failure
}

#[test]
fn every_switch_is_planted() {
    for flaw in Flaw::ALL {
        assert!(planted().iter().any(|planted| planted.flaw == Some(*flaw)), "{flaw:?}");
    }
}

#[test]
fn applications_see_the_damage_of_every_flaw_but_figure_6() {
    for planted in planted().iter().filter(|planted| planted.name != "shankar-figure-6") {
        let failure = detect(planted.name, false);
        let Failure::Promise(violation) = failure else { panic!("{}: {failure}", planted.name) };
        assert!(violation.kind.promise() <= 4, "{}: {violation}", planted.name);
        if planted.name.contains("figure") || planted.name.contains("wrap") {
            assert_eq!(violation.kind, Kind::Duplicate, "{}", planted.name);
        }
    }
}

#[test]
fn each_papers_invariants_catch_a_flaw_in_its_protocol() {
    for (name, expected) in [
        ("shankar-figure-6", "Shankar's consistency"),
        ("incarnation-wrap", "Lampson G7"),
        ("rule-10-above-high", "Lampson C2"),
        ("window-wrap", "Shankar–Lam A"),
        ("no-reuse-guard", "Shankar–Lam A"),
        ("schoone-figure-1", "Schoone"),
    ] {
        let failure = detect(name, true);
        assert!(failure.to_string().starts_with(expected), "{name}: {failure}");
    }
}

#[test]
fn the_window_scopes_are_large_enough_to_need_their_guards() {
    let windows = scopes(true).into_iter().filter(|scope| scope.params.window == 2);
    let mut guards = Vec::new();
    for mut scope in windows {
        let guard = scope.params.guard;
        let flaw = if guard == Guard::Block { Flaw::AckLate } else { Flaw::NoReuseGuard };
        (scope.params.flaw, scope.invariants) = (Some(flaw), false);
        let found = explore(&scope, Search::BreadthFirst);
        assert!(found.counterexample.is_some(), "{}", scope.name);
        guards.push(guard);
    }
    assert_eq!(guards, Guard::ALL);
}
