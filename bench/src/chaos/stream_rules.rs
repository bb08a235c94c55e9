//! What durable streams promise beyond what the checker knows: a number belongs to one message,
//! messages are shown in the order of their numbers, and a stored message fails only with its
//! listener.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::history::{Entry, Id};
use super::outgoing::process_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StreamFault {
    /// The message's writer was told a number that another message was given too.
    NumberReused,
    /// The message was shown under another number than its writer was told.
    WrongNumber,
    /// The message was shown after a message with a higher number.
    NumberOutOfOrder,
    /// The message was stored and is not `Done`, though no listener died or dropped it.
    NeedlessLoss,
}

/// What the history says of one durable message.
#[derive(Default)]
struct MessageRecord {
    /// The number that its writer was told.
    stored_as: Option<u64>,
    /// When the message was shown, and under which number if the listener could tell.
    shown: Option<(u64, Option<u64>)>,
    /// When the message was submitted.
    submitted_at: u64,
    /// When the message ended other than `Done`, and why.
    failure: Option<(u64, String)>,
}

/// Checks the durable messages of a run. The judge gives it the entries, in any order. Each
/// writer's process has one stream.
#[derive(Default)]
pub(super) struct StreamRules {
    writers: BTreeSet<u64>,
    messages: BTreeMap<Id, MessageRecord>,
    dropped: BTreeSet<Id>,
    /// When each listener was killed, and when the effects of that were over.
    listener_deaths: Vec<RangeInclusive<u64>>,
}

impl StreamRules {
    /// This must come before the process's entries.
    pub(super) fn add_writer(&mut self, process: u64) {
        self.writers.insert(process);
    }

    pub(super) fn add_listener_death(&mut self, at: u64, over_at: u64) {
        self.listener_deaths.push(at..=over_at);
    }

    pub(super) fn record(&mut self, at: u64, entry: &Entry) {
        let is_durable = |id: &Id| self.writers.contains(&process_of(id.sender));
        let Some(id) = entry.id().filter(is_durable) else { return };
        let record = self.messages.entry(id).or_default();
        match entry {
            Entry::Submitted { .. } => record.submitted_at = at,
            Entry::Stored { sequence, .. } => record.stored_as = Some(*sequence),
            Entry::Seen { sequence, .. } => record.shown = Some((at, *sequence)),
            Entry::Dropped { .. } => drop(self.dropped.insert(id)),
            Entry::NotDelivered { reason, .. } | Entry::Unknown { reason, .. } => {
                record.failure = Some((at, reason.clone()))
            }
            _ => {}
        }
    }

    /// Losses are judged only if the run `has_ended`, since deaths are recorded late.
    pub(super) fn faults(&self, has_ended: bool) -> Vec<(StreamFault, Id)> {
        let (mut faults, mut numbers, mut deliveries) = (Vec::new(), BTreeSet::new(), Vec::new());
        for (&id, record) in &self.messages {
            let stream = process_of(id.sender);
            if record.stored_as.is_some_and(|sequence| !numbers.insert((stream, sequence))) {
                faults.push((StreamFault::NumberReused, id));
            }
            if let Some((at, shown_as)) = record.shown
                && let Some(sequence) = shown_as.or(record.stored_as)
            {
                deliveries.push((stream, at, sequence, id));
                if record.stored_as.is_some_and(|told| told != sequence) {
                    faults.push((StreamFault::WrongNumber, id));
                }
            }
            if has_ended && !self.is_excused(id, record) {
                faults.push((StreamFault::NeedlessLoss, id));
            }
        }
        deliveries.sort_unstable();
        for (&(stream, _, last, _), &(next_stream, _, next, id)) in
            deliveries.iter().zip(deliveries.iter().skip(1))
        {
            if stream == next_stream && next <= last {
                faults.push((StreamFault::NumberOutOfOrder, id));
            }
        }
        faults
    }

    fn is_excused(&self, id: Id, record: &MessageRecord) -> bool {
        let Some((failed_at, reason)) = &record.failure else { return true };
        let overlaps = |death: &RangeInclusive<u64>| {
            death.start() <= failed_at && record.submitted_at <= *death.end()
        };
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
    const FIRST: Id = Id { sender: 7_000_000_000, number: 0 };
    const SECOND: Id = Id { sender: 7_000_000_001, number: 0 };

    fn stored(id: Id, sequence: u64) -> Entry {
        Entry::Stored { id, sequence }
    }

    fn seen(id: Id, sequence: Option<u64>) -> Entry {
        Entry::Seen { id, service: 0, reader: 0, digest: 0, sequence }
    }

    /// The entries are at times 10, 11 and so on.
    fn faults(
        listener_death: Option<RangeInclusive<u64>>,
        entries: &[Entry],
    ) -> Vec<(StreamFault, Id)> {
        let mut rules = StreamRules::default();
        rules.add_writer(WRITER);
        listener_death.inspect(|death| rules.add_listener_death(*death.start(), *death.end()));
        (10..).zip(entries).for_each(|(at, entry)| rules.record(at, entry));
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
        let (lost, during) = ([(NeedlessLoss, FIRST)], || Some(5..=20));
        assert_eq!(faults(during(), &ending("listener_gone")), []);
        assert_eq!(faults(Some(5..=9), &ending("listener_gone")), lost);
        assert_eq!(faults(Some(12..=20), &ending("listener_gone")), lost);
        assert_eq!(faults(during(), &ending("daemon_lost")), lost);
        assert_eq!(faults(during(), &ending("dropped")), lost);
        let dropped = [ending("dropped"), vec![Entry::Dropped { id: FIRST }]].concat();
        assert_eq!(faults(None, &dropped), []);
    }
}
