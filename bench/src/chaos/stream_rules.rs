//! What durable streams promise beyond what the checker knows: a number belongs to one message,
//! messages are shown in the order of their numbers, and a stored message fails only with its listener.

use std::collections::{BTreeMap, BTreeSet};

use super::history::{Entry, Id};
use super::outgoing::process_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StreamFault {
    /// Its writer was told a number that another message was given too.
    NumberReused,
    /// It was shown under another number than its writer was told.
    WrongNumber,
    /// It was shown after a message with a higher number.
    NumberOutOfOrder,
    /// It was stored and is not `Done`, though no listener died or dropped it.
    NeedlessLoss,
}

/// What the history says of one durable message.
#[derive(Default)]
struct Facts {
    /// The number that its writer was told.
    stored_as: Option<u64>,
    /// When it was shown, and under which number if the listener could tell.
    shown: Option<(u64, Option<u64>)>,
    /// When it was submitted.
    submitted_at: u64,
    /// When it ended other than `Done`, and why.
    failure: Option<(u64, String)>,
}

/// Takes the entries of a run in any order. Each writer's process has one stream.
#[derive(Default)]
pub(super) struct StreamRules {
    writers: BTreeSet<u64>,
    messages: BTreeMap<Id, Facts>,
    dropped: BTreeSet<Id>,
    /// When each listener was killed, and when the effects of that were over.
    listener_deaths: Vec<(u64, u64)>,
}

impl StreamRules {
    /// This must come before the process's entries.
    pub(super) fn add_writer(&mut self, process: u64) {
        self.writers.insert(process);
    }

    pub(super) fn add_listener_death(&mut self, at: u64, over_at: u64) {
        self.listener_deaths.push((at, over_at));
    }

    pub(super) fn take(&mut self, at: u64, entry: &Entry) {
        let is_durable = |id: &Id| self.writers.contains(&process_of(id.0));
        let Some(id) = entry.id().filter(is_durable) else { return };
        let facts = self.messages.entry(id).or_default();
        match entry {
            Entry::Submitted { .. } => facts.submitted_at = at,
            Entry::Stored { sequence, .. } => facts.stored_as = Some(*sequence),
            Entry::Seen { sequence, .. } => facts.shown = Some((at, *sequence)),
            Entry::Dropped { .. } => drop(self.dropped.insert(id)),
            Entry::NotDelivered { reason, .. } | Entry::Unknown { reason, .. } => {
                facts.failure = Some((at, reason.clone()))
            }
            _ => {}
        }
    }

    /// Losses are judged only if the run `has_ended`, since deaths are written down late.
    pub(super) fn faults(&self, has_ended: bool) -> Vec<(StreamFault, Id)> {
        let (mut faults, mut numbers, mut showings) = (Vec::new(), BTreeSet::new(), Vec::new());
        for (&id, facts) in &self.messages {
            let stream = process_of(id.0);
            if facts.stored_as.is_some_and(|sequence| !numbers.insert((stream, sequence))) {
                faults.push((StreamFault::NumberReused, id));
            }
            if let Some((at, shown_as)) = facts.shown
                && let Some(sequence) = shown_as.or(facts.stored_as)
            {
                showings.push((stream, at, sequence, id));
                if facts.stored_as.is_some_and(|told| told != sequence) {
                    faults.push((StreamFault::WrongNumber, id));
                }
            }
            if has_ended && !self.is_excused(id, facts) {
                faults.push((StreamFault::NeedlessLoss, id));
            }
        }
        showings.sort_unstable();
        for (&(stream, _, last, _), &(next_stream, _, next, id)) in
            showings.iter().zip(showings.iter().skip(1))
        {
            if stream == next_stream && next <= last {
                faults.push((StreamFault::NumberOutOfOrder, id));
            }
        }
        faults
    }

    fn is_excused(&self, id: Id, facts: &Facts) -> bool {
        let Some((failed_at, reason)) = &facts.failure else { return true };
        let overlaps =
            |&(at, over_at): &(u64, u64)| at <= *failed_at && facts.submitted_at <= over_at;
        match reason.as_str() {
            "dropped" => self.dropped.contains(&id),
            "listener_gone" => self.listener_deaths.iter().any(overlaps),
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::StreamFault::*;
    use super::*;

    const WRITER: u64 = 7;
    const FIRST: Id = (7_000_000_000, 0);
    const SECOND: Id = (7_000_000_001, 0);

    fn stored(id: Id, sequence: u64) -> Entry {
        Entry::Stored { id, sequence }
    }

    fn seen(id: Id, sequence: Option<u64>) -> Entry {
        Entry::Seen { id, service: 0, reader: 0, digest: 0, sequence }
    }

    /// The entries are at times 10, 11 and so on.
    fn faults(listener_death: Option<(u64, u64)>, entries: &[Entry]) -> Vec<(StreamFault, Id)> {
        let mut rules = StreamRules::default();
        rules.add_writer(WRITER);
        listener_death.inspect(|&(at, over_at)| rules.add_listener_death(at, over_at));
        (10..).zip(entries).for_each(|(at, entry)| rules.take(at, entry));
        rules.faults(true)
    }

    #[test]
    fn a_number_belongs_to_one_message_and_gives_its_place() {
        let (one, two) = (stored(FIRST, 1), stored(SECOND, 2));
        let sound = [one.clone(), two.clone(), seen(FIRST, Some(1)), seen(SECOND, None)];
        assert_eq!(faults(None, &sound), []);
        assert_eq!(faults(None, &[one.clone(), stored(SECOND, 1)]), [(NumberReused, SECOND)]);
        assert_eq!(faults(None, &[one.clone(), seen(FIRST, Some(2))]), [(WrongNumber, FIRST)]);
        let swapped = [one, two, seen(SECOND, None), seen(FIRST, Some(1))];
        assert_eq!(faults(None, &swapped), [(NumberOutOfOrder, FIRST)]);
    }

    #[test]
    fn only_its_listeners_death_or_drop_excuses_a_stored_message() {
        let ending = |reason: &str| {
            let submitted = Entry::Submitted { id: FIRST, service: 0, digest: 0, deadline: None };
            vec![submitted, Entry::Unknown { id: FIRST, reason: reason.into() }]
        };
        let (lost, during) = ([(NeedlessLoss, FIRST)], Some((5, 20)));
        assert_eq!(faults(during, &ending("listener_gone")), []);
        assert_eq!(faults(Some((5, 9)), &ending("listener_gone")), lost);
        assert_eq!(faults(Some((12, 20)), &ending("listener_gone")), lost);
        assert_eq!(faults(during, &ending("daemon_lost")), lost);
        assert_eq!(faults(during, &ending("dropped")), lost);
        let dropped = [ending("dropped"), vec![Entry::Dropped { id: FIRST }]].concat();
        assert_eq!(faults(None, &dropped), []);
    }
}
