//! A hierarchical timer wheel: at most one timer for each small integer key.

use alloc::vec::Vec;

use crate::Time;

/// A tick is 1,024 ns. A timer fires on the first tick at or after its deadline.
const TICK_BITS: u32 = 10;
const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
/// Enough to span every `Time`.
const LEVELS: usize = 9;
/// The list of timers that are due, after those of the slots.
const DUE: usize = LEVELS * SLOTS;
const NIL: u32 = u32::MAX;
const UNSET: u64 = u64::MAX;

#[derive(Clone, Copy)]
struct Timer {
    tick: u64,
    list: u16,
    prev: u32,
    next: u32,
}

/// Owns every timer of one endpoint. Setting, cancelling and firing take constant time.
#[derive(Clone)]
pub(crate) struct TimerWheel {
    /// Every slot that starts at or before this tick has been emptied.
    elapsed: u64,
    timers: Vec<Timer>,
    heads: [u32; DUE + 1],
    /// A bit for each slot that holds a timer; the last word is for `DUE`.
    occupied: [u64; LEVELS + 1],
}

impl TimerWheel {
    pub(crate) fn new(now: Time) -> Self {
        let elapsed = now.0 >> TICK_BITS;
        Self { elapsed, timers: Vec::new(), heads: [NIL; DUE + 1], occupied: [0; LEVELS + 1] }
    }

    /// Makes `key` fire no later than `deadline`. A timer is never postponed: a busy connection
    /// moves its deadline with every packet, and one early wake-up is cheaper than following that.
    #[inline]
    pub(crate) fn wake_by(&mut self, key: usize, deadline: Time) {
        let tick = deadline.0.div_ceil(1 << TICK_BITS);
        if tick >> (64 - TICK_BITS) != 0 || self.timers.get(key).is_some_and(|t| t.tick <= tick) {
            return;
        }
        if key >= self.timers.len() {
            self.timers.resize(key + 1, Timer { tick: UNSET, list: 0, prev: NIL, next: NIL });
        }
        self.cancel(key);
        self.insert(key, tick);
    }

    pub(crate) fn cancel(&mut self, key: usize) {
        let set = self.timers.get(key).filter(|timer| timer.tick != UNSET);
        let Some(&Timer { list, prev, next, .. }) = set else { return };
        let list = usize::from(list);
        self.timers[key].tick = UNSET;
        match prev {
            NIL => self.heads[list] = next,
            _ => self.timers[prev as usize].next = next,
        }
        if next != NIL {
            self.timers[next as usize].prev = prev;
        }
        if self.heads[list] == NIL {
            self.occupied[list / SLOTS] &= !(1 << (list % SLOTS));
        }
    }

    pub(crate) fn shrink(&mut self) {
        super::shrink(&mut self.timers, |timer| timer.tick == UNSET);
    }

    fn insert(&mut self, key: usize, tick: u64) {
        let list = if tick <= self.elapsed {
            DUE
        } else {
            let level = (tick ^ self.elapsed).ilog2() / SLOT_BITS;
            level as usize * SLOTS + (tick >> (level * SLOT_BITS)) as usize % SLOTS
        };
        let next = core::mem::replace(&mut self.heads[list], key as u32);
        if next != NIL {
            self.timers[next as usize].prev = key as u32;
        }
        self.timers[key] = Timer { tick, list: list as u16, prev: NIL, next };
        self.occupied[list / SLOTS] |= 1 << (list % SLOTS);
    }

    /// The earliest list with a timer in it, and the tick at which it starts.
    fn earliest(&self) -> Option<(usize, u64)> {
        if self.heads[DUE] != NIL {
            return Some((DUE, self.elapsed));
        }
        let level = self.occupied.iter().position(|&slots| slots != 0)?;
        let slot = self.occupied[level].trailing_zeros();
        let shift = level as u32 * SLOT_BITS;
        let lap = self.elapsed >> (shift + SLOT_BITS) << (shift + SLOT_BITS);
        Some((level * SLOTS + slot as usize, lap + (u64::from(slot) << shift)))
    }

    /// When to call [`TimerWheel::pop`] next. It may be before any timer is due, never after.
    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.earliest().map(|(_, tick)| Time(tick << TICK_BITS))
    }

    /// Removes a timer that is due.
    pub(crate) fn pop(&mut self, now: Time) -> Option<usize> {
        let now = now.0 >> TICK_BITS;
        while let Some((list, start)) = self.earliest().filter(|&(_, start)| start <= now) {
            self.elapsed = start;
            while self.heads[list] != NIL {
                let key = self.heads[list] as usize;
                let tick = self.timers[key].tick;
                self.cancel(key);
                if list == DUE {
                    return Some(key);
                }
                self.insert(key, tick);
            }
        }
        self.elapsed = self.elapsed.max(now);
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use std::collections::BTreeMap;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn fires_each_timer_on_its_tick(
            steps in prop::collection::vec((0..4u8, 0..20usize, 0..50u32, any::<u64>()), 0..200),
        ) {
            let mut now = Time(123_456);
            let mut wheel = TimerWheel::new(now);
            let mut model = BTreeMap::<usize, u64>::new();
            for (action, key, bits, random) in steps {
                let later = Time(now.0 + (random & ((1 << bits) - 1)));
                match action {
                    0 | 1 => {
                        wheel.wake_by(key, later);
                        let due = later.0.next_multiple_of(1 << TICK_BITS);
                        model.entry(key).and_modify(|d| *d = due.min(*d)).or_insert(due);
                    }
                    2 => {
                        wheel.cancel(key);
                        wheel.shrink();
                        model.remove(&key);
                    }
                    _ => {
                        now = later;
                        while let Some(key) = wheel.pop(now) {
                            prop_assert!(model.remove(&key).is_some_and(|due| due <= now.0));
                        }
                        prop_assert!(model.values().all(|&due| due > now.0));
                    }
                }
                let first = model.values().min().copied();
                prop_assert_eq!(wheel.next_deadline().is_some(), first.is_some());
                prop_assert!(wheel.next_deadline().map(|time| time.0) <= first);
            }
        }
    }
}
