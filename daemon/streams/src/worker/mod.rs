//! The loop of the `streams` thread. A turn takes every input, commits once, and only then speaks.

mod bursts;
mod health;
mod orders;

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_proto::durable::{Fault, Streams};
use amo_proto::{Span, Time};
use amo_ring::Corrupt;
use rustix::event::{Timespec, epoll};

use super::carriage::Carriage;
use super::channel::{Channel, Channels, Outputs, Role};
use super::disk::Files;
use super::report::Counters;
use super::writing::Serving;
use super::{Post, presence};
use amo_engine::clock;
use amo_engine::memory;
use amo_engine::node::Node;
use amo_engine::policy::Policy;
use bursts::{BurstDetector, Load};
use health::Ailment;

pub(super) type Engine = Streams<Files>;

/// The keys of the bells that are not a channel's.
const POST: u64 = u64::MAX;
const CARRIAGE: u64 = u64::MAX - 1;
/// How often a listener that streams wait for is looked for.
const WATCH: Span = Span::millis(20);
/// The least of a listener's work that is handed over at a time, and that in commits.
const LOOKAHEAD: Span = Span::millis(2);
const LOOKAHEAD_COMMITS: u64 = 4;
/// For how many times `spin` it stays awake after a commit. What follows one waits for the other
/// end's syncs, and waking an idle processor costs about as much as a sync.
const COMMIT_SPINS: u64 = 5;
/// How long after the last commit the table may be compacted.
const QUIET: Span = Span::secs(1);

pub(super) fn bells(post: &Post, carriage: &Carriage) -> io::Result<OwnedFd> {
    let bells = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    watch(&bells, post, POST)?;
    carriage.descriptors()?.into_iter().try_for_each(|it| watch(&bells, it, CARRIAGE))?;
    Ok(bells)
}

fn watch(bells: &OwnedFd, bell: impl AsFd, key: u64) -> io::Result<()> {
    let flags = epoll::EventFlags::IN | epoll::EventFlags::RDHUP;
    Ok(epoll::add(bells, bell, epoll::EventData::new_u64(key), flags)?)
}

pub(super) struct Worker<'a> {
    node: &'a Node,
    post: &'a Post,
    policy: Arc<Policy>,
    /// `None` if the store is not open.
    engine: Option<Engine>,
    ailment: Option<Ailment>,
    /// `None` once the node is stopping.
    carriage: Option<Carriage>,
    channels: Channels,
    bells: OwnedFd,
    counters: Counters,
    now: Time,
    /// When to look for absent listeners, and when to see whether the table should be compacted.
    watch_at: Option<Time>,
    quiet_at: Option<Time>,
    leave_by: Option<Instant>,
    bursts: BurstDetector,
}

impl<'a> Worker<'a> {
    pub(super) fn new(node: &'a Node, post: &'a Post, carriage: Carriage, bells: OwnedFd) -> Self {
        let mut this = Self {
            node,
            post,
            policy: node.policy(),
            engine: None,
            ailment: None,
            carriage: Some(carriage),
            channels: Channels::default(),
            bells,
            counters: Counters::default(),
            now: clock::now(),
            watch_at: None,
            quiet_at: None,
            leave_by: None,
            bursts: BurstDetector::default(),
        };
        this.open();
        this
    }

    pub(super) fn run(mut self) {
        let (mut active, mut is_armed, mut sleep) = (self.now, false, Some(Duration::ZERO));
        while !self.has_left() {
            let has_worked = self.turn(sleep);
            self.release_memory_after_burst();
            let was_armed = std::mem::take(&mut is_armed) && sleep == Some(Duration::ZERO);
            sleep = Some(Duration::ZERO);
            if has_worked {
                active = self.now;
                self.bursts.on_work(self.now);
            } else if self.is_expectant(active) {
                std::thread::yield_now();
            } else if was_armed {
                sleep = self.time_to_sleep();
            } else {
                self.carriage.iter_mut().for_each(Carriage::arm);
                is_armed = true;
            }
        }
        self.close();
        self.post.bequest.lock().extend(self.channels.table.into_values().map(|it| it.doorbell));
    }

