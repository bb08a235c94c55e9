//! Gives a history to the checker, and prints what it held.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use amo_sim::checker::{Checker, Event, Limits, MessageId, Outcome};
use anyhow::{Context, Result, ensure};

use super::history::{self, Entry, Id, Timing, nanos};
use super::outgoing::process_of;
use super::runtime::Api;
use super::stream_rules::StreamRules;

/// The library keeps a deadline a second late if its daemon does not. The rest is for a busy host.
const LATENESS: Duration = Duration::from_secs(4);
/// How many violations of each kind are shown in full.
const SHOWN: u64 = 2;

/// Counters that show what a run reached.
const REACHED: [&str; 7] = [
    "cache_hits",
    "cache_misses",
    "segments_resent",
    "resets_sent",
    "refusals_sent",
    "timeouts",
    "frames_received",
];
/// Counters that no fault here can move. A bug that moved one would pass for an honest `Unknown`.
const NEVER: [&str; 6] = [
    "corrupt_streams",
    "clients_revoked",
    "dropped_malformed",
    "dropped_frame_malformed",
    "dropped_frame_checksum",
    "dropped_frame_address",
];

/// Counts by heading, then by kind.
#[derive(Default)]
struct Tally(BTreeMap<&'static str, BTreeMap<String, u64>>);

impl Tally {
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

pub(super) struct Judgement {
    directory: PathBuf,
    checker: Checker,
    streams: StreamRules,
    aftermath: u64,
    /// When the first fault began, and when the effects of the last were over.
    storm: (u64, u64),
    senders: BTreeSet<u64>,
    /// Each sender's latest `Submitted` event, with its time.
    latest_submissions: BTreeMap<u64, (u64, Event)>,
    /// By process.
    client_kinds: BTreeMap<u64, String>,
    killed: BTreeSet<u64>,
    stalls: BTreeMap<u64, Vec<(u64, u64)>>,
    tally: Tally,
    misdeeds: Vec<&'static str>,
    has_ended: bool,
}

impl Judgement {
    pub(super) fn of(directory: &Path) -> Result<Self> {
        let mut this = None;
        history::read(directory, |process, at, entry| match (&mut this, entry) {
            (None, Entry::Began(timing)) => this = Some(Self::new(directory, timing)),
            (None, _) => {}
            (Some(this), entry) => this.take(process, at, entry),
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
            aftermath: nanos(timing.aftermath()),
            storm: (u64::MAX, 0),
            senders: BTreeSet::new(),
            latest_submissions: BTreeMap::new(),
            client_kinds: BTreeMap::new(),
            killed: BTreeSet::new(),
            stalls: BTreeMap::new(),
            tally: Tally::default(),
            misdeeds: Vec::new(),
            has_ended: false,
        }
    }

    fn take(&mut self, author: u64, at: u64, entry: Entry) {
        self.streams.take(at, &entry);
        let event = match entry {
            Entry::Submitted { id, service, digest, deadline } => {
                self.meet(id.0);
                let event = Event::Submitted { id: message(id), service, digest, deadline };
                self.latest_submissions.insert(id.0, (at, event));
                event
            }
            Entry::Seen { id, service, reader, digest, .. } => {
                self.count_for(author, "seen by");
                Event::Seen { id: message(id), service, reader, digest }
            }
            Entry::Settled { id, reply } => Event::Settled { id: message(id), reply },
            Entry::Dropped { .. } => Event::Fault { until: at },
            Entry::Done { id, reply } => {
                self.count_for(author, "done by");
                let phase = usize::from(at >= self.storm.0) + usize::from(at > self.storm.1);
                self.tally.add("done", ["before the storm", "during", "later"][phase], 1);
                Event::Outcome { id: message(id), outcome: Outcome::Done { reply } }
            }
            Entry::NotDelivered { id, reason } => {
                self.tally.add("not delivered", &reason, 1);
                Event::Outcome { id: message(id), outcome: Outcome::NotDelivered }
            }
            Entry::Unknown { id, reason } => {
                self.tally.add("unknown", &reason, 1);
                Event::Outcome { id: message(id), outcome: Outcome::Unknown }
            }
            Entry::Refused { id, reason } => {
                self.tally.add("not delivered", &reason, 1);
                self.excuse_latest(id.0, at);
                Event::Outcome { id: message(id), outcome: Outcome::NotDelivered }
            }
            Entry::Closed => Event::Closed,
            Entry::Started { role, process, api } => return self.take_client(&role, process, api),
            Entry::Killed { role, process, until } => {
                self.tally.add("kills", &role, 1);
                self.killed.insert(process);
                if role == "listener" {
                    self.streams.add_listener_death(at, until.saturating_add(self.aftermath));
                }
                self.fault(at, until)
            }
            Entry::Stopped { role, process, until } => {
                self.tally.add("stops", &role, 1);
                self.stalls.entry(process).or_default().push((at, until));
                self.fault(at, until)
            }
            Entry::Terminated { until, .. } => {
                self.tally.add("daemons", "clean_exits", 1);
                self.fault(at, until)
            }
            Entry::Network { what, until } => {
                self.tally.add("network", &what, 1);
                self.fault(at, until)
            }
            // The last listener to be replaced may have taken until now to attach.
            Entry::Calm => self.fault(if self.storm.1 > 0 { at.min(self.storm.1) } else { at }, at),
            Entry::LastPacket => Event::Packet,
            Entry::Ended { pieces } => {
                self.has_ended = true;
                Event::Residue { pieces }
            }
            Entry::Counters(counters) => return self.take_counters(&counters),
            Entry::Began(_) | Entry::Stored { .. } | Entry::Failed { .. } => return,
        };
        self.checker.record(at, event);
    }

    fn take_client(&mut self, role: &str, process: u64, api: Api) {
        let mut kind = api.name().to_owned();
        if role == "writer" {
            self.streams.add_writer(process);
            kind += "_stream";
        }
        self.client_kinds.insert(process, kind);
    }

    fn count_for(&mut self, process: u64, heading: &'static str) {
        if let Some(kind) = self.client_kinds.get(&process) {
            self.tally.add(heading, kind, 1);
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

    fn fault(&mut self, began: u64, mended: u64) -> Event {
        let until = mended.saturating_add(self.aftermath);
        self.storm = (self.storm.0.min(began), self.storm.1.max(until));
        Event::Fault { until }
    }

    /// Tells the checker what befell a sender's process.
    fn meet(&mut self, sender: u64) {
        if !self.senders.insert(sender) {
            return;
        }
        if self.killed.contains(&process_of(sender)) {
            self.checker.record(0, Event::SenderDied { sender });
        }
        for &(from, until) in self.stalls.get(&process_of(sender)).into_iter().flatten() {
            self.checker.record(from, Event::Stall { sender, until });
        }
    }

    fn take_counters(&mut self, counters: &BTreeMap<String, u64>) {
        for name in REACHED {
            self.tally.add("daemons", name, counters.get(name).copied().unwrap_or(0));
        }
        self.misdeeds.extend(NEVER.into_iter().filter(|&name| counters.get(name) != Some(&0)));
    }

    /// Prints the tally and the violations. Any violation is an error.
    pub(super) fn report(&self) -> Result<()> {
        self.tally.print();
        let mut violations = self.checker.finish();
        // A run that broke off has not written down the faults that were under way.
        violations.retain(|violation| self.has_ended || violation.kind.promise() <= 3);
        let general = violations.iter().map(|it| (format!("{:?}", it.kind), it.to_string(), it.id));
        let durable = self.streams.faults(self.has_ended).into_iter().map(|(fault, id)| {
            (
                format!("{fault:?}"),
                format!("streams: {fault:?} of {}", message(id)),
                Some(message(id)),
            )
        });
        let mut found = Tally::default();
        for (kind, text, id) in general.chain(durable) {
            if found.add("violations", &kind, 1) <= SHOWN {
                self.show(&text, id)?;
            }
        }
        ensure!(found.0.is_empty(), "violations of the promise: {}", found.kinds("violations"));
        ensure!(self.misdeeds.is_empty(), "a daemon counted {}", self.misdeeds.join(" and "));
        ensure!(self.has_ended, "the run broke off");
        println!("no violation");
        Ok(())
    }

    /// Prints a violation, with all that was written of its message.
    fn show(&self, violation: &str, about: Option<MessageId>) -> Result<()> {
        println!("{violation}");
        history::read(&self.directory, |process, at, entry| {
            if entry.id().is_some_and(|id| Some(message(id)) == about) {
                println!("  {:.3} ms, process {process}: {entry:?}", at as f64 / 1e6);
            }
        })
    }
}

fn message((sender, number): Id) -> MessageId {
    MessageId { sender, number }
}
