//! The promise of durable streams, checked against what writers and listeners see.

use std::collections::{BTreeMap, BTreeSet};

use amo_proto::Verdict;

pub(super) type Judgement = Result<(), String>;

/// A message's bytes begin with its writer, its number and its version. It has another version
/// only if it is written again after its store was rolled back.
pub(super) type Name = [u8; 3];

#[derive(Default)]
struct Fate {
    bytes: Vec<u8>,
    /// The listener that it was last shown to, and whether that one still holds it.
    shown: Option<(u64, bool)>,
    is_dropped: bool,
    /// A listener has replied, and a daemon has released that.
    is_answered: bool,
    is_released: bool,
    outcome: Option<Verdict>,
}

#[derive(Default)]
pub(super) struct Judge {
    fates: BTreeMap<Name, Fate>,
    /// Each writer's last message that has been shown.
    last: BTreeMap<u8, u8>,
    dead: BTreeSet<u64>,
    /// Whether a receiving daemon has died. If a listener has too, a cursor may have been lost.
    pub(super) has_receiver_died: bool,
    /// Whether every listener asks for redelivery.
    pub(super) all_redeliver: bool,
}

pub(super) fn name(bytes: &[u8]) -> Name {
    bytes.first_chunk().copied().unwrap_or_default()
}

pub(super) fn reply(name: Name) -> Vec<u8> {
    name.repeat(usize::from(name[1] % 5) * 20)
}

fn ensure(holds: bool, name: Name, problem: &str) -> Judgement {
    holds
        .then_some(())
        .ok_or_else(|| format!("message {} of writer {} {problem}", name[1], name[0]))
}

impl Judge {
    pub(super) fn submitted(&mut self, bytes: &[u8]) {
        self.fates.entry(name(bytes)).or_default().bytes = bytes.into();
    }

    pub(super) fn shown(
        &mut self,
        (listener, redelivers): (u64, bool),
        sequence: u64,
        bytes: &[u8],
        again: bool,
    ) -> Judgement {
        let name = name(bytes);
        let fate = self.fates.entry(name).or_default();
        ensure(fate.bytes == bytes && u64::from(name[1]) == sequence, name, "was altered")?;
        ensure(redelivers || !again, name, "was redelivered to a listener that did not ask")?;
        ensure(
            fate.outcome.is_none() && !fate.is_released,
            name,
            "was shown after it was settled",
        )?;
        let last = self.last.entry(name[0]).or_default();
        match fate.shown.replace((listener, true)) {
            None => ensure(*last < name[1], name, "was shown out of order")?,
            Some((other, holds)) => {
                ensure(again, name, "was shown twice")?;
                let is_free = self.dead.contains(&other) || !holds && fate.is_dropped;
                ensure(is_free, name, "was shown again while its listener lived")?;
            }
        }
        (*last, fate.is_dropped) = (name[1].max(*last), false);
        Ok(())
    }

    pub(super) fn settled(&mut self, name: Name, is_done: bool) {
        let fate = self.fates.entry(name).or_default();
        fate.shown.iter_mut().for_each(|(_, holds)| *holds = false);
        (fate.is_answered, fate.is_dropped) = (fate.is_answered || is_done, !is_done);
    }

    pub(super) fn released(&mut self, name: Name) {
        self.fates.entry(name).or_default().is_released = true;
    }

    pub(super) fn died(&mut self, listener: u64) {
        self.dead.insert(listener);
    }

    pub(super) fn outcome(
        &mut self,
        name: Name,
        call: bool,
        verdict: Verdict,
        bytes: &[u8],
    ) -> Judgement {
        let fate = self.fates.entry(name).or_default();
        ensure(*fate.outcome.get_or_insert(verdict) == verdict, name, "had two outcomes")?;
        if verdict == Verdict::Done {
            ensure(fate.is_answered, name, "is Done, and no listener settled it")?;
            return ensure(
                bytes == if call { reply(name) } else { Vec::new() },
                name,
                "has the wrong reply",
            );
        }
        let has_cause = match fate.shown {
            Some((listener, _)) => {
                fate.is_dropped
                    || self.dead.contains(&listener) && !(fate.is_released && fate.is_answered)
            }
            None => self.has_receiver_died && !self.dead.is_empty(),
        };
        ensure(has_cause && !self.all_redeliver, name, "is Unknown for no reason")
    }
}
