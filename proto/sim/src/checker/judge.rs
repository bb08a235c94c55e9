//! The promises, each as a test of the recorded history.

use std::collections::BTreeMap;

use super::{Checker, Interval, Kind, MessageHistory, MessageId, Outcome, Violation};

/// The faults, sorted by start. Each `end` is raised to the latest end so far.
struct Faults(Vec<Interval>);

impl Faults {
    fn new(mut faults: Vec<Interval>) -> Self {
        faults.sort_unstable();
        for index in 1..faults.len() {
            faults[index].end = faults[index].end.max(faults[index - 1].end);
        }
        Self(faults)
    }

    /// When the effects of the faults that began by `time` are over.
    fn over_at(&self, time: u64) -> Option<u64> {
        self.0[..self.0.partition_point(|fault| fault.start <= time)].last().map(|fault| fault.end)
    }
}

impl Checker {
    /// The violations of promises 1 to 4, earliest first. No later event can undo one, so this
    /// may be asked of a history that is complete only up to some time.
    pub fn safety(&self) -> Vec<Violation> {
        let faults = Faults::new(self.faults.clone());
        let mut found = self.immediate.clone();
        for (&id, history) in &self.messages {
            let broken = [integrity(history), outcome_truth(history), success(history, &faults)];
            let violation = |(kind, at)| Violation { kind, id: Some(id), at };
            found.extend(broken.into_iter().flatten().map(violation));
        }
        self.order(&mut found);
        found.sort_by_key(|violation| (violation.at, violation.kind));
        found
    }

    /// The violations of every promise by a history that has run to its end, those of
    /// [`safety`](Self::safety) first.
    pub fn finish(&self) -> Vec<Violation> {
        let faults = Faults::new(self.faults.clone());
        let mut found = self.safety();
        for (&id, history) in &self.messages {
            let broken = self.timeliness(id, history, &faults);
            found.extend(broken.map(|(kind, at)| Violation { kind, id: Some(id), at }));
        }
        if self.last_packet > self.last_activity.saturating_add(self.limits.silence) {
            found.push(Violation { kind: Kind::Chatter, id: None, at: self.last_packet });
        }
        found
    }

    /// Promise 2. The messages are visited by sender and number, so each must have been seen later
    /// than the one that its reader had before.
    fn order(&self, found: &mut Vec<Violation>) {
        let mut latest = BTreeMap::new();
        for (&id, history) in &self.messages {
            let Some(seen) = history.seen else { continue };
            let this = ((seen.at, seen.index), id);
            if let Some((when, overtaken)) = latest.insert((id.sender, seen.reader), this)
                && when > this.0
            {
                found.push(Violation { kind: Kind::OutOfOrder, id: Some(overtaken), at: when.0 });
            }
        }
    }

    /// Promise 5.
    fn timeliness(
        &self,
        id: MessageId,
        history: &MessageHistory,
        faults: &Faults,
    ) -> Option<(Kind, u64)> {
        let submitted = history.submitted?;
        let Some((at, _)) = history.outcome else {
            return (!self.dead_senders.contains(&id.sender))
                .then_some((Kind::NoOutcome, submitted.at));
        };
        let settled = history.settled.map_or(0, |(at, _)| at);
        let free_from = submitted.at.max(settled).max(faults.over_at(at).unwrap_or(0));
        let stalled = || {
            let mut stalls = self.stalls.get(&id.sender).into_iter().flatten();
            stalls.any(|stall| stall.start <= at && stall.end >= submitted.deadline)
        };
        let late = at > free_from.saturating_add(self.limits.outcome)
            || (at > submitted.deadline.saturating_add(self.limits.lateness) && !stalled());
        late.then_some((Kind::LateOutcome, at))
    }
}

/// Promise 1, except for duplicates, which `record` detects.
fn integrity(history: &MessageHistory) -> Option<(Kind, u64)> {
    let Some(seen) = history.seen else {
        return history
            .outcome
            .filter(|_| history.submitted.is_none())
            .map(|(at, _)| (Kind::Invented, at));
    };
    let kind = match history.submitted.filter(|submitted| submitted.at <= seen.at) {
        None => Kind::Invented,
        Some(submitted) if submitted.digest != seen.digest => Kind::Changed,
        Some(submitted) if submitted.service != seen.service => Kind::Misdelivered,
        Some(_) => return None,
    };
    Some((kind, seen.at))
}

/// Promise 3.
fn outcome_truth(history: &MessageHistory) -> Option<(Kind, u64)> {
    match history.outcome? {
        (at, Outcome::Done { reply }) => {
            match history.seen.and(history.settled).filter(|&(settled, _)| settled <= at) {
                None => Some((Kind::FalseDone, at)),
                Some((_, given)) => (given != reply).then_some((Kind::WrongReply, at)),
            }
        }
        (at, Outcome::NotDelivered) => Some((Kind::FalseNotDelivered, history.seen?.at.max(at))),
        (_, Outcome::Unknown) => None,
    }
}

/// Promise 4.
fn success(history: &MessageHistory, faults: &Faults) -> Option<(Kind, u64)> {
    let (submitted, (at, outcome)) = (history.submitted?, history.outcome?);
    let excused = matches!(outcome, Outcome::Done { .. })
        || at >= submitted.deadline
        || faults.over_at(at).is_some_and(|over| over >= submitted.at);
    (!excused).then_some((Kind::NeedlessFailure, at))
}
