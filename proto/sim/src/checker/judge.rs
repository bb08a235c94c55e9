//! The promises, each as a test of the recorded history.

use std::collections::BTreeMap;

use super::{Checker, Kind, Life, MessageId, Outcome, Violation};

/// The faults by start, each with the latest end so far.
struct Faults(Vec<(u64, u64)>);

impl Faults {
    fn new(mut faults: Vec<(u64, u64)>) -> Self {
        faults.sort_unstable();
        for index in 1..faults.len() {
            faults[index].1 = faults[index].1.max(faults[index - 1].1);
        }
        Self(faults)
    }

    /// When the effects of the faults that began by `time` are over.
    fn over_at(&self, time: u64) -> Option<u64> {
        self.0[..self.0.partition_point(|&(start, _)| start <= time)].last().map(|fault| fault.1)
    }
}

impl Checker {
    /// The violations of promises 1 to 4, earliest first. No later event can undo one, so this
    /// may be asked of a history that is complete only up to some time.
    pub fn safety(&self) -> Vec<Violation> {
        let faults = Faults::new(self.faults.clone());
        let mut found = self.evident.clone();
        for (&id, life) in &self.lives {
            let broken = [integrity(life), truth(life), success(life, &faults)];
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
        for (&id, life) in &self.lives {
            let broken = self.timeliness(id, life, &faults);
            found.extend(broken.map(|(kind, at)| Violation { kind, id: Some(id), at }));
        }
        if self.last_packet > self.last_activity.saturating_add(self.limits.silence) {
            found.push(Violation { kind: Kind::Chatter, id: None, at: self.last_packet });
        }
        found
    }

    /// Promise 2. Messages come up by sender and number, so each must be its reader's latest.
    fn order(&self, found: &mut Vec<Violation>) {
        let mut latest = BTreeMap::new();
        for (&id, life) in &self.lives {
            let Some(seen) = life.seen else { continue };
            let this = ((seen.at, seen.place), id);
            if let Some((when, overtaken)) = latest.insert((id.sender, seen.reader), this)
                && when > this.0
            {
                found.push(Violation { kind: Kind::OutOfOrder, id: Some(overtaken), at: when.0 });
            }
        }
    }

    /// Promise 5.
    fn timeliness(&self, id: MessageId, life: &Life, faults: &Faults) -> Option<(Kind, u64)> {
        let submitted = life.submitted?;
        let Some((at, _)) = life.outcome else {
            return (!self.dead.contains(&id.sender)).then_some((Kind::NoOutcome, submitted.at));
        };
        let settled = life.settled.map_or(0, |(at, _)| at);
        let free_from = submitted.at.max(settled).max(faults.over_at(at).unwrap_or(0));
        let stalled = || {
            let mut stalls = self.stalls.get(&id.sender).into_iter().flatten();
            stalls.any(|&(from, until)| from <= at && until >= submitted.deadline)
        };
        let late = at > free_from.saturating_add(self.limits.outcome)
            || (at > submitted.deadline.saturating_add(self.limits.lateness) && !stalled());
        late.then_some((Kind::LateOutcome, at))
    }
}

/// Promise 1, but for duplicates, which are evident.
fn integrity(life: &Life) -> Option<(Kind, u64)> {
    let Some(seen) = life.seen else {
        return life
            .outcome
            .filter(|_| life.submitted.is_none())
            .map(|(at, _)| (Kind::Invented, at));
    };
    let kind = match life.submitted.filter(|submitted| submitted.at <= seen.at) {
        None => Kind::Invented,
        Some(submitted) if submitted.digest != seen.digest => Kind::Changed,
        Some(submitted) if submitted.service != seen.service => Kind::Misdelivered,
        Some(_) => return None,
    };
    Some((kind, seen.at))
}

/// Promise 3.
fn truth(life: &Life) -> Option<(Kind, u64)> {
    match life.outcome? {
        (at, Outcome::Done { reply }) => {
            match life.seen.and(life.settled).filter(|&(settled, _)| settled <= at) {
                None => Some((Kind::FalseDone, at)),
                Some((_, given)) => (given != reply).then_some((Kind::WrongReply, at)),
            }
        }
        (at, Outcome::NotDelivered) => Some((Kind::FalseNotDelivered, life.seen?.at.max(at))),
        (_, Outcome::Unknown) => None,
    }
}

/// Promise 4.
fn success(life: &Life, faults: &Faults) -> Option<(Kind, u64)> {
    let (submitted, (at, outcome)) = (life.submitted?, life.outcome?);
    let excused = matches!(outcome, Outcome::Done { .. })
        || at >= submitted.deadline
        || faults.over_at(at).is_some_and(|over| over >= submitted.at);
    (!excused).then_some((Kind::NeedlessFailure, at))
}
