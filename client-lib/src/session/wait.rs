//! The blocking wait.
//!
//! One waiting thread at a time is the *leader*: it spins on the channels, and then sleeps on their
//! doorbells. The others are *followers*, which wait on the session's condition variable.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use amo_ring::RingWatcher;

use super::{Guard, Role, Session, State, sleep};

/// Even a thread told to spin for ever comes back this often, to see whether the daemon lives.
const MAX_SPIN: Duration = Duration::from_millis(50);
/// A wait with more time left than this can afford to end some microseconds late.
const MIN_TIME_FOR_IDLE_HINT: Duration = Duration::from_millis(1);

impl<R: Role> Session<R> {
    /// Pumps and calls `attempt` by turns, until it gives something or the deadline passes. The lock
    /// is released while the thread waits.
    #[inline]
    pub(crate) fn wait<'a, T>(
        &'a self,
        mut state: Guard<'a, R>,
        deadline: Option<Instant>,
        mut attempt: impl FnMut(&mut State<R>) -> Option<T>,
    ) -> (Guard<'a, R>, Option<T>) {
        let (mut spin_until, mut has_stepped) = (None, false);
        loop {
            self.pump(&mut state);
            let result = attempt(&mut state);
            if result.is_some() {
                return (state, result);
            }
            // An attempt may have written the very record that the daemon must take to make room.
            state.connection.flush();
            if let Some(host) = self.local_host().filter(|_| state.connection.is_attached()) {
                // The embedded shard runs only on this thread, so run it instead of waiting. A
                // deadline that has passed still gets one turn.
                if std::mem::replace(&mut has_stepped, true)
                    && deadline.is_some_and(|it| it <= Instant::now())
                {
                    return (state, None);
                }
                drop(state);
                host.step(deadline);
                state = self.relock();
                continue;
            }
            let now = Instant::now();
            if deadline.is_some_and(|deadline| deadline <= now) {
                return (state, None);
            }
            let until = deadline.into_iter().chain(state.connection.retry_at()).min();
            if state.has_leader || !state.connection.is_attached() {
                state = self.wait_as_follower(state, until.map(|until| until - now));
            } else {
                let spin_until =
                    *spin_until.get_or_insert_with(|| now.checked_add(self.options.spin));
                let spin_until = spin_until.into_iter().chain(until).min();
                state = self.wait_as_leader(state, now, spin_until, until);
            }
        }
    }

    fn wait_as_follower<'a>(
        &self,
        mut state: Guard<'a, R>,
        timeout: Option<Duration>,
    ) -> Guard<'a, R> {
        state.followers += 1;
        let woken = self.changed.wait_timeout(state, timeout.unwrap_or(Duration::MAX));
        let (mut state, _) = woken.unwrap_or_else(PoisonError::into_inner);
        state.followers -= 1;
        state
    }

    /// Spins for input until `spin_until`, then sleeps for it until `until`.
    fn wait_as_leader<'a>(
        &'a self,
        mut state: Guard<'a, R>,
        now: Instant,
        spin_until: Option<Instant>,
        until: Option<Instant>,
    ) -> Guard<'a, R> {
        let (generation, wants_records) =
            (state.connection.generation(), state.role.wants_records());
        let Some(attachment) = state.connection.attachment_mut().filter(|it| !it.is_lost()) else {
            return state;
        };
        let doorbells = attachment.doorbells().clone();
        let watchers = attachment.take_watchers(wants_records);
        state.has_leader = true;
        let mut spinner = state.spinner;
        drop(state);

        let spin_limit = now + MAX_SPIN;
        let sleeps_after_spin = spin_until.is_some_and(|end| end <= spin_limit);
        let spin_end = spin_until.map_or(spin_limit, |end| end.min(spin_limit));
        let may_hint_idle = until.is_none_or(|until| until - now > MIN_TIME_FOR_IDLE_HINT);
        let mut slept = false;
        if !spinner.spin(&watchers, doorbells.daemon_cpus(), spin_end, may_hint_idle)
            && sleeps_after_spin
        {
            watchers.iter().for_each(RingWatcher::request_wake);
            if !watchers.iter().any(RingWatcher::has_input) {
                sleep::sleep(doorbells.descriptors(), until);
                slept = true;
            }
        }

        let mut state = self.relock();
        (state.has_leader, state.spinner) = (false, spinner);
        self.wake_followers(&state);
        if let Some(attachment) = state.connection.attachment_of(generation) {
            attachment.return_watchers(watchers);
            if slept {
                attachment.clear_doorbells();
                // The wake-up that was just cleared may have been meant for the event loop too.
                self.wake_event_loop(Duration::ZERO);
            }
        }
        state
    }
}
