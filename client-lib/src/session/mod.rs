//! What clients and listeners have in common: an attachment that many threads share and wait on.
//!
//! There is no thread of the library's own. Whichever thread is in a call does the work of all:
//! one *leader* spins and sleeps on the channels, and the others wait for it.

mod asking;
mod fork;
mod sleep;
mod socket_path;
mod spin;
mod tie;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use amo_ring::RingWatcher;
use amo_ring::attach::Request;

use crate::host::EmbeddedHost;
use crate::sabotage::{Flaw, flawed};
use crate::{Error, Options};
pub(crate) use asking::{ask, nonsense, silent_daemon};
pub(crate) use fork::Forked;
pub use fork::{CloseOnFork, OwnerProcess};
use sleep::Poller;
use spin::Spinner;
pub(crate) use tie::{Attachment, Bells, Tie};

/// What a session is for.
pub(crate) trait Role {
    /// Takes in what the daemon has written, and writes what was waiting for room. Returns whether
    /// any thread's wait may be over.
    fn pump(&mut self, tie: &mut Tie) -> bool;

    /// The daemon is gone. Its memory can be read once more.
    fn detach(&mut self, attachment: Attachment);

    /// Whether a record that has not been read would end some thread's wait.
    fn wants_records(&self) -> bool;

    /// How soon an event loop must call again even if the daemon says nothing.
    fn tick(&self) -> Option<Duration>;
}

pub(crate) struct State<R> {
    pub(crate) role: R,
    pub(crate) tie: Tie,
    /// A [`Driver`](crate::driven::Driver) finishes what would make a settlement or a drop block.
    pub(crate) is_driven: bool,
    has_leader: bool,
    followers: usize,
    spinner: Spinner,
}

pub(crate) struct Session<R> {
    state: Mutex<State<R>>,
    changed: Condvar,
    poller: OnceLock<Poller>,
    owner: OwnerProcess,
    pub(crate) options: Options,
}

pub(crate) type Guard<'a, R> = MutexGuard<'a, State<R>>;

impl<R: Role> Session<R> {
    pub(crate) fn new(
        options: &Options,
        request: Request,
        role: impl FnOnce(&Tie) -> R,
    ) -> Result<Self, Error> {
        let (answer, mut options) = (ask(options, &request)?, options.clone());
        if options.host.is_none() {
            options = options.socket(&answer.path);
        }
        let tie = Tie::new(answer, request)?;
        let spinner = Spinner::default();
        let state = State {
            role: role(&tie),
            tie,
            is_driven: false,
            has_leader: false,
            followers: 0,
            spinner,
        };
        let (changed, poller) = (Condvar::new(), OnceLock::new());
        let (state, owner) = (Mutex::new(state), OwnerProcess::current());
        Ok(Self { state, changed, poller, owner, options })
    }

