//! The commands that other threads send to the `streams` thread, and changes of policy.

use std::sync::Arc;
use std::time::Instant;

use amo_engine::clock;
use amo_proto::durable::unavailable;
use amo_status::StreamsStatus;

use super::Worker;
use crate::channel::Channel;
use crate::mailbox::Command;
use crate::output::TurnOutput;
use crate::report;

impl Worker<'_> {
    /// Carries out every command. Returns whether a client has attached.
    pub(super) fn run_commands(&mut self) -> bool {
        if !Arc::ptr_eq(&self.policy, &self.node.policy()) {
            self.apply_policy();
        }
        let mut any = false;
        while let Some(command) = self.mailbox.next_command() {
            match command {
                Command::Attach(channel) => {
                    self.attach(Channel::new(*channel));
                    any = true;
                }
                Command::Report { done: _done } => {
                    self.mailbox.publish(self.status(), self.counters.clone());
                }
                Command::Shutdown { deadline, done: _done } => self.start_shutdown(deadline),
            }
        }
        any
    }

    fn attach(&mut self, channel: Channel) {
        let pid = channel.grant().credentials.pid;
        if let Err(error) = self.channels.insert(channel, self.now) {
            tracing::warn!(%error, pid, "cannot watch a client");
        }
    }

    /// Takes up the node's new policy. A listener that it forbids is cut off, as it is by the
    /// shards.
    fn apply_policy(&mut self) {
        self.policy = self.node.policy();
        let limits = self.limits();
        let Some(streams) = &mut self.streams else { return };
        streams.cx.limits = limits;
        self.channels.retain(|channel| {
            let grant = channel.grant();
            let is_denied = grant
                .service
                .as_ref()
                .is_some_and(|it| !self.policy.may_listen(&grant.credentials, it));
            if is_denied {
                channel.evict_listener(streams);
            }
            !is_denied
        });
    }

    fn status(&self) -> StreamsStatus {
        let (streams, wall) = (self.streams.iter(), clock::wall());
        let outgoing = streams.clone().flat_map(|streams| streams.outbox.report());
        let is_open = |id| self.channels.has_writer(id);
        let mut outgoing: Vec<_> =
            outgoing.map(|it| report::outgoing(it, wall, is_open(it.id))).collect();
        outgoing.sort_by(|a, b| (a.uid, &a.name).cmp(&(b.uid, &b.name)));
        StreamsStatus {
            store: self.store_path().to_string_lossy().into(),
            problem: self.failure.as_ref().map(|failure| failure.why().into()),
            stalled: false,
            stored_bytes: streams.clone().map(|streams| streams.outbox.bytes()).sum(),
            max_stored: self.policy.streams.max_stored,
            unconfirmed_bytes: streams.clone().map(|it| it.cx.store.unconfirmed_bytes()).sum(),
            outgoing,
            incoming: streams
                .flat_map(|streams| streams.inbox.report())
                .map(report::incoming)
                .collect(),
        }
    }

    /// Takes back the messages that listeners have not taken, so that none of those is in doubt
    /// even if a listener ends before the next daemon starts. No call is left open, so the shards
    /// have none to wait for.
    fn start_shutdown(&mut self, deadline: Instant) {
        self.shutdown_deadline = self.shutdown_deadline.into_iter().chain([deadline]).min();
        let Some(mut transport) = self.transport.take() else { return };
        if let Some(streams) = &mut self.streams {
            self.channels.poll_all_once(|channel| channel.stop_listener(streams));
            let Self { channels, counters, now, .. } = self;
            let redeliveries = &mut counters.stream_redeliveries;
            streams.outbox.pause(&mut TurnOutput {
                now: *now,
                channels,
                transport: Some(&mut transport),
                redeliveries,
            });
        }
        transport.respond_to_all(&unavailable("it is stopping", false));
        if self.streams.as_ref().is_some_and(|streams| streams.inbox.awaits_settlements()) {
            tracing::info!("streams are stopping, and wait for listeners to settle what they hold");
        }
    }

    pub(super) fn has_shut_down(&self) -> bool {
        let awaits_settlements = || {
            self.failure.is_none()
                && self.streams.as_ref().is_some_and(|it| it.inbox.awaits_settlements())
        };
        self.shutdown_deadline
            .is_some_and(|deadline| deadline <= Instant::now() || !awaits_settlements())
    }
}
