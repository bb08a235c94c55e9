//! The smaller scopes. `amo-sim explore` visits them all.

use amo_sim::diagram;
use amo_sim::explore::{Search, explore, scopes};

#[test]
fn every_scope_keeps_the_bounds() {
    for scope in scopes(true) {
        assert_eq!(scope.params.check(), Ok(()), "{}", scope.name);
    }
}

#[test]
fn nothing_goes_wrong_in_any_scope() {
    for scope in scopes(false) {
        let found = explore(&scope, Search::DepthFirst);
        if let Some((failure, trace)) = found.counterexample {
            panic!("{}: {failure}\n{}", scope.name, diagram::draw(&trace, usize::MAX));
        }
        assert!(found.delivers_all, "{}: no run got every message through", scope.name);
    }
}
