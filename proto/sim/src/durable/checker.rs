//! The guarantees of durable streams, checked against what writers and listeners see.

use std::collections::{BTreeMap, BTreeSet};

use amo_proto::Verdict;
use amo_proto::durable::ListenerIdentity;

pub(super) type CheckResult = Result<(), String>;

/// Identifies a message, whose bytes begin with it: the writer, the number and the version. A
/// message has another version only if it is written again after its store was rolled back.
pub(super) type MessageTag = [u8; 3];

#[derive(Default)]
struct MessageHistory {
    bytes: Vec<u8>,
    shown: Option<Showing>,
    is_dropped: bool,
    /// Whether a listener has settled the message as done.
    is_answered: bool,
    /// Whether a daemon has told a listener that its settlement is stable.
    is_released: bool,
    outcome: Option<Verdict>,
}

/// The last time that a message was shown.
#[derive(Clone, Copy)]
struct Showing {
    listener: u64,
    /// Whether that listener has yet to settle the message.
    is_held: bool,
}

/// Keeps each message's history. The model writers and listeners report to it, and it fails the run
/// at the first broken guarantee.
#[derive(Default)]
pub(super) struct Checker {
    histories: BTreeMap<MessageTag, MessageHistory>,
    /// Each writer's last message that has been shown.
    last_shown: BTreeMap<u8, u8>,
    /// The listeners that have died.
    dead_listeners: BTreeSet<u64>,
    /// Whether a receiving daemon has died. If a listener has too, a cursor may have been lost.
    has_receiver_died: bool,
    /// Whether every listener asks for redelivery.
    all_redeliver: bool,
}

pub(super) fn tag_of(bytes: &[u8]) -> MessageTag {
    bytes.first_chunk().copied().unwrap_or_default()
}

pub(super) fn reply(tag: MessageTag) -> Vec<u8> {
    tag.repeat(usize::from(tag[1] % 5) * 20)
}

fn ensure(holds: bool, tag: MessageTag, problem: &str) -> CheckResult {
    holds.then_some(()).ok_or_else(|| format!("message {} of writer {} {problem}", tag[1], tag[0]))
}

impl Checker {
    pub(super) fn new(all_redeliver: bool) -> Self {
        Self { all_redeliver, ..Self::default() }
    }

    pub(super) fn on_receiver_died(&mut self) {
        self.has_receiver_died = true;
    }

    pub(super) fn on_submitted(&mut self, bytes: &[u8]) {
        self.histories.entry(tag_of(bytes)).or_default().bytes = bytes.into();
    }

    pub(super) fn on_shown(
        &mut self,
        ListenerIdentity { id: listener, redelivers, .. }: ListenerIdentity,
        sequence: u64,
        bytes: &[u8],
        redelivery: bool,
    ) -> CheckResult {
        let tag = tag_of(bytes);
        let history = self.histories.entry(tag).or_default();
        ensure(history.bytes == bytes && u64::from(tag[1]) == sequence, tag, "was altered")?;
        ensure(redelivers || !redelivery, tag, "was redelivered to a listener that did not ask")?;
        ensure(
            history.outcome.is_none() && !history.is_released,
            tag,
            "was shown after it was settled",
        )?;
        let last_shown = self.last_shown.entry(tag[0]).or_default();
        match history.shown.replace(Showing { listener, is_held: true }) {
            None => ensure(*last_shown < tag[1], tag, "was shown out of order")?,
            Some(Showing { listener: other, is_held }) => {
                ensure(redelivery, tag, "was shown twice")?;
                let is_free =
                    self.dead_listeners.contains(&other) || !is_held && history.is_dropped;
                ensure(is_free, tag, "was shown again while its listener lived")?;
            }
        }
        (*last_shown, history.is_dropped) = (tag[1].max(*last_shown), false);
        Ok(())
    }

    pub(super) fn on_settled(&mut self, tag: MessageTag, is_done: bool) {
        let history = self.histories.entry(tag).or_default();
        history.shown.iter_mut().for_each(|showing| showing.is_held = false);
        (history.is_answered, history.is_dropped) = (history.is_answered || is_done, !is_done);
    }

    pub(super) fn on_released(&mut self, tag: MessageTag) {
        self.histories.entry(tag).or_default().is_released = true;
    }

    pub(super) fn on_listener_died(&mut self, listener: u64) {
        self.dead_listeners.insert(listener);
    }

    pub(super) fn on_outcome(
        &mut self,
        tag: MessageTag,
        call: bool,
        verdict: Verdict,
        bytes: &[u8],
    ) -> CheckResult {
        let history = self.histories.entry(tag).or_default();
        ensure(*history.outcome.get_or_insert(verdict) == verdict, tag, "had two outcomes")?;
        if verdict == Verdict::Done {
            ensure(history.is_answered, tag, "is Done, and no listener settled it")?;
            return ensure(
                bytes == if call { reply(tag) } else { Vec::new() },
                tag,
                "has the wrong reply",
            );
        }
        let has_cause = match history.shown {
            Some(Showing { listener, .. }) => {
                history.is_dropped
                    || self.dead_listeners.contains(&listener)
                        && !(history.is_released && history.is_answered)
            }
            None => self.has_receiver_died && !self.dead_listeners.is_empty(),
        };
        ensure(has_cause && !self.all_redeliver, tag, "is Unknown for no reason")
    }
}
