//! A shard: one thread's loop over its sockets, its clients and its share of the protocol.
//!
//! A shard takes no lock and makes no allocation for a message. Each pass of its loop is a *turn*
//! (`Shard::turn`). A call takes this way through the turns of two shards:
//!
//! 1. In the caller's shard, `Clients::serve` reads the request from the ring, and `SendingSession`
//!    submits it to the endpoint. `Shard::transmit` queues its datagram.
//! 2. In the listener's shard, `Shard::receive` gives the datagram to the endpoint. During
//!    `Shard::poll_endpoint`, `Apps::deliver` writes the request to the listener's ring.
//! 3. In a later turn there, `Clients::serve` reads the reply, and `ListeningSession` settles the
//!    call with it. `Shard::transmit` queues its datagram.
//! 4. Back in the caller's shard, `Shard::receive` gives the datagram to the endpoint. During
//!    `Shard::poll_endpoint`, `Apps::outcome` writes the reply to the caller's ring.
//!
//! A queued datagram leaves in `Network::exchange`, at the start of the next turn. A client sees
//! what was written to its ring at `Clients::flush`, near the end of the same turn.

// Accounting and routing, for one sender or listener.
mod batches;
mod declared;
mod failover;
mod quota;
mod routes;
mod senders;
mod unsettled;

// Reading and writing clients' rings.
mod attachment;
mod clients;
mod context;
mod listening;
mod sending;

// The rest of the loop.
mod forwarding;
mod report;
mod shrink;
mod stepping;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use amo_proto::wire::STEERING_OFFSET;
use amo_proto::{Endpoint, ShutdownStage, Span, TableSizes, Time};
use anyhow::Result;

use crate::backend::{Network, Sockets};
use crate::clock;
use crate::counters::Counters;
use crate::doorbells::{DoorbellSet, EventBuffer};
use crate::mailbox::{Command, ForwardedBatch, Mailbox, ShutdownProgress, ShutdownStep};
use crate::node::Node;
use clients::Clients;
use forwarding::Forwarder;
use routes::LOCAL_ADDRESS;
use shrink::ShrinkTimer;

/// The keys, in the shard's doorbell set, of its mailbox and of any socket.
const MAILBOX_KEY: usize = usize::MAX;
const SOCKET_KEY: usize = usize::MAX - 1;
/// How often a reply that waits for room is tried again, if nothing else happens.
const STALL_RETRY_PERIOD: Duration = Duration::from_millis(10);
/// How many batches for this daemon itself one turn builds.
const MAX_LOCAL_BATCHES: usize = 8;
/// How often an idle shard yields its processor when its clients are idle too.
const IDLE_YIELD_PERIOD: Span = Span::micros(30);

/// Owns one share of a node's work: an endpoint, its sockets and its clients. A pinned thread runs
/// it in a loop, or an embedded node's thread runs it a [`step`](Self::step) at a time.
pub struct Shard {
    node: Arc<Node>,
    index: usize,
    endpoint: Endpoint,
    network: Network,
    clients: Clients,
    counters: Counters,
    shrink_timer: ShrinkTimer<5>,
    /// Batches from the mailbox. It is empty between turns, and kept for its capacity.
    forwarded: Vec<ForwardedBatch>,
    forwarder: Forwarder,
    /// When the shard last had anything to do.
    last_active: Time,
    last_yield: Time,
    /// Whether the last turn left out its system call. No two turns in a row do.
    skipped_exchange: bool,
    /// What the last turn of a [`step`](Self::step) returned.
    has_more: bool,
    /// When a peer's clock skew may next be logged.
    next_skew_warning: Time,
    is_stopping: bool,
}

impl Shard {
    /// A shard must be made on the thread that will run it.
    pub(crate) fn new(node: Arc<Node>, index: usize, sockets: Sockets) -> Result<Self> {
        let doorbells = DoorbellSet::new()?;
        doorbells.add(&node.mailboxes[index], MAILBOX_KEY)?;
        sockets.unpolled().try_for_each(|socket| doorbells.add(socket, SOCKET_KEY))?;
        let network = Network::new(node.config.backend, sockets, doorbells.as_fd())?;
        let (mut endpoint, now) =
            (Endpoint::new(node.config.params.clone(), node.boot(index)), clock::now());
        Ok(Self {
            clients: Clients::new(&node, index, doorbells, &mut endpoint, now),
            node,
            index,
            endpoint,
            network,
            counters: Counters::default(),
            shrink_timer: ShrinkTimer::new(),
            forwarded: Vec::new(),
            forwarder: Forwarder::default(),
            last_active: now,
            last_yield: now,
            skipped_exchange: false,
            has_more: true,
            next_skew_warning: now,
            is_stopping: false,
        })
    }

