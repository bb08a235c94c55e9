//! What other threads ask of the `streams` thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use amo_proto::durable::unavailable;

use super::{Worker, watch};
use crate::Command;
use crate::channel::{Channel, Outputs, Role};
use crate::listening::Listening;
use crate::report;
use amo_engine::clock;
use amo_status::StreamsStatus;

impl Worker<'_> {
    /// Returns whether a client has attached.
    pub(super) fn obey(&mut self) -> bool {
        if !Arc::ptr_eq(&self.policy, &self.node.policy()) {
            self.apply_policy();
        }
        let mut any = false;
        while let Some(command) = self.post.commands.pop() {
            match command {
                Command::Attach(channel) => {
                    self.attach(*channel);
                    any = true;
                }
                Command::Report(_done) => {
                    *self.post.last.lock() = (self.status(), self.counters.clone());
                    self.post.is_stalled.store(false, Relaxed);
                }
                Command::Leave(deadline, _done) => self.leave(deadline),
            }
        }
        any
    }

    fn attach(&mut self, channel: Channel) {
        let (key, service) = (channel.grant.id, &channel.grant.service);
        if let Err(error) = watch(&self.bells, &channel.doorbell, key) {
            tracing::warn!(%error, pid = channel.grant.credentials.pid, "cannot watch a client");
            return;
        }
        // What a listener wrote to its last attachment must be read before its new greeting.
        let same = self
            .channels
            .table
            .iter()
            .filter(|(_, it)| service.is_some() && it.grant.service == *service);
        self.channels.hot.extend(same.map(|(&key, _)| key));
        self.channels.table.insert(key, channel);
        self.channels.warm(key, self.now);
    }

    /// A listener that the rules now forbid is cut off, as it is by the shards.
    fn apply_policy(&mut self) {
        self.policy = self.node.policy();
        let limits = self.limits();
        let Some(engine) = &mut self.engine else { return };
        engine.cx.limits = limits;
        self.channels.table.retain(|&key, Channel { rings, grant, role, .. }| {
            let is_denied = grant
                .service
                .as_ref()
                .is_some_and(|it| !self.policy.may_listen(&grant.credentials, it));
            if let (true, Role::Listening(listening)) = (is_denied, role) {
                let taken = Listening::revoke(rings);
                let served = listening.serve(rings, grant, engine);
                listening.expel(key, served.map_or(u64::MAX, |_| taken), engine);
            }
            !is_denied
        });
    }

    fn status(&self) -> StreamsStatus {
        let (engine, wall) = (self.engine.iter(), clock::wall());
        let outgoing = engine.clone().flat_map(|engine| engine.outbox.report());
        let is_open = |id| self.channels.writers.contains_key(&id);
        let mut outgoing: Vec<_> =
            outgoing.map(|it| report::outgoing(it, wall, is_open(it.id))).collect();
        outgoing.sort_by(|a, b| (a.uid, &a.name).cmp(&(b.uid, &b.name)));
        StreamsStatus {
            store: self.path().to_string_lossy().into(),
            problem: self.ailment.as_ref().map(|ailment| ailment.why.clone()),
            stalled: false,
            stored_bytes: engine.clone().map(|engine| engine.outbox.bytes()).sum(),
            max_stored: self.policy.streams.max_stored,
            unconfirmed_bytes: engine.clone().map(|it| it.cx.store.unconfirmed_bytes()).sum(),
            outgoing,
            incoming: engine
                .flat_map(|engine| engine.inbox.report())
                .map(report::incoming)
                .collect(),
        }
    }

    /// Takes back what listeners have not taken, so that none of it is in doubt even if they end
    /// before the next daemon starts. No call is left open, so the shards have none to wait for.
    fn leave(&mut self, deadline: Instant) {
        self.leave_by = self.leave_by.into_iter().chain([deadline]).min();
        let Some(mut carriage) = self.carriage.take() else { return };
        if let Some(engine) = &mut self.engine {
            for (&key, Channel { rings, grant, role, has_read, .. }) in &mut self.channels.table {
                if let Role::Listening(listening) = role {
                    let taken = Listening::revoke(rings);
                    let served = listening.serve(rings, grant, engine);
                    engine.inbox.stop(key, served.map_or(u64::MAX, |_| taken));
                    *has_read = true;
                }
            }
            self.channels.warm_all();
            let Self { channels, counters, now, .. } = self;
            let redelivered = &mut counters.stream_redeliveries;
            engine.outbox.pause(&mut Outputs {
                now: *now,
                channels,
                carriage: Some(&mut carriage),
                redelivered,
            });
        }
        carriage.answer_all(&unavailable("it is stopping", false));
        if self.engine.as_ref().is_some_and(|engine| engine.inbox.is_awaited()) {
            tracing::info!("streams are stopping, and wait for listeners to settle what they hold");
        }
    }

    pub(super) fn has_left(&self) -> bool {
        let is_awaited = || {
            self.ailment.is_none() && self.engine.as_ref().is_some_and(|it| it.inbox.is_awaited())
        };
        self.leave_by.is_some_and(|deadline| deadline <= Instant::now() || !is_awaited())
    }
}
