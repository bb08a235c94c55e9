//! What a responder remembers of initiators with no open connection, and what it concludes from
//! that.

use crate::collections::LinkedMap;
use crate::context::{Cx, Timer};
use crate::sabotage::flawed;
use crate::{Admission, Identity, Incarnation, InitiatorId, Params, Span, Stamp, Time};

/// One initiator's entry. While its connection is open, the connection holds it (rule 11).
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Entry {
    /// Shankar's `Lin`: the latest number opened or refused.
    number: Incarnation,
    /// Whether incarnation `number` was opened.
    opened: bool,
    /// Lampson's `low`: no stamp up to this is admitted.
    low: Stamp,
    /// No message of this initiator has been handed over since this time.
    quiet_since: Time,
    /// When the entry was last put in the cache.
    idle_since: Time,
}

impl Entry {
    #[cfg(feature = "inspect")]
    pub(super) fn low(&self) -> Stamp {
        self.low
    }

    /// Ends the quiet time: a message of this initiator has just been handed over.
    #[inline]
    pub(super) fn on_hand_over(&mut self, now: Time) {
        self.quiet_since = now;
    }
}

/// The entries of initiators with no open connection, at most `cache_entries` of them. The
/// responder owns it, and asks it whether a request is new and what quiet time to answer with.
#[derive(Clone)]
pub(super) struct Cache {
    /// In order of `idle_since`.
    entries: LinkedMap<InitiatorId, Entry>,
    /// The entry assumed for every initiator that has none: all dropped entries, folded into one.
    floor: Entry,
}

impl Cache {
    pub(super) fn new(start: Time, low: Stamp, seed: u64) -> Self {
        Self {
            entries: LinkedMap::new(seed),
            floor: Entry {
                number: Incarnation(0),
                opened: false,
                low,
                quiet_since: start,
                idle_since: start,
            },
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The stamp at or below which no initiator without an entry is admitted.
    pub(super) fn floor_stamp(&self) -> Stamp {
        self.floor.low
    }

    #[cfg(feature = "inspect")]
    pub(super) fn fingerprint(&self, state: &mut impl core::hash::Hasher) {
        use core::hash::Hash;
        (self.floor, self.entries.len()).hash(state);
        self.entries.iter().for_each(|entry| entry.hash(state));
    }

    pub(super) fn shrink(&mut self) {
        self.entries.shrink();
    }

    fn entry_or_floor(&self, initiator: InitiatorId) -> Entry {
        *self.entries.get(&initiator).unwrap_or(&self.floor)
    }

    /// The quiet time q, for an initiator with no open connection.
    pub(super) fn quiet_time(
        &self,
        cx: &Cx<'_>,
        initiator: InitiatorId,
        number: Incarnation,
    ) -> Span {
        let entry = self.entry_or_floor(initiator);
        match cx.params.admission {
            // This incarnation was open, and its initiator should have given up before the
            // responder did. The initiator's clock may therefore have stood still.
            _ if entry.opened && entry.number == number => Span::ZERO,
            Admission::Cached | Admission::Clock => cx.now - entry.quiet_since,
            Admission::Handshake => Span::ZERO,
        }
    }

    /// Whether a request is one that this node has surely never answered.
    pub(super) fn is_new(&self, params: &Params, now: Time, request: Identity) -> bool {
        match params.admission {
            Admission::Handshake => false,
            Admission::Clock => request.stamp > self.entry_or_floor(request.initiator).low,
            Admission::Cached => self.entries.get(&request.initiator).is_some_and(|entry| {
                let modulus = params.incarnation_modulus;
                (params.trust_packet_lifetime && now - entry.idle_since > params.old_age())
                    || modulus.is_newer(request.number, entry.number, params.reach())
            }),
        }
    }

    /// Returns whether a request is new, and records its number and stamp so that it is never new
    /// again, whatever the answer (rules 9 and 10).
    pub(super) fn admit(&mut self, cx: &mut Cx<'_>, request: Identity) -> bool {
        let is_new = self.is_new(cx.params, cx.now, request);
        if is_new && !flawed!(cx.params, RefusalNotFinal) {
            let Identity { initiator, number, stamp } = request;
            let entry = self.entry_or_floor(initiator);
            self.put(
                cx,
                initiator,
                Entry { number, opened: false, low: stamp.max(entry.low), ..entry },
            );
        }
        is_new
    }

    /// Removes and returns the entry for a connection that is opening, so that the entry does not
    /// age.
    pub(super) fn take(&mut self, Identity { initiator, number, stamp }: Identity) -> Entry {
        let entry = self.entries.remove(&initiator).unwrap_or(self.floor);
        Entry { number, opened: true, low: stamp.max(entry.low), ..entry }
    }

    pub(super) fn put(&mut self, cx: &mut Cx<'_>, initiator: InitiatorId, entry: Entry) {
        if cx.params.admission == Admission::Handshake {
            return;
        }
        self.entries.put(initiator, Entry { idle_since: cx.now, ..entry });
        if self.entries.len() > cx.params.cache_entries {
            cx.counters.cache_evictions += 1;
            self.drop_oldest();
        }
        cx.timers.wake_by(Timer::Cache, cx.now + cx.params.entry_age());
    }

    /// Drops the entries that have reached their age limit.
    pub(super) fn expire(&mut self, cx: &mut Cx<'_>) {
        while let Some((_, oldest)) = self.entries.oldest() {
            let expires = oldest.idle_since + cx.params.entry_age();
            if cx.now < expires {
                return cx.timers.wake_by(Timer::Cache, expires);
            }
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        if let Some((_, entry)) = self.entries.pop_oldest() {
            self.floor.low = self.floor.low.max(entry.low);
            self.floor.quiet_since = self.floor.quiet_since.max(entry.quiet_since);
        }
    }
}
