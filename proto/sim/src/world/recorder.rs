//! What a run records: its history, its totals and, on request, its trace.

use std::collections::BTreeMap;
use std::fmt;

use amo_proto::Time;

use crate::checker::{Checker, Event};

/// How often each thing happened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    /// Counts `times` more of `what`.
    pub fn add(&mut self, what: &'static str, times: u64) {
        if times > 0 {
            *self.0.entry(what).or_default() += times;
        }
    }

    /// The count of `what`.
    pub fn get(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }

    /// Adds all of `other`.
    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(what, &times)| self.add(what, times));
    }
}

/// One line of a sequence diagram.
#[derive(Clone, Debug)]
pub struct TraceEntry {
    /// The true time.
    pub at: Time,
    /// The host in whose column it stands.
    pub host: usize,
    /// What happened there.
    pub step: Step,
}

/// What a line shows.
#[derive(Clone, Debug)]
pub enum Step {
    /// Something happened on the host.
    Note(String),
    /// The numbered datagram left.
    Sent(u64, super::Packet),
    /// The numbered datagram arrived.
    Received(u64, super::Packet),
}

/// Owns the record of one run, and the true time. Hosts and applications report everything that
/// they do to it.
#[derive(Clone, Debug)]
pub struct Recorder {
    /// The true time.
    pub now: Time,
    /// What the applications saw.
    pub checker: Checker,
    /// `None` unless totals are wanted.
    pub tally: Option<Tally>,
    /// `None` unless a diagram is wanted.
    pub trace: Option<Vec<TraceEntry>>,
}

impl Recorder {
    /// Tells the checker of something that happens now.
    pub fn record(&mut self, event: Event) {
        self.checker.record(self.now.0, event);
    }

    /// Counts `times` more of `what`.
    pub fn count(&mut self, what: &'static str, times: u64) {
        if let Some(tally) = &mut self.tally {
            tally.add(what, times);
        }
    }

    /// Adds a note to the diagram.
    pub fn note(&mut self, host: usize, text: fmt::Arguments<'_>) {
        self.add_to_trace(host, || Step::Note(text.to_string()));
    }

    pub(super) fn add_to_trace(&mut self, host: usize, step: impl FnOnce() -> Step) {
        if let Some(trace) = &mut self.trace {
            trace.push(TraceEntry { at: self.now, host, step: step() });
        }
    }
}
