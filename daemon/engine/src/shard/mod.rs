//! A shard: one thread's loop over its sockets, its clients and its share of the protocol.
//!
//! It takes no lock and makes no allocation for a message.

mod apps;
mod attachment;
mod batches;
mod clients;
mod failover;
mod holding;
mod latency;
mod leaving;
mod listening;
mod report;
mod routes;
mod senders;
mod sending;
mod stepping;
mod strays;
mod tab;
mod tidy;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use amo_proto::wire::STEERING_OFFSET;
use amo_proto::{Arrival, Endpoint, Span, TableSizes, Time};
use anyhow::Result;

use crate::backend::{Network, Sockets};
use crate::clock;
use crate::counters::Counters;
use crate::doorbells::{DoorbellSet, EventBuffer};
use crate::mailbox::{Command, Mailbox, Parcel};
use crate::node::Node;
use attachment::Attachment;
use clients::Clients;
use routes::SELF;
use strays::Strays;
use tidy::Tidy;

/// The keys, in the shard's doorbell set, of its mailbox and of any socket.
const MAILBOX_KEY: usize = usize::MAX;
const SOCKET_KEY: usize = usize::MAX - 1;
/// How often a reply that waits for room is tried again, if nothing else happens.
const STALL_RETRY: Duration = Duration::from_millis(10);
/// How many batches for this daemon itself one turn builds.
const LOCAL_BATCHES: usize = 8;
/// How long an idle shard keeps a processor that it shares with idle clients.
const KEEP: Span = Span::micros(30);

/// One share of a node's work: an endpoint, its sockets and its clients. One thread runs it.
pub struct Shard {
    node: Arc<Node>,
    index: usize,
    endpoint: Endpoint,
    network: Network,
    clients: Clients,
    counters: Counters,
    tidy: Tidy<5>,
    /// Scratch space, kept between turns.
    parcels: Vec<Parcel>,
    strays: Strays,
    /// When it last had anything to do.
    active: Time,
    yielded: Time,
    skipped_exchange: bool,
    /// What the last turn of a step returned.
    has_more: bool,
    /// When a clock that is off may next be logged.
    next_warning: Time,
    is_stopping: bool,
}

impl Shard {
    /// It must be made on the thread that will run it.
    pub(crate) fn new(node: Arc<Node>, index: usize, sockets: Sockets) -> Result<Self> {
        let bells = DoorbellSet::new()?;
        bells.add(&node.mailboxes[index], MAILBOX_KEY)?;
        sockets.unpolled().try_for_each(|socket| bells.add(socket, SOCKET_KEY))?;
        let network = Network::new(node.config.backend, sockets, bells.as_fd())?;
        let (mut endpoint, now) =
            (Endpoint::new(node.config.params.clone(), node.boot(index)), clock::now());
        Ok(Self {
            clients: Clients::new(&node, index, bells, &mut endpoint, now),
            node,
            index,
            endpoint,
            network,
            counters: Counters::default(),
            tidy: Tidy::new(),
            parcels: Vec::new(),
            strays: Strays::default(),
            active: now,
            yielded: now,
            skipped_exchange: false,
            has_more: true,
            next_warning: now,
            is_stopping: false,
        })
    }

