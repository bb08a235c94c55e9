//! The loop of the `streams` thread. A turn reads every input, commits once, and only then sends
//! its output.

mod bursts;
mod commands;
mod health;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_engine::doorbells::{DoorbellSet, EventBuffer};
use amo_engine::node::Node;
use amo_engine::policy::Policy;
use amo_engine::{clock, memory};
use amo_proto::durable::StoreError;
use amo_proto::{Span, Time};

use crate::channels::Channels;
use crate::mailbox::Mailbox;
use crate::output::TurnOutput;
use crate::report::Counters;
use crate::transport::StreamTransport;
use crate::{Streams, presence};
use bursts::{BurstDetector, Load};
use health::StoreFailure;

/// The epoll keys of the descriptors that are not a channel's doorbell.
const MAILBOX_KEY: usize = usize::MAX;
const TRANSPORT_KEY: usize = usize::MAX - 1;
/// How often the thread checks whether a listener that streams wait for is still alive.
const PRESENCE_POLL_PERIOD: Span = Span::millis(20);
/// The least of a listener's work that is handed over at a time.
const MIN_LOOKAHEAD: Span = Span::millis(2);
/// On a slow disk, the lookahead grows to the time of this many commits.
const LOOKAHEAD_COMMITS: u64 = 4;
/// After a commit the thread stays awake for this many times `spin`. The next input waits for the
/// other end's syncs, and waking an idle processor costs about as much as a sync.
const COMMIT_SPINS: u64 = 5;
/// How long after the last commit the table may be compacted.
const COMPACT_AFTER: Span = Span::secs(1);

pub(super) fn create_doorbells(
    mailbox: &Mailbox,
    transport: &StreamTransport,
) -> io::Result<DoorbellSet> {
    let doorbells = DoorbellSet::new()?;
    doorbells.add(mailbox, MAILBOX_KEY)?;
    transport.descriptors()?.into_iter().try_for_each(|it| doorbells.add(it, TRANSPORT_KEY))?;
    Ok(doorbells)
}

/// Owns all the state of the `streams` thread: the store, the transport and the clients' channels.
/// [`Worker::run`] is the thread's body.
pub(super) struct Worker<'a> {
    node: &'a Node,
    mailbox: &'a Mailbox,
    policy: Arc<Policy>,
    /// `None` if the store is not open.
    streams: Option<Streams>,
    failure: Option<StoreFailure>,
    /// `None` once the node is shutting down.
    transport: Option<StreamTransport>,
    channels: Channels,
    counters: Counters,
    now: Time,
    /// When to check on absent listeners, and when to see whether the table should be compacted.
    check_presence_at: Option<Time>,
    compact_at: Option<Time>,
    shutdown_deadline: Option<Instant>,
    bursts: BurstDetector,
}

impl<'a> Worker<'a> {
    pub(super) fn new(
        node: &'a Node,
        mailbox: &'a Mailbox,
        transport: StreamTransport,
        doorbells: DoorbellSet,
    ) -> Self {
        let mut this = Self {
            node,
            mailbox,
            policy: node.policy(),
            streams: None,
            failure: None,
            transport: Some(transport),
            channels: Channels::new(doorbells),
            counters: Counters::default(),
            now: clock::now(),
            check_presence_at: None,
            compact_at: None,
            shutdown_deadline: None,
            bursts: BurstDetector::default(),
        };
        this.open_store();
        this
    }

    pub(super) fn run(mut self) {
        let (mut last_active, mut is_armed, mut sleep) = (self.now, false, Some(Duration::ZERO));
        while !self.has_shut_down() {
            let has_worked = self.turn(sleep);
            self.release_memory_after_burst();
            let was_armed = std::mem::take(&mut is_armed) && sleep == Some(Duration::ZERO);
            sleep = Some(Duration::ZERO);
            if has_worked {
                last_active = self.now;
                self.bursts.on_work(self.now);
            } else if self.should_spin(last_active) {
                std::thread::yield_now();
            } else if was_armed {
                sleep = self.time_to_sleep();
            } else {
                self.transport.iter_mut().for_each(StreamTransport::arm);
                is_armed = true;
            }
        }
        self.close_store();
        self.mailbox.retain_doorbells(self.channels.into_doorbells());
    }

    /// A burst's memory has been freed by now, here and in the shards, but the allocator keeps it.
    fn release_memory_after_burst(&mut self) {
        let Self { streams, transport, bursts, .. } = self;
        let measure = || Load {
            moved: streams.as_ref().map_or(0, |streams| streams.cx.store.written_bytes())
                + transport.as_ref().map_or(0, StreamTransport::carried_bytes),
            buffered: streams.as_ref().map_or(0, Streams::buffered_bytes),
        };
        if bursts.has_ended(self.now, measure) {
            streams.iter_mut().for_each(|streams| streams.cx.store.shrink());
            memory::release_free_memory();
        }
    }

    /// Whether the thread should keep spinning, having last had work at `last_active`.
    fn should_spin(&self, last_active: Time) -> bool {
        let spin = self.node.config.spin;
        let follows_commit =
            |compact_at: Time| self.now + COMPACT_AFTER < compact_at + spin * COMMIT_SPINS;
        self.now - last_active < spin
            || self.compact_at.is_some_and(follows_commit)
            || self.channels.has_polled()
    }

