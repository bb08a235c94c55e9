//! Waiting for input without sleeping, on a processor that may be the daemon's too.

use std::time::Instant;

use amo_ring::RingWatcher;

/// A wait that yields more often than this shows that the idle hint is not helping.
const MAX_YIELDS_WITH_HINT: u32 = 4;
/// For how many waits the hint is then left out.
const WAITS_WITHOUT_HINT: u32 = 64;

/// Spins for the session's leader, and decides whether to give the daemon the idle hint.
///
/// On a shared processor each side yields to the other, and a switch costs about as much as a
/// datagram. So a thread that only waits sets the hint, and the daemon keeps the processor until it
/// has input for that thread. Some schedulers then make the thread use up as much time before a
/// yield has any effect. That shows as many yields, and the hint is left out for a while.
#[derive(Clone, Copy, Default)]
pub(super) struct Spinner {
    waits_without_hint: u32,
}

impl Spinner {
    /// Spins until there is input, or until `end`. Returns whether there is. With `may_hint_idle`
    /// it may return some microseconds after `end`.
    pub(super) fn spin(
        &mut self,
        watchers: &[RingWatcher],
        daemon_cpus: &[u32],
        end: Instant,
        may_hint_idle: bool,
    ) -> bool {
        let has_input = || watchers.iter().any(RingWatcher::has_input);
        self.waits_without_hint = self.waits_without_hint.saturating_sub(1);
        let mut yields = 0;
        while !has_input() {
            let cpu = rustix::thread::sched_getcpu() as u32;
            let same_cpu =
                daemon_cpus.iter().position(|&it| it == cpu).and_then(|it| watchers.get(it));
            if same_cpu.is_none() {
                for _ in 0..64 {
                    std::hint::spin_loop();
                    if has_input() {
                        return true;
                    }
                }
            }
            let idle = same_cpu.filter(|_| may_hint_idle && self.waits_without_hint == 0);
            idle.inspect(|watcher| watcher.set_idle(true));
            // On the daemon's core nothing can happen until this thread gives way.
            if !has_input() {
                std::thread::yield_now();
            }
            idle.inspect(|watcher| watcher.set_idle(false));
            yields += 1;
            if idle.is_some() && yields > MAX_YIELDS_WITH_HINT {
                self.waits_without_hint = WAITS_WITHOUT_HINT;
            }
            if !has_input() && Instant::now() >= end {
                return false;
            }
        }
        true
    }
}
