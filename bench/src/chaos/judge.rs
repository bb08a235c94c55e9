//! Feeds a history to the checker, and prints a summary and the violations.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use amo_sim::checker::{Checker, Event, Limits, MessageId, Outcome};
use anyhow::{Context, Result, ensure};

use super::history::{self, Entry, Id, Timing, nanos};
use super::outgoing::process_of;
use super::runtime::Api;
use super::stream_rules::StreamRules;

/// How late an outcome may be. If the daemon misses a deadline, the library enforces it one second
/// later. The rest allows for a busy host.
const LATENESS: Duration = Duration::from_secs(4);
/// How many violations of each kind are shown in full.
const MAX_SHOWN: u64 = 2;

/// Counters that show which parts of the protocol a run exercised.
const COVERAGE_COUNTERS: [&str; 7] = [
    "cache_hits",
    "cache_misses",
    "segments_resent",
    "resets_sent",
    "refusals_sent",
    "timeouts",
    "frames_received",
];
/// Counters that no injected fault can increase. A bug that increased one would otherwise pass as
/// an honest `Unknown`.
const FORBIDDEN_COUNTERS: [&str; 6] = [
    "corrupt_streams",
    "clients_revoked",
    "dropped_malformed",
    "dropped_frame_malformed",
    "dropped_frame_checksum",
    "dropped_frame_address",
];