    fn time_to_sleep(&self) -> Option<Duration> {
        let deadline = match &self.failure {
            Some(failure) => failure.retry_at(),
            None => [
                self.streams.as_ref().and_then(Streams::deadline),
                self.check_presence_at,
                self.compact_at,
            ]
            .into_iter()
            .flatten()
            .min(),
        };
        let deadline = deadline.into_iter().chain(self.bursts.deadline()).min();
        let shutdown =
            self.shutdown_deadline.map(|at| at.saturating_duration_since(Instant::now()));
        deadline.map(|deadline| (deadline - clock::now()).into()).into_iter().chain(shutdown).min()
    }

    /// Takes one turn, after sleeping for at most `sleep`. Returns whether there was anything to
    /// do.
    fn turn(&mut self, sleep: Option<Duration>) -> bool {
        let mut any = self.poll_events(sleep);
        // A client's last attachment has closed by the time of its next, and must be served first.
        if self.run_commands() {
            any |= self.poll_events(Some(Duration::ZERO));
        }
        self.retry_store();
        if self.failure.is_none() {
            match self.work() {
                Ok(has_worked) => any |= has_worked,
                Err(error) => self.abandon_store(&error),
            }
        }
        any |= self.report_failure();
        match self.failure {
            None => self.channels.park_idle(self.now, self.node.config.spin),
            Some(_) => self.channels.park_all(),
        }
        any
    }

    /// Waits for events for at most `sleep`. Returns whether a channel's doorbell had rung.
    fn poll_events(&mut self, mut sleep: Option<Duration>) -> bool {
        let (mut any, mut buffer) = (false, EventBuffer::default());
        loop {
            let events = self.channels.doorbells().wait(&mut buffer, sleep.replace(Duration::ZERO));
            self.now = clock::now();
            let mut has_closed = false;
            for event in events {
                if event.key == MAILBOX_KEY {
                    self.mailbox.clear_wake();
                } else if let Some(has_hung_up) = self.channels.on_doorbell(event, self.now) {
                    (any, has_closed) = (true, has_closed || has_hung_up);
                }
            }
            if !has_closed {
                return any;
            }
        }
    }

    /// Reads, commits and emits. After an error from this, the streams' state cannot be used again.
    fn work(&mut self) -> Result<bool, StoreError> {
        let Some(streams) = &mut self.streams else { return Ok(false) };
        (streams.cx.now, streams.cx.wall) = (self.now, clock::wall());
        let mut any = self.read_channels();
        self.check_absent_listeners();
        if let (Some(transport), Some(Streams { cx, outbox, inbox, .. })) =
            (&mut self.transport, &mut self.streams)
        {
            transport.take_blocked().for_each(|stream| outbox.wake(stream));
            any |= transport.results(|stream, result| outbox.on_response(cx, stream, result))?;
            any |= transport
                .requests(|call, source, request| inbox.on_request(cx, call, source, request))?;
        }
        any |= self.commit();
        if self.failure.is_none() {
            self.emit()?;
            self.compact();
        }
        Ok(any)
    }

    /// Returns whether there was anything to do.
    fn read_channels(&mut self) -> bool {
        let Some(streams) = &mut self.streams else { return false };
        let summary =
            self.channels.read_polled(self.now, streams, &self.policy, &mut self.counters);
        if summary.has_closed {
            self.check_presence_at = Some(self.now);
        }
        summary.has_worked
    }

    fn check_absent_listeners(&mut self) {
        if let Some(Streams { cx, inbox, .. }) = &mut self.streams
            && self.check_presence_at.take_if(|at| *at <= self.now).is_some()
        {
            for holder in inbox.absent_holders() {
                match presence::is_alive(self.mailbox.state_dir(), holder) {
                    true => self.check_presence_at = Some(self.now + PRESENCE_POLL_PERIOD),
                    false => inbox.on_listener_gone(cx, holder),
                }
            }
        }
    }

    /// Returns whether anything was written.
    fn commit(&mut self) -> bool {
        let Some(streams) = &mut self.streams else { return false };
        let (start, committed) = (clock::now(), streams.commit());
        if committed == Ok(true) {
            self.now = clock::now();
            (streams.cx.now, self.compact_at) = (self.now, Some(self.now + COMPACT_AFTER));
            // One slow commit says little, and a checkpoint is always slow.
            let needed =
                ((self.now - start) * LOOKAHEAD_COMMITS).min(streams.inbox.lookahead() * 2);
            streams.inbox.set_lookahead(needed.max(MIN_LOOKAHEAD));
            self.counters.stream_commits += 1;
        }
        committed.unwrap_or_else(|error| {
            self.on_store_error(&error);
            true
        })
    }

    fn emit(&mut self) -> Result<(), StoreError> {
        let Self { streams: Some(streams), channels, transport, counters, now, .. } = self else {
            return Ok(());
        };
        let redeliveries = &mut counters.stream_redeliveries;
        streams.emit(&mut TurnOutput {
            now: *now,
            channels,
            transport: transport.as_mut(),
            redeliveries,
        })?;
        channels.after_commit(streams)
    }
}