    pub(crate) fn backend(&self) -> &'static str {
        self.network.name()
    }

    /// Takes turns until [`Command::Stop`]. An idle shard spins for a while, and then sleeps.
    pub(crate) fn run(&mut self) -> io::Result<()> {
        while !self.is_stopping {
            if self.turn()? {
                continue;
            }
            if !self.should_sleep() {
                self.yield_to_clients();
            } else if !self.is_stopping {
                self.sleep(None)?;
            }
        }
        Ok(())
    }

    /// A client on the same processor can do nothing until the shard yields. But a client that only
    /// waits for the shard would yield straight back, and a datagram would wait for both switches.
    fn yield_to_clients(&mut self) {
        if self.clients.now() - self.last_active.max(self.last_yield) >= IDLE_YIELD_PERIOD
            || !self.clients.are_idle()
        {
            self.last_yield = self.clients.now();
            self.counters.system_calls += 1;
            std::thread::yield_now();
        }
    }

    /// Whether the shard has been idle for long enough to sleep.
    fn should_sleep(&self) -> bool {
        self.clients.now() - self.last_active >= self.node.config.spin
    }

    fn mailbox(&self) -> &Mailbox {
        &self.node.mailboxes[self.index]
    }

    /// Does a bounded amount of each kind of work. Returns whether there is more to do at once.
    fn turn(&mut self) -> io::Result<bool> {
        // If a client has a message waiting and nothing is queued, read the ring first, so that the
        // message leaves with the next system call and not the one after.
        self.skipped_exchange =
            !self.skipped_exchange && !self.network.has_sends() && self.clients.has_input();
        let has_more = !self.skipped_exchange && self.network.exchange(&mut self.counters)?;
        let has_mail = !self.mailbox().is_empty();
        if has_mail {
            self.node.mailboxes[self.index].take_batches(&mut self.forwarded);
        }
        // The quiet-time rule needs a time that is no earlier than any datagram's arrival.
        let now = clock::now();
        self.clients.start_turn(now);

        let has_rung = self.network.take_rung();
        if has_rung {
            self.handle_doorbells();
        }
        // Commands come before datagrams, so a listener that has been told that it is attached gets
        // every message that arrives after that.
        while let Some(command) = has_mail.then(|| self.mailbox().next_command()).flatten() {
            self.run_command(now, command);
        }
        let received = self.receive(now);
        let served = self.clients.serve(&mut self.endpoint, &mut self.counters);
        if received || served || has_mail || has_rung {
            self.last_active = now;
        }

        // All input has been read. What follows is output: to the rings, and then to the network.
        self.poll_endpoint(now);
        self.shrink_if_due(now);
        let has_input = self.clients.flush(self.node.config.spin);
        let sent_locally = self.transmit(now);
        let is_due = self.endpoint.next_deadline().is_some_and(|deadline| deadline <= now);
        Ok(has_more || has_input || sent_locally || is_due || self.network.has_sends())
    }

    fn handle_doorbells(&mut self) {
        let mut buffer = EventBuffer::default();
        for event in self.clients.doorbells().wait(&mut buffer, Some(Duration::ZERO)) {
            match event.key {
                MAILBOX_KEY => self.node.mailboxes[self.index].clear_wake(),
                SOCKET_KEY => {}
                _ => self.clients.on_doorbell(&mut self.endpoint, event),
            }
        }
    }

    fn run_command(&mut self, now: Time, command: Command) {
        match command {
            Command::Attach(channel) => self.clients.attach(&mut self.endpoint, *channel),
            Command::Resolved(name, addresses) => {
                self.clients.routes_mut().on_resolved(now, &mut self.endpoint, &name, addresses)
            }
            Command::WrongStore(name) => self.clients.routes_mut().on_wrong_store(name),
            Command::High(high) => self.endpoint.set_high(high),
            Command::Keys(keys) => self.endpoint.set_keys(now, keys),
            Command::Policy(policy) => {
                self.endpoint.set_limits(&policy.limits);
                self.clients.set_policy(&mut self.endpoint, policy);
            }
            Command::Report(reply) => drop(reply.try_send(self.report())),
            Command::Heartbeat(token) => drop(token),
            Command::Shutdown(step) => self.step_shutdown(now, step),
            Command::StopListeners => self.clients.stop_listeners(),
            Command::Stop => self.is_stopping = true,
        }
    }

    #[cold]
    fn step_shutdown(&mut self, now: Time, step: ShutdownStep) {
        let ShutdownStep { stage, is_local_id, exempt_pids, reply } = step;
        self.clients.pause_senders(&exempt_pids);
        let is_complete = self.endpoint.poll_shutdown(now, stage, &is_local_id)
            && (stage < ShutdownStage::Closing || !self.network.has_sends());
        let unsettled_pids = self.clients.unsettled_pids(&self.endpoint);
        let _ = reply.try_send(ShutdownProgress { is_complete, unsettled_pids });
    }

    /// Gives the endpoint the datagrams from the mailbox and the network. Returns whether any came.
    fn receive(&mut self, now: Time) -> bool {
        let mut any = !self.forwarded.is_empty();
        for mut batch in self.forwarded.drain(..) {
            for datagram in batch.bytes.chunks_mut(batch.stride) {
                self.endpoint.handle_datagram(now, batch.arrival, datagram);
            }
            self.node.mailboxes[self.index].recycle(batch);
        }
        for (arrival, batch, stride) in self.network.take_received() {
            any = true;
            // An empty datagram has no chunks, and the endpoint must still see it.
            let empty = batch.is_empty().then_some(&mut [][..]);
            // Receive offload and a card's queues sort by address, so some may be for other shards.
            for datagram in empty.into_iter().chain(batch.chunks_mut(stride)) {
                match destination_shard(&self.node, datagram).filter(|&shard| shard != self.index) {
                    None => self.endpoint.handle_datagram(now, arrival, datagram),
                    Some(shard) => {
                        let mailboxes = &self.node.mailboxes;
                        self.forwarder.add(mailboxes, shard, arrival, datagram, &mut self.counters);
                    }
                }
            }
        }
        self.forwarder.flush(&self.node.mailboxes, &mut self.counters);
        any
    }

    /// Runs the endpoint's timers, and has it write its deliveries and outcomes to the clients'
    /// rings.
    fn poll_endpoint(&mut self, now: Time) {
        self.clients.routes_mut().poll(now, &mut self.endpoint);
        self.endpoint.set_wall_clock(clock::wall());
        self.endpoint.poll(now, &mut self.clients);
        self.clients.acknowledge_pings(&mut self.endpoint);
        if let Some((peer, stamp)) =
            self.endpoint.take_clock_skew().filter(|_| now >= self.next_skew_warning)
        {
            self.next_skew_warning = now + Span::secs(1);
            let ahead = Span(stamp.0.saturating_sub(clock::wall().0));
            tracing::warn!(%peer, %ahead, "ignored a peer whose clock is ahead by more than clock_skew allows");
        }
    }

    fn shrink_if_due(&mut self, now: Time) {
        let TableSizes { senders, incoming, cache_entries, links, .. } =
            self.endpoint.table_sizes();
        let sizes = [senders, incoming, cache_entries, links, self.clients.len()];
        if self.shrink_timer.is_due(now, sizes) {
            self.endpoint.shrink();
            self.clients.shrink();
            crate::memory::release_free_memory();
            if self.endpoint.is_closing_connections() {
                self.shrink_timer.repeat(now);
            }
        }
    }

    /// Queues the endpoint's datagrams for the next exchange. One for this daemon itself goes to a
    /// shard's mailbox instead. Returns whether any did.
    fn transmit(&mut self, now: Time) -> bool {
        let mut local = 0;
        while local < MAX_LOCAL_BATCHES
            && let Some(buffer) = self.network.send_buffer()
            && let Some(transmit) = self.endpoint.poll_transmit(now, buffer)
        {
            if transmit.path.remote == LOCAL_ADDRESS {
                let shard = destination_shard(&self.node, buffer).unwrap_or(self.index);
                let (mailbox, batch) = (&self.node.mailboxes[shard], &buffer[..transmit.len]);
                mailbox.forward(transmit.path.into(), batch, transmit.stride, &mut self.counters);
                local += 1;
            } else if transmit.from_new_port {
                let path = self.network.path_from_new_port(now, transmit.path);
                self.network.send(path, transmit.len, transmit.stride);
            } else {
                self.network.send(transmit.path, transmit.len, transmit.stride);
            }
        }
        local > 0
    }

    /// Parks every client, and sleeps until there is input, a timer is due, or `max_wait` has
    /// passed.
    fn sleep(&mut self, max_wait: Option<Duration>) -> io::Result<()> {
        if !self.clients.flush(Span::ZERO) && self.mailbox().begin_sleep() {
            let deadline = self
                .endpoint
                .next_deadline()
                .into_iter()
                .chain(self.clients.routes_mut().deadline())
                .chain(self.shrink_timer.deadline())
                .min();
            let timeout = deadline.map(|deadline| Duration::from(deadline - clock::now()));
            // Only a stalled listener is still polled.
            let stalled = self.clients.any_polled().then_some(STALL_RETRY_PERIOD);
            self.network.sleep(
                timeout.into_iter().chain(stalled).chain(max_wait).min(),
                &mut self.counters,
            )?;
        }
        self.mailbox().end_sleep();
        Ok(())
    }
}

/// The shard that a datagram is for (rule 2).
#[inline]
fn destination_shard(node: &Node, datagram: &[u8]) -> Option<usize> {
    let shards = node.mailboxes.len();
    datagram
        .get(STEERING_OFFSET)
        .filter(|_| shards > 1)
        .map(|&steering| usize::from(steering) % shards)
}
