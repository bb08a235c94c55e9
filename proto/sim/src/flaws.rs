//! Shows that the checks can fail: each rule is taken out in turn, and a search finds the damage.

use amo_proto::{Admission, Flaw, Guard};

use crate::explore::{Budget, Scope, Search, Start, explore, modulus};
use crate::seeded::{self, Plan, RunOptions};
use crate::world::{Failure, TraceEntry};

/// How many seeds a search may try.
const MAX_SEEDS: u64 = 20_000;

/// A flaw that is planted on purpose, and the search that must detect it.
pub struct PlantedFlaw {
    /// The flaw's name on the command line.
    pub name: &'static str,
    /// The switch that breaks the protocol. It is `None` if the flaw is a broken bound or a fault
    /// of the host.
    pub flaw: Option<Flaw>,
    method: SearchMethod,
}

enum SearchMethod {
    Explore(Box<Scope>),
    Seeds(RunOptions),
}

/// How a planted flaw was detected.
pub struct Detection {
    /// What was broken.
    pub failure: Failure,
    /// The seed, or the number of states searched.
    pub found_by: String,
    /// The trace of the failing run.
    pub trace: Vec<TraceEntry>,
}

impl PlantedFlaw {
    /// Searches for a run that goes wrong. Without `invariants`, only what applications see counts,
    /// unless they can see nothing of this flaw.
    pub fn detect(&self, invariants: bool) -> Option<Detection> {
        match &self.method {
            SearchMethod::Explore(scope) => {
                let mut scope = Scope::clone(scope);
                scope.params.flaw = self.flaw;
                scope.invariants |= invariants;
                let found = explore(&scope, Search::BreadthFirst);
                let (failure, trace) = found.counterexample?;
                Some(Detection { failure, found_by: format!("{} states", found.states), trace })
            }
            &SearchMethod::Seeds(options) => {
                let flawed = RunOptions { flaw: self.flaw, invariants, ..options };
                let seed =
                    (0..MAX_SEEDS).find(|&seed| seeded::run(seed, flawed).failure.is_some())?;
                let sound =
                    seeded::run(seed, RunOptions { adjust: options.adjust, ..RunOptions::SOUND });
                assert_eq!(sound.failure, None, "seed {seed} fails without the flaw too");
                let report = seeded::run(seed, RunOptions { trace: true, ..flawed });
                let (failure, trace) = (report.failure?, report.trace);
                Some(Detection { failure, found_by: format!("seed {seed}"), trace })
            }
        }
    }
}

/// Every planted flaw.
pub fn planted() -> Vec<PlantedFlaw> {
    papers().into_iter().chain(restarts()).chain(rules()).collect()
}

/// The papers' own counterexamples. All but figure 6, which breaks an invariant and no more, must
/// show to the applications.
fn papers() -> [PlantedFlaw; 5] {
    let none = Budget::default();
    let cached = |start, budget| Scope::opening(Admission::Cached, "", start, budget);
    let figure_5 =
        cached(Start::Warm, Budget { messages: 1, ticks: 1, responder_crashes: 1, ..none });
    let figure_6 =
        cached(Start::Cold, Budget { messages: 2, ticks: 1, initiator_crashes: 1, ..none });
    // The 82 numbers after the cached one count as newer, and the last of them is the one before
    // it.
    let reuse = Budget { messages: 2, reopens: 1, ticks: 1, copies: 1, ..none };
    let mut wrap = Scope::reuse(false, reuse);
    wrap.params.incarnation_modulus = modulus(83);
    // N = SW + RW, with nothing to spare for the five segments of one packet lifetime.
    let budget = Budget { messages: 3, copies: 1, ticks: 3, ..none };
    let mut tight_window = Scope::window(Guard::Rate, 1, 2, budget);
    (tight_window.params.segment_interval, tight_window.params.packet_lifetime) =
        (tight_window.tick, tight_window.tick * 5);
    let figure_1 = Scope::window(Guard::Block, 2, 4, Budget { messages: 5, ticks: 8, ..none });
    [
        ("shankar-figure-5", Some(Flaw::NoQuietTime), figure_5),
        ("shankar-figure-6", Some(Flaw::ReuseResponderIncarnation), figure_6),
        ("incarnation-wrap", None, wrap),
        ("window-wrap", None, tight_window),
        ("schoone-figure-1", Some(Flaw::AckLate), figure_1),
    ]
    .map(|(name, flaw, scope)| {
        let invariants = flaw == Some(Flaw::ReuseResponderIncarnation);
        PlantedFlaw {
            name,
            flaw,
            method: SearchMethod::Explore(Box::new(Scope { invariants, ..scope })),
        }
    })
}

