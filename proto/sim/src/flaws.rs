//! Shows that the checks can fail: each rule is taken out in turn, and a search finds the damage.

use amo_proto::{Admission, Flaw, Guard};

use crate::explore::{Budget, Scope, Search, Start, explore, modulus};
use crate::seeded::{self, Plan, Rig};
use crate::world::{Failure, Line};

/// How many seeds a hunt may try.
const SEEDS: u64 = 20_000;

/// One thing broken on purpose.
pub struct Planted {
    /// What it is called on the command line.
    pub name: &'static str,
    /// The switch in the protocol that it sets. The others are broken bounds, or a host's fault.
    pub flaw: Option<Flaw>,
    hunt: Hunt,
}

enum Hunt {
    Explore(Box<Scope>),
    Seeds(Rig),
}

/// How a planted flaw showed.
pub struct Catch {
    /// What was broken.
    pub failure: Failure,
    /// The seed, or the number of states searched.
    pub found_by: String,
    /// The run.
    pub trace: Vec<Line>,
}

impl Planted {
    /// Searches for a run that goes wrong. Without `invariants`, only what applications see counts,
    /// unless they can see nothing of this flaw.
    pub fn hunt(&self, invariants: bool) -> Option<Catch> {
        match &self.hunt {
            Hunt::Explore(scope) => {
                let mut scope = Scope::clone(scope);
                scope.params.flaw = self.flaw;
                scope.invariants |= invariants;
                let found = explore(&scope, Search::BreadthFirst);
                let (failure, trace) = found.counterexample?;
                Some(Catch { failure, found_by: format!("{} states", found.states), trace })
            }
            &Hunt::Seeds(rig) => {
                let flawed = Rig { flaw: self.flaw, invariants, ..rig };
                let seed = (0..SEEDS).find(|&seed| seeded::run(seed, flawed).failure.is_some())?;
                let mended = seeded::run(seed, Rig { adjust: rig.adjust, ..Rig::SOUND });
                assert_eq!(mended.failure, None, "seed {seed} fails without the flaw too");
                let report = seeded::run(seed, Rig { trace: true, ..flawed });
                let (failure, trace) = (report.failure?, report.trace);
                Some(Catch { failure, found_by: format!("seed {seed}"), trace })
            }
        }
    }
}

/// Every planted flaw.
pub fn planted() -> Vec<Planted> {
    papers().into_iter().chain(restarts()).chain(rules()).collect()
}

/// The papers' own counterexamples. All but figure 6, which breaks an invariant and no more, must
/// show to the applications.
fn papers() -> [Planted; 5] {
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
    let mut hasty = Scope::window(Guard::Rate, (1, 2), budget);
    (hasty.params.segment_interval, hasty.params.packet_lifetime) = (hasty.tick, hasty.tick * 5);
    let figure_1 = Scope::window(Guard::Block, (2, 4), Budget { messages: 5, ticks: 8, ..none });
    [
        ("shankar-figure-5", Some(Flaw::NoQuietTime), figure_5),
        ("shankar-figure-6", Some(Flaw::ReuseResponderIncarnation), figure_6),
        ("incarnation-wrap", None, wrap),
        ("window-wrap", None, hasty),
        ("schoone-figure-1", Some(Flaw::AckLate), figure_1),
    ]
    .map(|(name, flaw, scope)| {
        let invariants = flaw == Some(Flaw::ReuseResponderIncarnation);
        Planted { name, flaw, hunt: Hunt::Explore(Box::new(Scope { invariants, ..scope })) }
    })
}

fn admit(plan: &mut Plan, admission: Admission) {
    plan.params.admission = admission;
    plan.params.trust_packet_lifetime = false;
}

/// Refusals, and copies of the requests that were refused.
fn cramp(plan: &mut Plan) {
    admit(plan, Admission::Clock);
    (plan.rough, plan.cramped, plan.params.max_connections) = (true, true, 1);
    plan.weather.duplicate = if plan.echoes { 0.5 } else { 0.0 };
}

/// The rules whose absence shows only if a crash falls between a packet and its replay.
fn restarts() -> [Planted; 2] {
    let budget = Budget { messages: 1, copies: 1, responder_crashes: 1, ..Budget::default() };
    let cached = Scope::opening(Admission::Cached, "", Start::Warm, budget);
    let kept = Scope { restarts_as: Admission::Clock, renews_node: false, ..cached };
    let ahead = Scope::opening(Admission::Clock, "", Start::Warm, Budget { steps: 1, ..budget });
    [
        ("rule-4-node-id-kept", None, kept),
        ("rule-10-above-high", Some(Flaw::AnswerAboveHigh), ahead),
    ]
    .map(|(name, flaw, scope)| {
        let hunt = Hunt::Explore(Box::new(Scope { invariants: false, ..scope }));
        Planted { name, flaw, hunt }
    })
}

/// The rules of `docs/internals/protocol.md`, judged by what applications see and nothing else.
fn rules() -> Vec<Planted> {
    let any = Rig { invariants: false, ..Rig::SOUND };
    let cached = Rig { adjust: |plan| admit(plan, Admission::Cached), ..any };
    let handshake = Rig { adjust: |plan| admit(plan, Admission::Handshake), ..any };
    let clock = Rig { adjust: |plan| admit(plan, Admission::Clock), ..any };
    let cramped = Rig { adjust: cramp, ..any };
    let rules = [
        ("rule-4-shared-node-id", None, Rig { share_node_id: true, ..any }),
        ("rule-5-cold-first-flight", Some(Flaw::ColdFirstFlight), any),
        ("rule-5-warm-under-handshake", Some(Flaw::WarmUnderHandshake), handshake),
        ("rule-6-any-addressee", Some(Flaw::IgnoreAddressee), clock),
        ("rule-7-first-flight-kept", Some(Flaw::KeepFirstFlight), cached),
        ("rule-8-late-refusal", Some(Flaw::AcceptLateRefusal), cramped),
        ("rule-8-any-reset", Some(Flaw::AcceptAnyReset), any),
        ("rule-9-refusal-not-final", Some(Flaw::RefusalNotFinal), cramped),
        ("rule-11-open-entry-lost", Some(Flaw::DropOpenEntry), any),
        ("rule-12-any-node", Some(Flaw::TrustAnyNode), any),
        ("rule-14-early-drop", Some(Flaw::DropIdleEarly), any),
        ("rule-15-late-hand-over", Some(Flaw::HandOverAfterLeaving), any),
        ("no-reuse-guard", Some(Flaw::NoReuseGuard), any),
    ];
    rules.map(|(name, flaw, rig)| Planted { name, flaw, hunt: Hunt::Seeds(rig) }).into()
}
