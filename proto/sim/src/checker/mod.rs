//! Judges a history against amo's promises: the specification S of Lampson's "Reliable Messages
//! and Connection Establishment", with its `lost` split into `NotDelivered` and `Unknown`.
//!
//! It sees only what applications see, and knows nothing of the protocol. Events may be recorded
//! in any order, so the logs of several processes can be fed one after another. Times are
//! nanoseconds on one clock; of two events at the same time, the one recorded first came first.
//!
//! A process that may be killed must log [`Event::Submitted`] *before* it sends and
//! [`Event::Settled`] *before* it settles.
//!
//! ```
//! use amo_sim::checker::{Checker, Event, Limits, MessageId, Outcome};
//!
//! let id = MessageId { sender: 1, number: 0 };
//! let mut checker = Checker::new(Limits::NONE);
//! checker.record(10, Event::Submitted { id, service: 7, digest: 42, deadline: None });
//! checker.record(40, Event::Outcome { id, outcome: Outcome::NotDelivered });
//! checker.record(20, Event::Seen { id, service: 7, reader: 0, digest: 42 });
//! assert!(checker.finish().iter().any(|violation| violation.kind.promise() == 3));
//! ```

mod judge;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{Hash, Hasher};

/// Names a message. A sender's numbers rise in the order in which it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs, reason = "the names describe the fields")]
pub struct MessageId {
    pub sender: u64,
    pub number: u64,
}

/// What a sender was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "these are the outcomes of the promise")]
pub enum Outcome {
    /// `reply` is the digest of the reply, which is empty unless the message is a call.
    Done {
        reply: u64,
    },
    NotDelivered,
    Unknown,
}

/// One thing that happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum Event {
    /// A sender is about to send a message with this digest.
    Submitted { id: MessageId, service: u64, digest: u64, deadline: Option<u64> },
    /// An application took a message. Order must hold for each `reader`: name the node if its
    /// service has one listener at a time, and the listener if it has several.
    Seen { id: MessageId, service: u64, reader: u64, digest: u64 },
    /// An application is about to settle a message, with a reply of this digest.
    Settled { id: MessageId, reply: u64 },
    /// A sender learnt a message's outcome.
    Outcome { id: MessageId, outcome: Outcome },
    /// A sender was closed, which may take a few packets.
    Closed,
    /// A sender's application died, and is owed no more outcomes.
    SenderDied { sender: u64 },
    /// A crash, an outage or a refusal, whose effects may last `until` then. A message that is
    /// under way at any time in between need not be `Done`.
    Fault { until: u64 },
    /// A sender or its daemon did not run `until` then, so its deadlines may be missed.
    Stall { sender: u64, until: u64 },
    /// A daemon sent a packet.
    Packet,
    /// A daemon that has long been idle holds this many table entries.
    Residue { pieces: u64 },
}

/// The time bounds of promises 5 and 6, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// From a message's submission, its settlement or the end of a fault, to its outcome.
    pub outcome: u64,
    /// From a message's deadline to its outcome.
    pub lateness: u64,
    /// From the last act of an application, or the end of the last fault, to the last packet.
    pub silence: u64,
}

impl Limits {
    /// Every outcome must still come, but at any time.
    pub const NONE: Self = Self { outcome: u64::MAX, lateness: u64::MAX, silence: u64::MAX };
}

/// A way to break the promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// An application saw the message twice.
    Duplicate,
    /// An application saw other bytes than were sent.
    Changed,
    /// An application of another service saw the message.
    Misdelivered,
    /// The message was seen, or had an outcome, without having been submitted.
    Invented,
    /// The message was seen after a later message of its sender.
    OutOfOrder,
    /// The message is `Done`, but no application had taken and settled it.
    FalseDone,
    /// The message is `Done` with another reply than the application gave.
    WrongReply,
    /// The message is `NotDelivered`, but an application saw it.
    FalseNotDelivered,
    /// The message has two outcomes.
    SecondOutcome,
    /// The message is not `Done`, though nothing went wrong.
    NeedlessFailure,
    /// The message never got an outcome.
    NoOutcome,
    /// The outcome came after the message's deadline, or after the bound.
    LateOutcome,
    /// Packets were still sent after all activity had ended.
    Chatter,
    /// A daemon kept state after all activity had ended.
    StateLeft,
}

impl Kind {
    /// The number of the promise that it breaks.
    pub fn promise(self) -> u8 {
        match self {
            Self::Duplicate | Self::Changed | Self::Misdelivered | Self::Invented => 1,
            Self::OutOfOrder => 2,
            Self::FalseDone | Self::WrongReply | Self::FalseNotDelivered | Self::SecondOutcome => 3,
            Self::NeedlessFailure => 4,
            Self::NoOutcome | Self::LateOutcome => 5,
            Self::Chatter | Self::StateLeft => 6,
        }
    }
}