    /// The only way to the state. A fork has no rings, and no thread that might unlock it.
    #[inline]
    pub(crate) fn lock(&self) -> Result<Guard<'_, R>, Forked> {
        self.owner.check().map(|()| self.relock())
    }

    #[inline]
    pub(crate) fn is_forked(&self) -> bool {
        self.owner.is_forked()
    }

    /// A caller's closure may panic under the lock, but only before anything has been changed.
    #[inline]
    fn relock(&self) -> Guard<'_, R> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does what is due, without blocking.
    #[inline]
    pub(crate) fn pump(&self, state: &mut State<R>) {
        let is_broken = match &mut state.tie.attachment {
            Some(attachment) => {
                attachment.check_now_and_then();
                attachment.lost
            }
            None => true,
        };
        // Waking the others for anything less than a change would have them wake this thread in turn.
        let changed = is_broken && self.mend(state);
        if state.role.pump(&mut state.tie) | changed {
            self.announce(state);
        }
    }

    /// Returns whether an attachment has been lost, made or refused.
    #[cold]
    fn mend(&self, state: &mut State<R>) -> bool {
        let lost = state.tie.take_lost(self.poller.get());
        let has_detached = lost.map(|attachment| state.role.detach(attachment)).is_some();
        state.tie.mend(self.poller.get(), &self.options) || has_detached
    }

    /// Lets the waiting threads look at the state again.
    #[inline]
    pub(crate) fn announce(&self, state: &State<R>) {
        if state.followers > 0 {
            self.changed.notify_all();
        }
    }

    /// Notices now, not in a few milliseconds, whether the daemon has gone.
    pub(crate) fn check(&self, state: &mut State<R>) {
        state.tie.attachment.iter_mut().for_each(Attachment::check);
        self.pump(state);
    }

    /// Waits until `attempt` gives something, or until the deadline.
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
            state.tie.attachment.iter_mut().for_each(Attachment::flush);
            if let Some(host) = self.local_host().filter(|_| state.tie.attachment.is_some()) {
                // Only this thread can bring news, so it never waits for another. A deadline that
                // has passed still gets one turn.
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
            let until = deadline.into_iter().chain(state.tie.retry_at()).min();
            if state.has_leader || state.tie.attachment.is_none() {
                state = self.follow(state, until.map(|until| until - now));
            } else {
                let spin_until =
                    *spin_until.get_or_insert_with(|| now.checked_add(self.options.spin));
                state = self.lead(state, now, spin_until.into_iter().chain(until).min(), until);
            }
        }
    }

    /// The embedded node, if this is the thread that runs it.
    #[inline]
    fn local_host(&self) -> Option<&dyn EmbeddedHost> {
        self.options.host.as_deref().filter(|host| host.is_shard_thread())
    }

    fn follow<'a>(&self, mut state: Guard<'a, R>, timeout: Option<Duration>) -> Guard<'a, R> {
        state.followers += 1;
        let woken = self.changed.wait_timeout(state, timeout.unwrap_or(Duration::MAX));
        let (mut state, _) = woken.unwrap_or_else(PoisonError::into_inner);
        state.followers -= 1;
        state
    }

    fn lead<'a>(
        &'a self,
        mut state: Guard<'a, R>,
        now: Instant,
        spin_until: Option<Instant>,
        until: Option<Instant>,
    ) -> Guard<'a, R> {
        let (generation, records) = (state.tie.generation, state.role.wants_records());
        let Some(attachment) = state.tie.attachment.as_mut().filter(|it| !it.lost) else {
            return state;
        };
        let (bells, mut watchers) =
            (attachment.bells.clone(), std::mem::take(&mut attachment.watchers));
        watchers.truncate(attachment.channels.len());
        attachment
            .channels
            .iter()
            .zip(&mut watchers)
            .for_each(|(rings, watch)| rings.reset_watcher(watch, records));
        state.has_leader = true;
        let mut spinner = state.spinner;
        drop(state);

        let has_news = || watchers.iter().any(RingWatcher::has_input);
        // Even a thread told to spin for ever must come back to see whether the daemon lives.
        let pause = now + Duration::from_millis(50);
        let spin_ends = spin_until.is_some_and(|end| end <= pause);
        let mut slept = false;
        let end = spin_until.map_or(pause, |end| end.min(pause));
        let is_patient = until.is_none_or(|until| until - now > Duration::from_millis(1));
        if !spinner.spin(&watchers, &bells.cpus, end, is_patient) && spin_ends {
            watchers.iter().for_each(RingWatcher::request_wake);
            if !has_news() {
                sleep::sleep(bells.doorbells.iter().map(|it| it.as_fd()), until);
                slept = true;
            }
        }

        let mut state = self.relock();
        (state.has_leader, state.spinner) = (false, spinner);
        self.announce(&state);
        if state.tie.generation == generation
            && let Some(attachment) = &mut state.tie.attachment
        {
            attachment.watchers = watchers;
            if slept {
                attachment.answer();
                // The ring may have been meant for the event loop too.
                self.poller.get().inspect(|poller| poller.set_timer(Some(Duration::ZERO)));
            }
        }
        state
    }

    /// The descriptor for an event loop. It starts out readable.
    pub(crate) fn poll_fd(&self) -> io::Result<BorrowedFd<'_>> {
        let state = self.lock().map_err(|Forked| io::Error::other(Error::Forked))?;
        if self.poller.get().is_none() {
            let poller = Poller::new()?;
            state.tie.descriptors().try_for_each(|fd| poller.add(fd))?;
            poller.set_timer(Some(Duration::ZERO));
            return Ok(self.poller.get_or_init(|| poller).as_fd());
        }
        Ok(self.poller.wait().as_fd())
    }

    /// Clears the event loop's descriptor, if there is one, and has the next news set it again.
    /// The caller must then look at the state once more.
    pub(crate) fn rearm(&self, state: &mut State<R>) {
        self.clear_doorbells(state);
        self.arm(state);
    }

    /// The first half of [`rearm`](Self::rearm).
    pub(crate) fn clear_doorbells(&self, state: &mut State<R>) {
        self.local_host().inspect(|host| host.step(Some(Instant::now())));
        if let (Some(_), Some(attachment)) = (self.poller.get(), &mut state.tie.attachment) {
            // A leader that is about to sleep needs the ring, and will pass it on.
            if !state.has_leader {
                attachment.answer();
            }
            // A hang-up behind a ring makes no new edge, so an edge-triggered loop would miss it.
            if !flawed(Flaw::MissHangupBehindRing) {
                attachment.check();
            }
        }
    }

    /// The second half of [`rearm`](Self::rearm).
    pub(crate) fn arm(&self, state: &mut State<R>) {
        if let Some(poller) = self.poller.get() {
            if let Some(attachment) = &mut state.tie.attachment {
                attachment.channels.iter().for_each(amo_ring::RingPair::request_wake);
            }
            let retry = state.tie.retry_at().map(|at| at.saturating_duration_since(Instant::now()));
            poller.set_timer(retry.or(state.role.tick()));
        }
        self.pump(state);
    }

    /// Has an event loop, if there is one, call again: after `delay`, or when its timer says.
    #[inline]
    pub(crate) fn prompt_within(&self, delay: Duration) {
        if self.poller.get().is_some_and(|poller| !poller.has_timer()) {
            self.prompt(delay);
        }
    }

    /// Has an event loop, if there is one, call again soon.
    pub(crate) fn prompt(&self, delay: Duration) {
        if let Some(poller) = self.poller.get() {
            poller.set_timer(Some(delay));
        }
    }
}
