//! Waiting for news without sleeping, on a processor that may be the daemon's too.

use std::time::Instant;

use amo_ring::RingWatcher;

/// A wait with more yields than this has not left the processor to the daemon.
const FEW_YIELDS: u32 = 4;
/// For how many waits the hint is then left out.
const RESPITE: u32 = 64;

/// On a shared processor each side yields to the other, and a switch costs about as much as a
/// datagram. So a thread that only waits says so, and the daemon keeps the processor until it has
/// news. Some schedulers then make the thread use up as much time before a yield has any effect:
/// that shows as many yields, and the hint is dropped for a while.
#[derive(Clone, Copy, Default)]
pub(super) struct Spinner {
    respite: u32,
}

impl Spinner {
    /// Spins until there is news, or until `end`. Returns whether there is. One that `is_patient`
    /// may come back some microseconds after `end`.
    pub(super) fn spin(
        &mut self,
        watchers: &[RingWatcher],
        daemon_cpus: &[u32],
        end: Instant,
        is_patient: bool,
    ) -> bool {
        let has_news = || watchers.iter().any(RingWatcher::has_input);
        self.respite = self.respite.saturating_sub(1);
        let mut yields = 0;
        while !has_news() {
            let cpu = rustix::thread::sched_getcpu() as u32;
            let shared =
                daemon_cpus.iter().position(|&it| it == cpu).and_then(|it| watchers.get(it));
            if shared.is_none() {
                for _ in 0..64 {
                    std::hint::spin_loop();
                    if has_news() {
                        return true;
                    }
                }
            }
            let idle = shared.filter(|_| is_patient && self.respite == 0);
            idle.inspect(|watch| watch.set_idle(true));
            // On the daemon's core nothing can happen until this thread gives way.
            if !has_news() {
                std::thread::yield_now();
            }
            idle.inspect(|watch| watch.set_idle(false));
            yields += 1;
            if idle.is_some() && yields > FEW_YIELDS {
                self.respite = RESPITE;
            }
            if !has_news() && Instant::now() >= end {
                return false;
            }
        }
        true
    }
}