fn set_admission(plan: &mut Plan, admission: Admission) {
    plan.params.admission = admission;
    plan.params.trust_packet_lifetime = false;
}

/// Makes a plan produce refusals, and copies of the requests that were refused.
fn shrink_tables(plan: &mut Plan) {
    set_admission(plan, Admission::Clock);
    (plan.has_faults, plan.small_tables, plan.params.max_connections) = (true, true, 1);
    plan.conditions.duplicate = if plan.duplicates { 0.5 } else { 0.0 };
}

/// The rules whose absence shows only if a crash falls between a packet and its replay.
fn restarts() -> [PlantedFlaw; 2] {
    let budget = Budget { messages: 1, copies: 1, responder_crashes: 1, ..Budget::default() };
    let cached = Scope::opening(Admission::Cached, "", Start::Warm, budget);
    let kept = Scope { restarts_as: Admission::Clock, renews_node: false, ..cached };
    let ahead = Scope::opening(Admission::Clock, "", Start::Warm, Budget { steps: 1, ..budget });
    [
        ("rule-4-node-id-kept", None, kept),
        ("rule-10-above-high", Some(Flaw::AnswerAboveHigh), ahead),
    ]
    .map(|(name, flaw, scope)| {
        let method = SearchMethod::Explore(Box::new(Scope { invariants: false, ..scope }));
        PlantedFlaw { name, flaw, method }
    })
}

/// The rules of `docs/internals/protocol.md`, judged by what applications see and nothing else.
fn rules() -> Vec<PlantedFlaw> {
    let any = RunOptions { invariants: false, ..RunOptions::SOUND };
    let cached = RunOptions { adjust: |plan| set_admission(plan, Admission::Cached), ..any };
    let handshake = RunOptions { adjust: |plan| set_admission(plan, Admission::Handshake), ..any };
    let clock = RunOptions { adjust: |plan| set_admission(plan, Admission::Clock), ..any };
    let small_tables = RunOptions { adjust: shrink_tables, ..any };
    let rules = [
        ("rule-4-shared-node-id", None, RunOptions { share_node_id: true, ..any }),
        ("rule-5-cold-first-flight", Some(Flaw::ColdFirstFlight), any),
        ("rule-5-warm-under-handshake", Some(Flaw::WarmUnderHandshake), handshake),
        ("rule-6-any-addressee", Some(Flaw::IgnoreAddressee), clock),
        ("rule-7-first-flight-kept", Some(Flaw::KeepFirstFlight), cached),
        ("rule-8-late-refusal", Some(Flaw::AcceptLateRefusal), small_tables),
        ("rule-8-any-reset", Some(Flaw::AcceptAnyReset), any),
        ("rule-9-refusal-not-final", Some(Flaw::RefusalNotFinal), small_tables),
        ("rule-11-open-entry-lost", Some(Flaw::DropOpenEntry), any),
        ("rule-12-any-node", Some(Flaw::TrustAnyNode), any),
        ("rule-14-early-drop", Some(Flaw::DropIdleEarly), any),
        ("rule-15-late-hand-over", Some(Flaw::HandOverAfterLeaving), any),
        ("no-reuse-guard", Some(Flaw::NoReuseGuard), any),
    ];
    rules
        .map(|(name, flaw, options)| PlantedFlaw {
            name,
            flaw,
            method: SearchMethod::Seeds(options),
        })
        .into()
}