    pub(crate) fn backend(&self) -> &'static str {
        self.network.name()
    }

    pub(crate) fn run(&mut self) -> io::Result<()> {
        while !self.is_stopping {
            if self.turn()? {
                continue;
            }
            if !self.has_spun() {
                self.give_way();
            } else if !self.is_stopping {
                self.sleep(None)?;
            }
        }
        Ok(())
    }

    /// A client on this core can do nothing until the shard yields. One that only waits for the
    /// shard would yield straight back, and meanwhile a datagram would wait for both.
    fn give_way(&mut self) {
        if self.clients.now - self.active.max(self.yielded) >= KEEP || !self.clients.are_idle() {
            self.yielded = self.clients.now;
            self.counters.system_calls += 1;
            std::thread::yield_now();
        }
    }

    /// Whether it has been idle for long enough to sleep.
    fn has_spun(&self) -> bool {
        self.clients.now - self.active >= self.node.config.spin
    }

    fn mailbox(&self) -> &Mailbox {
        &self.node.mailboxes[self.index]
    }

    /// Does a bounded batch of everything. Returns whether there is more to do at once.
    fn turn(&mut self) -> io::Result<bool> {
        // A message that waits in a ring goes out with the next system call, not after it.
        self.skipped_exchange =
            !self.skipped_exchange && !self.network.has_sends() && self.clients.has_input();
        let has_more = !self.skipped_exchange && self.network.exchange(&mut self.counters)?;
        let has_mail = !self.mailbox().is_empty();
        if has_mail {
            self.node.mailboxes[self.index].collect(&mut self.parcels);
        }
        // The quiet-time rule needs a time that is no earlier than any datagram's arrival.
        let now = clock::now();
        self.clients.now = now;
        let rung = self.network.take_rung();
        if rung {
            self.answer_bells();
        }
        // A listener that has been welcomed is attached before any datagram that followed is read.
        while let Some(command) = has_mail.then(|| self.mailbox().next_command()).flatten() {
            self.obey(command);
        }
        let received = self.receive(now);
        let served = self.clients.serve(&mut self.endpoint, &mut self.counters);
        if received || served || has_mail || rung {
            self.active = now;
        }
        self.poll(now);
        self.tidy(now);
        let has_input = self.clients.flush(self.node.config.spin);
        let looped = self.transmit(now);
        let is_due = self.endpoint.next_deadline().is_some_and(|deadline| deadline <= now);
        Ok(has_more || has_input || looped || is_due || self.network.has_sends())
    }

    fn answer_bells(&mut self) {
        let mut buffer = EventBuffer::default();
        for event in self.clients.table.doorbells().wait(&mut buffer, Some(Duration::ZERO)) {
            match event.key {
                MAILBOX_KEY => self.node.mailboxes[self.index].answer(),
                SOCKET_KEY => {}
                _ => self.clients.answer(&mut self.endpoint, event),
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Attach(channel) => {
                self.clients.attach(&mut self.endpoint, Attachment::new(*channel))
            }
            Command::Resolved(name, addresses) => {
                let waiting = self.clients.routes.resolved(self.clients.now, &name, addresses);
                waiting.into_iter().for_each(|sender| self.endpoint.wake_sender(sender));
            }
            Command::High(high) => self.endpoint.set_high(high),
            Command::Keys(keys) => self.endpoint.set_keys(self.clients.now, keys),
            Command::Policy(policy) => {
                self.endpoint.set_limits(&policy.limits);
                self.clients.set_policy(&mut self.endpoint, policy);
            }
            Command::Report(reply) => drop(reply.try_send(self.report())),
            Command::Pulse(pulse) => drop(pulse),
            Command::Leave(order) => self.leave(order),
            Command::Recall => self.recall(),
            Command::Stop => self.is_stopping = true,
        }
    }

    /// Returns whether any datagram came.
    fn receive(&mut self, now: Time) -> bool {
        let mut any = !self.parcels.is_empty();
        for mut parcel in self.parcels.drain(..) {
            for datagram in parcel.bytes.chunks_mut(parcel.stride) {
                self.endpoint.handle_datagram(now, parcel.arrival, datagram);
            }
            self.node.mailboxes[self.index].recycle(parcel);
        }
        for (arrival, batch, stride) in self.network.take_received() {
            any = true;
            let empty = batch.is_empty().then_some(&mut [][..]);
            // Offload and a card's queues go by address, so these may be for other shards.
            for datagram in empty.into_iter().chain(batch.chunks_mut(stride)) {
                match owner(&self.node, datagram).filter(|&shard| shard != self.index) {
                    None => self.endpoint.handle_datagram(now, arrival, datagram),
                    Some(shard) => {
                        let stray = (shard, arrival, &*datagram);
                        self.strays.add(&self.node.mailboxes, stray, &mut self.counters);
                    }
                }
            }
        }
        self.strays.forward(&self.node.mailboxes, &mut self.counters);
        any
    }

    fn poll(&mut self, now: Time) {
        self.clients.routes.poll(now, &mut self.endpoint);
        self.endpoint.set_wall_clock(clock::wall());
        self.endpoint.poll(now, &mut self.clients);
        self.clients.answer_pings(&mut self.endpoint);
        if let Some((peer, stamp)) =
            self.endpoint.take_clock_skew().filter(|_| now >= self.next_warning)
        {
            self.next_warning = now + Span::secs(1);
            let ahead = Span(stamp.0.saturating_sub(clock::wall().0));
            tracing::warn!(%peer, %ahead, "ignored a peer whose clock is ahead by more than clock_skew allows");
        }
    }

    fn tidy(&mut self, now: Time) {
        let TableSizes { senders, incoming, cache_entries, links, .. } =
            self.endpoint.table_sizes();
        let sizes = [senders, incoming, cache_entries, links, self.clients.table.len()];
        if self.tidy.is_due(now, sizes) {
            self.endpoint.shrink();
            self.clients.shrink();
            crate::memory::release_free_memory();
        }
    }

    /// Returns whether any datagram was for this daemon itself.
    fn transmit(&mut self, now: Time) -> bool {
        let mut local = 0;
        while local < LOCAL_BATCHES
            && let Some(buffer) = self.network.send_buffer()
            && let Some(transmit) = self.endpoint.poll_transmit(now, buffer)
        {
            if transmit.path.remote == SELF {
                let shard = owner(&self.node, buffer).unwrap_or(self.index);
                let batch = (&buffer[..transmit.len], transmit.stride);
                post(&self.node.mailboxes[shard], transmit.path.into(), batch, &mut self.counters);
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

    fn sleep(&mut self, most: Option<Duration>) -> io::Result<()> {
        if !self.clients.flush(Span::ZERO) && self.mailbox().may_sleep() {
            let deadline = self
                .endpoint
                .next_deadline()
                .into_iter()
                .chain(self.clients.routes.deadline())
                .chain(self.tidy.deadline)
                .min();
            let timeout = deadline.map(|deadline| Duration::from(deadline - clock::now()));
            let stalled = (!self.clients.table.polled().is_empty()).then_some(STALL_RETRY);
            self.network
                .sleep(timeout.into_iter().chain(stalled).chain(most).min(), &mut self.counters)?;
        }
        self.mailbox().awake();
        Ok(())
    }
}

/// The shard that a datagram is for (rule 2).
#[inline]
fn owner(node: &Node, datagram: &[u8]) -> Option<usize> {
    let shards = node.mailboxes.len();
    datagram
        .get(STEERING_OFFSET)
        .filter(|_| shards > 1)
        .map(|&steering| usize::from(steering) % shards)
}

fn post(
    mailbox: &Mailbox,
    arrival: Arrival,
    (batch, stride): (&[u8], usize),
    counters: &mut Counters,
) {
    counters.dropped_forwarding += u64::from(!mailbox.post(arrival, batch, stride));
}