/// Counts by heading, then by kind.
#[derive(Default)]
struct Counts(BTreeMap<&'static str, BTreeMap<String, u64>>);

impl Counts {
    /// Returns the new count.
    fn add(&mut self, heading: &'static str, kind: &str, count: u64) -> u64 {
        let total = self.0.entry(heading).or_default().entry(kind.into()).or_default();
        *total += count;
        *total
    }

    fn print(&self) {
        for heading in ["kills", "stops", "network", "done", "not delivered", "unknown"] {
            let total: u64 = self.0.get(heading).iter().flat_map(|kinds| kinds.values()).sum();
            println!("{heading:<14}{total:>8}  {}", self.kinds(heading));
        }
        for heading in ["done by", "seen by", "daemons"] {
            println!("{heading:<24}{}", self.kinds(heading));
        }
    }

    fn kinds(&self, heading: &str) -> String {
        let kinds = self.0.get(heading).into_iter().flatten();
        kinds.map(|(kind, count)| format!("{kind} {count}")).collect::<Vec<_>>().join(", ")
    }
}

/// Owns the checkers and the counts for one run's history. It translates each entry into the
/// checker's events.
pub(super) struct Judgement {
    directory: PathBuf,
    checker: Checker,
    streams: StreamRules,
    recovery_time: u64,
    /// When the first fault began.
    storm_start: u64,
    /// When the effects of the last fault were over.
    storm_end: u64,
    senders: BTreeSet<u64>,
    /// Each sender's latest `Submitted` event, with its time.
    latest_submissions: BTreeMap<u64, (u64, Event)>,
    /// The kind of each client, by process.
    client_kinds: BTreeMap<u64, String>,
    killed: BTreeSet<u64>,
    stalls: BTreeMap<u64, Vec<RangeInclusive<u64>>>,
    counts: Counts,
    forbidden_counts: Vec<&'static str>,
    has_ended: bool,
}

impl Judgement {
    pub(super) fn read(directory: &Path) -> Result<Self> {
        let mut this = None;
        history::read(directory, |process, at, entry| match (&mut this, entry) {
            (None, Entry::Began(timing)) => this = Some(Self::new(directory, timing)),
            (None, _) => {}
            (Some(this), entry) => this.record(process, at, entry),
        })?;
        this.with_context(|| format!("{directory:?} holds no history of a run"))
    }

    fn new(directory: &Path, timing: Timing) -> Self {
        let limits = Limits {
            outcome: nanos(LATENESS + timing.wait * 2),
            lateness: nanos(LATENESS),
            silence: nanos(timing.silence()),
        };
        Self {
            directory: directory.into(),
            checker: Checker::new(limits),
            streams: StreamRules::default(),
            recovery_time: nanos(timing.recovery_time()),
            storm_start: u64::MAX,
            storm_end: 0,
            senders: BTreeSet::new(),
            latest_submissions: BTreeMap::new(),
            client_kinds: BTreeMap::new(),
            killed: BTreeSet::new(),
            stalls: BTreeMap::new(),
            counts: Counts::default(),
            forbidden_counts: Vec::new(),
            has_ended: false,
        }
    }

    fn record(&mut self, author: u64, at: u64, entry: Entry) {
        self.streams.record(at, &entry);
        let event = match entry {
            Entry::Submitted { id, service, digest, deadline } => {
                self.register_sender(id.sender);
                let event = Event::Submitted { id: message_id(id), service, digest, deadline };
                self.latest_submissions.insert(id.sender, (at, event));
                event
            }
            Entry::Seen { id, service, reader, digest, .. } => {
                self.count_for(author, "seen by");
                Event::Seen { id: message_id(id), service, reader, digest }
            }
            Entry::Settled { id, reply } => Event::Settled { id: message_id(id), reply },
            Entry::Dropped { .. } => Event::Fault { until: at },
            Entry::Done { id, reply } => {
                self.count_for(author, "done by");
                let phase = usize::from(at >= self.storm_start) + usize::from(at > self.storm_end);
                self.counts.add("done", ["before the storm", "during", "later"][phase], 1);
                Event::Outcome { id: message_id(id), outcome: Outcome::Done { reply } }
            }
            Entry::NotDelivered { id, reason } => {
                self.counts.add("not delivered", &reason, 1);
                Event::Outcome { id: message_id(id), outcome: Outcome::NotDelivered }
            }
            Entry::Unknown { id, reason } => {
                self.counts.add("unknown", &reason, 1);
                Event::Outcome { id: message_id(id), outcome: Outcome::Unknown }
            }
            Entry::Refused { id, reason } => {
                self.counts.add("not delivered", &reason, 1);
                self.excuse_latest(id.sender, at);
                Event::Outcome { id: message_id(id), outcome: Outcome::NotDelivered }
            }
            Entry::Closed => Event::Closed,
            Entry::Started { role, process, api } => {
                return self.record_client(&role, process, api);
            }
            Entry::Killed { role, process, until } => {
                self.counts.add("kills", &role, 1);
                self.killed.insert(process);
                if role == "listener" {
                    self.streams.add_listener_death(at, until.saturating_add(self.recovery_time));
                }
                self.fault(at, until)
            }
            Entry::Stopped { role, process, until } => {
                self.counts.add("stops", &role, 1);
                self.stalls.entry(process).or_default().push(at..=until);
                self.fault(at, until)
            }
            Entry::Terminated { until, .. } => {
                self.counts.add("daemons", "clean_exits", 1);
                self.fault(at, until)
            }
            Entry::Network { what, until } => {
                self.counts.add("network", &what, 1);
                self.fault(at, until)
            }
            // The last listener to be replaced may have taken until now to attach.
            Entry::Calm => {
                self.fault(if self.storm_end > 0 { at.min(self.storm_end) } else { at }, at)
            }
            Entry::LastPacket => Event::Packet,
            Entry::Ended { pieces } => {
                self.has_ended = true;
                Event::Residue { pieces }
            }
            Entry::Counters(counters) => return self.record_counters(&counters),
            Entry::Began(_) | Entry::Stored { .. } | Entry::Failed { .. } => return,
        };
        self.checker.record(at, event);
    }

    fn record_client(&mut self, role: &str, process: u64, api: Api) {
        let mut kind = api.name().to_owned();
        if role == "writer" {
            self.streams.add_writer(process);
            kind += "_stream";
        }
        self.client_kinds.insert(process, kind);
    }

    fn count_for(&mut self, process: u64, heading: &'static str) {
        if let Some(kind) = self.client_kinds.get(&process) {
            self.counts.add(heading, kind, 1);
        }
    }

    /// A stream may refuse a message with no fault under way. To the checker that is a message
    /// whose deadline was the moment of the refusal: it may fail, and every other promise holds.
    fn excuse_latest(&mut self, sender: u64, refused_at: u64) {
        if let Some(&(at, Event::Submitted { id, service, digest, .. })) =
            self.latest_submissions.get(&sender)
        {
            let deadline = Some(refused_at);
            self.checker.record(at, Event::Submitted { id, service, digest, deadline });
        }
    }

    fn fault(&mut self, began: u64, repaired: u64) -> Event {
        let until = repaired.saturating_add(self.recovery_time);
        self.storm_start = self.storm_start.min(began);
        self.storm_end = self.storm_end.max(until);
        Event::Fault { until }
    }

    /// When a sender first appears, tells the checker of the kills and stops of its process.
    fn register_sender(&mut self, sender: u64) {
        if !self.senders.insert(sender) {
            return;
        }
        if self.killed.contains(&process_of(sender)) {
            self.checker.record(0, Event::SenderDied { sender });
        }
        for stall in self.stalls.get(&process_of(sender)).into_iter().flatten() {
            self.checker.record(*stall.start(), Event::Stall { sender, until: *stall.end() });
        }
    }

    fn record_counters(&mut self, counters: &BTreeMap<String, u64>) {
        for name in COVERAGE_COUNTERS {
            self.counts.add("daemons", name, counters.get(name).copied().unwrap_or(0));
        }
        self.forbidden_counts
            .extend(FORBIDDEN_COUNTERS.into_iter().filter(|&name| counters.get(name) != Some(&0)));
    }

    /// Prints the tally and the violations. Any violation is an error.
    pub(super) fn report(&self) -> Result<()> {
        self.counts.print();
        let mut violations = self.checker.finish();
        // An aborted run has not recorded the faults that were under way.
        violations.retain(|violation| self.has_ended || violation.kind.promise() <= 3);
        let general = violations.iter().map(|it| (format!("{:?}", it.kind), it.to_string(), it.id));
        let durable = self.streams.faults(self.has_ended).into_iter().map(|(fault, id)| {
            (
                format!("{fault:?}"),
                format!("streams: {fault:?} of {}", message_id(id)),
                Some(message_id(id)),
            )
        });
        let mut found = Counts::default();
        for (kind, text, id) in general.chain(durable) {
            if found.add("violations", &kind, 1) <= MAX_SHOWN {
                self.show(&text, id)?;
            }
        }
        ensure!(found.0.is_empty(), "violations of the promise: {}", found.kinds("violations"));
        ensure!(
            self.forbidden_counts.is_empty(),
            "a daemon counted {}",
            self.forbidden_counts.join(" and ")
        );
        ensure!(self.has_ended, "the run broke off");
        println!("no violation");
        Ok(())
    }

    /// Prints a violation, with all that was written of its message.
    fn show(&self, violation: &str, about: Option<MessageId>) -> Result<()> {
        println!("{violation}");
        history::read(&self.directory, |process, at, entry| {
            if entry.id().is_some_and(|id| Some(message_id(id)) == about) {
                println!("  {:.3} ms, process {process}: {entry:?}", at as f64 / 1e6);
            }
        })
    }
}

fn message_id(Id { sender, number }: Id) -> MessageId {
    MessageId { sender, number }
}