    /// What a burst took has been freed by now, here and in the shards, but the allocator keeps it.
    fn release_memory_after_burst(&mut self) {
        let Self { engine, carriage, bursts, .. } = self;
        let measure = || Load {
            moved: engine.as_ref().map_or(0, |engine| engine.cx.store.written_bytes())
                + carriage.as_ref().map_or(0, Carriage::carried_bytes),
            buffered: engine.as_ref().map_or(0, Engine::buffered_bytes),
        };
        if bursts.has_ended(self.now, measure) {
            engine.iter_mut().for_each(|engine| engine.cx.store.shrink());
            memory::release_free_memory();
        }
    }

    /// Whether it spins on, having last had work at `active`.
    fn is_expectant(&self, active: Time) -> bool {
        let spin = self.node.config.spin;
        let follows_commit = |quiet: Time| self.now + QUIET < quiet + spin * COMMIT_SPINS;
        self.now - active < spin
            || self.quiet_at.is_some_and(follows_commit)
            || !self.channels.hot.is_empty()
    }

    fn time_to_sleep(&self) -> Option<Duration> {
        let deadline = match &self.ailment {
            Some(ailment) => ailment.retry_at,
            None => [self.engine.as_ref().and_then(Engine::deadline), self.watch_at, self.quiet_at]
                .into_iter()
                .flatten()
                .min(),
        };
        let deadline = deadline.into_iter().chain(self.bursts.deadline()).min();
        let leave = self.leave_by.map(|at| at.saturating_duration_since(Instant::now()));
        deadline.map(|deadline| (deadline - clock::now()).into()).into_iter().chain(leave).min()
    }

    /// Returns whether it had anything to do.
    fn turn(&mut self, sleep: Option<Duration>) -> bool {
        let mut any = self.listen(sleep);
        // A client's last attachment has closed by the time of its next, and must be served first.
        if self.obey() {
            any |= self.listen(Some(Duration::ZERO));
        }
        self.heal();
        if self.ailment.is_none() {
            match self.work() {
                Ok(has_worked) => any |= has_worked,
                Err(fault) => self.give_up(&fault),
            }
        }
        any |= self.ail();
        self.channels.cool(self.now, self.ailment.is_none().then_some(self.node.config.spin));
        any
    }

    /// Waits for the bells, and answers them. Returns whether a channel's had rung.
    fn listen(&mut self, mut sleep: Option<Duration>) -> bool {
        let (mut any, mut events) = (false, [MaybeUninit::<epoll::Event>::uninit(); 64]);
        loop {
            let timeout = sleep.replace(Duration::ZERO).and_then(|it| Timespec::try_from(it).ok());
            let rung =
                epoll::wait(&self.bells, &mut events, timeout.as_ref()).map_or(&[][..], |it| it.0);
            self.now = clock::now();
            let mut has_closed = false;
            for &epoll::Event { flags, data, .. } in rung {
                if data.u64() == POST {
                    let _ = rustix::io::read(self.post, &mut [0; 8]);
                } else if let Some(channel) = self.channels.warm(data.u64(), self.now) {
                    channel.is_closed =
                        flags != epoll::EventFlags::IN || channel.doorbell.clear().is_err();
                    if channel.is_closed {
                        let _ = epoll::delete(&self.bells, &channel.doorbell);
                    }
                    (any, has_closed) = (true, has_closed || channel.is_closed);
                }
            }
            if !has_closed {
                return any;
            }
        }
    }

    /// A fault that this returns has left the engine in no state to go on.
    fn work(&mut self) -> Result<bool, Fault> {
        let Some(engine) = &mut self.engine else { return Ok(false) };
        (engine.cx.now, engine.cx.wall) = (self.now, clock::wall());
        let mut any = self.serve_channels();
        self.watch_listeners();
        if let (Some(carriage), Some(Engine { cx, outbox, inbox, .. })) =
            (&mut self.carriage, &mut self.engine)
        {
            carriage.blocked.drain(..).for_each(|stream| outbox.wake(stream));
            any |= carriage.results(|stream, result| outbox.answered(cx, stream, result))?;
            any |= carriage.requests(|call, request| inbox.request(cx, call, request))?;
        }
        any |= self.commit();
        if self.ailment.is_none() {
            self.speak()?;
            self.compact();
        }
        Ok(any)
    }

