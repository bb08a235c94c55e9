//! Opening and closing the store, and what the thread does while it cannot be used.

use std::hash::Hasher;
use std::path::PathBuf;

use amo_proto::durable::{Fault, Limits, unavailable};
use amo_proto::{Span, Time};
use siphasher::sip::SipHasher;

use super::{Engine, Worker};
use crate::channel::Role;
use crate::disk::Files;
use amo_engine::random::random;

/// How often a disk that has failed is tried again.
const RETRY: Span = Span::millis(250);

/// Why the store cannot be used.
pub(super) struct Ailment {
    pub(super) why: String,
    /// `None` if it needs an operator.
    pub(super) retry_at: Option<Time>,
}

impl Worker<'_> {
    pub(super) fn path(&self) -> PathBuf {
        self.post.directory.join("streams")
    }

    pub(super) fn limits(&self) -> Limits {
        Limits { max_message: self.node.config.params.max_message, ..self.policy.streams.clone() }
    }

    /// What is left of this node's identity when its state directory is wiped.
    fn host(&self) -> u64 {
        let (mut hasher, system) = (SipHasher::new(), rustix::system::uname());
        hasher.write(&std::fs::read("/etc/machine-id").unwrap_or_default());
        hasher.write(system.nodename().to_bytes_with_nul());
        hasher.write(self.post.directory.components().as_path().as_os_str().as_encoded_bytes());
        hasher.finish()
    }

    pub(super) fn open(&mut self) {
        let open = |files| {
            Engine::open(files, self.limits(), self.host(), [(); 3].map(|()| random() as u64))
        };
        match Files::open(self.path()).and_then(open) {
            Ok(mut engine) => {
                engine.inbox.lookahead = super::LOOKAHEAD;
                (self.engine, self.watch_at) = (Some(engine), Some(self.now));
                self.recover();
            }
            Err(fault) => self.falter(&fault),
        }
    }

    /// The next run then has no journal to replay.
    pub(super) fn close(&mut self) {
        if let Some(engine) = self.engine.as_mut().filter(|_| self.counters.stream_commits > 0) {
            let saved = engine.flush().and_then(|()| {
                engine.cx.store.empty_journal();
                engine.flush()
            });
            saved.unwrap_or_else(|fault| self.falter(&fault));
        }
    }

    fn recover(&mut self) {
        if self.ailment.take().is_some() {
            tracing::info!(store = ?self.path(), "durable streams are working again");
        }
        self.channels.warm_all();
    }

    /// The store has failed to open, or to commit.
    pub(super) fn falter(&mut self, fault: &Fault) {
        self.counters.stream_commits_failed += u64::from(self.engine.is_some());
        match fault {
            Fault::Io(_) => self.suffer(fault, "it is tried again", Some(self.now + RETRY)),
            _ => self.give_up(fault),
        }
    }

    /// Listeners keep their channels, and will tell the next daemon what they have settled.
    pub(super) fn give_up(&mut self, fault: &Fault) {
        let fix = match fault {
            Fault::Damaged(_) => "stop amod and move the store away; its streams are then lost",
            Fault::Version(_) => "upgrade amod",
            Fault::Io(_) => "mend the disk, and restart amod",
        };
        self.engine = None;
        self.suffer(fault, fix, None);
    }

    fn suffer(&mut self, fault: &Fault, fix: &str, retry_at: Option<Time>) {
        let why = format!("the store {:?} cannot be used: {fault}; {fix}", self.path());
        if self.ailment.as_ref().is_none_or(|last| last.why != why) {
            tracing::error!("durable streams have stopped: {why}");
        }
        self.ailment = Some(Ailment { why, retry_at });
        self.channels.warm_all();
    }

    /// A commit that has failed is written again in full: a second sync alone would prove nothing.
    pub(super) fn heal(&mut self) {
        if self.ailment.as_ref().and_then(|it| it.retry_at).is_some_and(|at| at <= self.now) {
            match self.engine.as_mut().map(Engine::flush) {
                None => self.open(),
                Some(Ok(())) => self.recover(),
                Some(Err(fault)) => self.falter(&fault),
            }
        }
    }

    /// Tells writers and peers what is wrong, if anything is. Returns whether a peer had asked.
    pub(super) fn ail(&mut self) -> bool {
        let Some(Ailment { why, retry_at }) = &self.ailment else { return false };
        self.channels.writers.clear();
        for key in &self.channels.hot {
            let Some(channel) = self.channels.table.get_mut(key) else { continue };
            match (&mut channel.role, &mut self.engine) {
                (Role::Writing(writing), _) => writing.dismiss(&mut channel.rings, why),
                (Role::Listening(listening), Some(engine)) if channel.is_closed => {
                    let served = listening.serve(&mut channel.rings, &channel.grant, engine);
                    engine
                        .inbox
                        .detach(*key, served.map_or(u64::MAX, |_| channel.rings.peer_taken()));
                    self.watch_at = Some(self.now);
                }
                (Role::Listening(_), _) => {}
            }
            channel.flush();
        }
        self.channels.table.retain(|_, channel| !channel.is_closed);
        self.engine.iter_mut().for_each(|engine| engine.inbox.abandon_calls());
        let answer = unavailable(why, retry_at.is_none());
        self.carriage.as_mut().is_some_and(|carriage| carriage.answer_all(&answer))
    }

    /// Gives the file system back what a backlog took, once all is quiet.
    pub(super) fn compact(&mut self) {
        if let Some(engine) = &mut self.engine
            && self.quiet_at.take_if(|at| *at <= self.now).is_some()
            && engine
                .cx
                .store
                .disk
                .is_bloated(engine.outbox.bytes() + engine.cx.store.unconfirmed_bytes())
        {
            let checkpoint = |engine: &mut Engine| {
                engine.cx.store.empty_journal();
                engine.flush()
            };
            // The second checkpoint saves what lets the table open at once after a crash.
            let compacted = checkpoint(engine)
                .and_then(|()| engine.cx.store.disk.compact())
                .and_then(|()| checkpoint(engine));
            compacted.unwrap_or_else(|fault| self.falter(&fault));
        }
    }
}
