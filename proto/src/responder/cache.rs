//! What a responder remembers of initiators with no open connection, and what it concludes from
//! that.

use crate::collections::LinkedMap;
use crate::context::{Cx, Timer};
use crate::sabotage::flawed;
use crate::{Admission, Identity, Incarnation, InitiatorId, Params, Span, Stamp, Time};

/// One initiator's entry. While its connection is open, the connection holds it (rule 11).
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Entry {
    /// Shankar's `Lin`: the latest number opened or refused.
    pub(crate) number: Incarnation,
    /// Whether it was opened.
    opened: bool,
    /// Lampson's `low`: no stamp up to this is admitted.
    pub(crate) low: Stamp,
    /// Nothing of this initiator has been handed over since.
    pub(crate) quiet_since: Time,
    pub(crate) idle_since: Time,
}

#[derive(Clone)]
pub(super) struct Cache {
    /// In order of `idle_since`.
    pub(super) entries: LinkedMap<InitiatorId, Entry>,
    /// What holds of every initiator that has no entry: all dropped entries, folded into one.
    pub(super) floor: Entry,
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

    pub(super) fn shrink(&mut self) {
        self.entries.shrink();
    }

    fn known(&self, initiator: InitiatorId) -> Entry {
        *self.entries.get(&initiator).unwrap_or(&self.floor)
    }

    /// q, for an initiator with no open connection.
    pub(super) fn quiet_time(
        &self,
        cx: &Cx<'_>,
        initiator: InitiatorId,
        number: Incarnation,
    ) -> Span {
        let known = self.known(initiator);
        match cx.params.admission {
            // An initiator that outlasts the responder's patience may be one whose clock has stood
            // still.
            _ if known.opened && known.number == number => Span::ZERO,
            Admission::Cached | Admission::Clock => cx.now - known.quiet_since,
            Admission::Handshake => Span::ZERO,
        }
    }

    /// Whether a request is one that this node has surely never answered.
    pub(super) fn is_new(&self, params: &Params, now: Time, request: Identity) -> bool {
        match params.admission {
            Admission::Handshake => false,
            Admission::Clock => request.stamp > self.known(request.initiator).low,
            Admission::Cached => self.entries.get(&request.initiator).is_some_and(|known| {
                let modulus = params.incarnation_modulus;
                (params.trust_packet_lifetime && now - known.idle_since > params.old_age())
                    || modulus.is_newer(request.number, known.number, params.reach())
            }),
        }
    }

    /// Whether a request is new. It never is again: whatever the answer, the number or the stamp
    /// is burnt (rules 9 and 10).
    pub(super) fn admit(&mut self, cx: &mut Cx<'_>, request: Identity) -> bool {
        let is_new = self.is_new(cx.params, cx.now, request);
        if is_new && !flawed!(cx.params, RefusalNotFinal) {
            let Identity { initiator, number, stamp } = request;
            let known = self.known(initiator);
            self.put(
                cx,
                initiator,
                Entry { number, opened: false, low: stamp.max(known.low), ..known },
            );
        }
        is_new
    }

    /// The entry for a connection that is opening, which no longer ages.
    pub(super) fn take(
        &mut self,
        initiator: InitiatorId,
        number: Incarnation,
        stamp: Stamp,
    ) -> Entry {
        let known = self.entries.remove(&initiator).unwrap_or(self.floor);
        Entry { number, opened: true, low: stamp.max(known.low), ..known }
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