    fn serve_channels(&mut self) -> bool {
        let Self { engine: Some(engine), channels: Channels { table, hot, writers }, .. } = self
        else {
            return false;
        };
        let mut serving =
            Serving { engine, policy: &self.policy, writers, counters: &mut self.counters };
        let mut any = false;
        hot.retain(|&key| {
            let Some(channel) = table.get_mut(&key) else { return false };
            let served = match &mut channel.role {
                Role::Writing(writing) => {
                    writing.serve(&mut channel.rings, &channel.grant, &mut serving)
                }
                Role::Listening(listening) => {
                    listening.serve(&mut channel.rings, &channel.grant, serving.engine)
                }
            };
            if served != Ok(false) {
                (any, channel.active, channel.has_read) = (true, self.now, true);
            }
            if served.is_ok() && !channel.is_closed {
                return true;
            }
            table.remove(&key).into_iter().for_each(|it| part(it, served.err(), &mut serving));
            self.watch_at = Some(self.now);
            false
        });
        any
    }

    fn watch_listeners(&mut self) {
        if let Some(Engine { cx, inbox, .. }) = &mut self.engine
            && self.watch_at.take_if(|at| *at <= self.now).is_some()
        {
            for holder in inbox.absentees() {
                match presence::is_alive(&self.post.directory, holder) {
                    true => self.watch_at = Some(self.now + WATCH),
                    false => inbox.gone(cx, holder),
                }
            }
        }
    }

    /// Returns whether it wrote anything.
    fn commit(&mut self) -> bool {
        let Some(engine) = &mut self.engine else { return false };
        let (start, committed) = (clock::now(), engine.commit());
        if committed == Ok(true) {
            self.now = clock::now();
            (engine.cx.now, self.quiet_at) = (self.now, Some(self.now + QUIET));
            // One slow commit says little, and a checkpoint is always slow.
            let needed = ((self.now - start) * LOOKAHEAD_COMMITS).min(engine.inbox.lookahead * 2);
            engine.inbox.lookahead = needed.max(LOOKAHEAD);
            self.counters.stream_commits += 1;
        }
        committed.unwrap_or_else(|fault| {
            self.falter(&fault);
            true
        })
    }

    fn speak(&mut self) -> Result<(), Fault> {
        let Self { engine: Some(engine), channels, carriage, counters, now, .. } = self else {
            return Ok(());
        };
        let redelivered = &mut counters.stream_redeliveries;
        engine.emit(&mut Outputs {
            now: *now,
            channels,
            carriage: carriage.as_mut(),
            redelivered,
        })?;
        for key in &channels.hot {
            let Some(channel) = channels.table.get_mut(key) else { continue };
            let mut is_told = true;
            if let Role::Writing(writing) = &mut channel.role {
                writing.tell(&mut channel.rings, engine)?;
                is_told = !writing.is_owed_refusal();
            }
            // What these records said is on disk, and their answers are published first.
            if is_told && std::mem::take(&mut channel.has_read) {
                channel.rings.release();
            }
            channel.flush();
        }
        Ok(())
    }
}

/// Ends a channel that its client has closed, or has broken.
fn part(
    Channel { role, rings, grant, .. }: Channel,
    problem: Option<Corrupt>,
    serving: &mut Serving<'_>,
) {
    if let Some(problem) = problem {
        tracing::warn!(pid = grant.credentials.pid, %problem, "cut off a client that broke its rings");
    }
    match role {
        Role::Writing(_) => serving.writers.retain(|_, key| *key != grant.id),
        Role::Listening(listening) if problem.is_some() => {
            listening.expel(grant.id, u64::MAX, serving.engine)
        }
        Role::Listening(_) => serving.engine.inbox.detach(grant.id, rings.peer_taken()),
    }
}
