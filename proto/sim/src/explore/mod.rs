//! Exhaustive exploration of small worlds that run the real code.
//!
//! From each state the explorer tries everything that a [`Scope`] still allows: any packet in
//! transit arrives, arrives and stays to be replayed, or never arrives; time passes; a daemon
//! crashes. The budgets make the space finite, so there is no bound on depth.

mod scopes;
mod state;

use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::world::{Failure, TraceEntry};
#[cfg(debug_assertions)]
pub(crate) use scopes::modulus;
pub use scopes::{Budget, Scope, Start, scopes};
use state::{Action, State};

const SOUND: &str = "nothing is broken";
const DELIVERS_ALL: &str = "every message can get through";

impl Model for Scope {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State::new(self, false)]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        state.actions(self, actions);
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        Some(state.clone().after(self, action))
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(SOUND, |_, state: &State| !state.has_failed()),
            Property::sometimes(DELIVERS_ALL, |scope, state: &State| state.all_arrived(scope)),
        ]
    }
}

/// In which order states are visited.
#[derive(Clone, Copy, Debug)]
pub enum Search {
    /// Needs little memory.
    DepthFirst,
    /// Finds a shortest counterexample.
    BreadthFirst,
}

/// What an exploration found.
#[derive(Debug)]
pub struct Exploration {
    /// How many distinct states were visited.
    pub states: usize,
    /// The most actions in a row.
    pub depth: usize,
    /// Whether some run got every message through. If none does, the scope shows little.
    pub delivers_all: bool,
    /// A failure, and the run that leads to it.
    pub counterexample: Option<(Failure, Vec<TraceEntry>)>,
}

/// Visits every state of a scope, or stops at the first failure.
pub fn explore(scope: &Scope, search: Search) -> Exploration {
    let builder = scope.clone().checker().finish_when(HasDiscoveries::AnyFailures);
    match search {
        Search::DepthFirst => conclude(builder.spawn_dfs().join()),
        Search::BreadthFirst => conclude(builder.spawn_bfs().join()),
    }
}

fn conclude(checker: impl Checker<Scope>) -> Exploration {
    let (scope, mut discoveries) = (checker.model(), checker.discoveries());
    let counterexample = discoveries.remove(SOUND).map(|path| {
        let actions = path.into_actions().into_iter();
        actions
            .fold(State::new(scope, true), |state, action| state.after(scope, action))
            .into_counterexample()
    });
    Exploration {
        states: checker.unique_state_count(),
        depth: checker.max_depth(),
        delivers_all: discoveries.contains_key(DELIVERS_ALL),
        counterexample,
    }
}
