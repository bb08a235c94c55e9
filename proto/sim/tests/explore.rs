//! Every scope, with no packet copied. `amo-sim explore` allows copies too.

use amo_sim::diagram;
use amo_sim::explore::{Search, explore, scopes};

#[test]
fn nothing_goes_wrong_in_any_scope() {
    for scope in scopes(0) {
        assert_eq!(scope.params.check(), Ok(()), "{}", scope.name);
        let found = explore(&scope, Search::DepthFirst);
        if let Some((failure, trace)) = found.counterexample {
            panic!("{}: {failure}\n{}", scope.name, diagram::draw(&trace, usize::MAX));
        }
        assert!(found.useful, "{}: no run got every message through", scope.name);
    }
}