/// A broken promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    /// How the promise was broken.
    pub kind: Kind,
    /// The message concerned, if any.
    pub id: Option<MessageId>,
    /// When the promise was broken.
    pub at: u64,
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s{}#{}", self.sender, self.number)
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "promise {}: {:?}", self.kind.promise(), self.kind)?;
        if let Some(id) = self.id {
            write!(f, " of {id}")?;
        }
        write!(f, " at {:.3} ms", self.at as f64 / 1e6)
    }
}

#[derive(Clone, Copy, Debug)]
struct Submission {
    at: u64,
    service: u64,
    digest: u64,
    deadline: u64,
}

#[derive(Clone, Copy, Debug)]
struct Delivery {
    at: u64,
    /// The order in which it was recorded, which breaks ties in time.
    index: u64,
    service: u64,
    reader: u64,
    digest: u64,
}

/// A period of time, including both its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Interval {
    start: u64,
    end: u64,
}

/// All that is known of one message.
#[derive(Clone, Copy, Debug, Default)]
struct MessageHistory {
    submitted: Option<Submission>,
    seen: Option<Delivery>,
    /// When the message was settled, and the digest of the reply.
    settled: Option<(u64, u64)>,
    outcome: Option<(u64, Outcome)>,
}

/// Owns the history of one run. The simulator, the chaos run and the daemon's tests record every
/// event in it, and then call [`finish`](Self::finish).
#[derive(Clone, Debug)]
pub struct Checker {
    limits: Limits,
    messages: BTreeMap<MessageId, MessageHistory>,
    deliveries: u64,
    dead_senders: BTreeSet<u64>,
    faults: Vec<Interval>,
    stalls: BTreeMap<u64, Vec<Interval>>,
    last_activity: u64,
    last_packet: u64,
    /// The violations that are detected as soon as their event is recorded.
    immediate: Vec<Violation>,
}

impl Checker {
    /// An empty history.
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            messages: BTreeMap::new(),
            deliveries: 0,
            dead_senders: BTreeSet::new(),
            faults: Vec::new(),
            stalls: BTreeMap::new(),
            last_activity: 0,
            last_packet: 0,
            immediate: Vec::new(),
        }
    }

    /// Adds an event that happened, or began, `at` that time.
    pub fn record(&mut self, at: u64, event: Event) {
        let mut flag = |kind, id| self.immediate.push(Violation { kind, id, at });
        let mut active_until = at;
        match event {
            Event::Submitted { id, service, digest, deadline } => {
                let deadline = deadline.unwrap_or(u64::MAX);
                self.messages.entry(id).or_default().submitted =
                    Some(Submission { at, service, digest, deadline });
            }
            Event::Seen { id, service, reader, digest } => {
                self.deliveries += 1;
                match &mut self.messages.entry(id).or_default().seen {
                    Some(_) => flag(Kind::Duplicate, Some(id)),
                    seen => {
                        *seen =
                            Some(Delivery { at, index: self.deliveries, service, reader, digest })
                    }
                }
            }
            Event::Settled { id, reply } => {
                self.messages.entry(id).or_default().settled.get_or_insert((at, reply));
            }
            Event::Outcome { id, outcome } => {
                match &mut self.messages.entry(id).or_default().outcome {
                    Some(_) => flag(Kind::SecondOutcome, Some(id)),
                    first => *first = Some((at, outcome)),
                }
            }
            Event::Closed => {}
            Event::SenderDied { sender } => drop(self.dead_senders.insert(sender)),
            Event::Fault { until } => {
                self.faults.push(Interval { start: at, end: until });
                active_until = until;
            }
            Event::Stall { sender, until } => {
                return self
                    .stalls
                    .entry(sender)
                    .or_default()
                    .push(Interval { start: at, end: until });
            }
            Event::Packet => return self.last_packet = self.last_packet.max(at),
            Event::Residue { pieces: 0 } => return,
            Event::Residue { .. } => return flag(Kind::StateLeft, None),
        }
        self.last_activity = self.last_activity.max(active_until);
    }

    /// The outcome recorded for a message.
    pub fn outcome(&self, id: MessageId) -> Option<Outcome> {
        Some(self.messages.get(&id)?.outcome?.1)
    }

    /// Hashes what has become of each message, but not when.
    pub fn hash_facts(&self, state: &mut impl Hasher) {
        for (id, history) in &self.messages {
            let seen = history.seen.map(|seen| (seen.reader, seen.digest));
            (id, seen, history.settled.is_some(), history.outcome.map(|(_, it)| it)).hash(state);
        }
        self.faults.is_empty().hash(state);
    }
}
