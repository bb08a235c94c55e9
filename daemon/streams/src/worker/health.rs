//! Opening and closing the store, and what the thread does while it cannot be used.

use std::hash::Hasher;
use std::path::PathBuf;

use amo_engine::random::random;
use amo_proto::durable::{Limits, StoreError, unavailable};
use amo_proto::{Span, Time};
use siphasher::sip::SipHasher;

use super::Worker;
use crate::Streams;
use crate::disk::Files;

/// How often a disk that has failed is tried again.
const RETRY_DELAY: Span = Span::millis(250);

/// Why the store cannot be used.
pub(super) struct StoreFailure {
    why: String,
    /// `None` if the store needs an operator.
    retry_at: Option<Time>,
}

impl StoreFailure {
    pub(super) fn why(&self) -> &str {
        &self.why
    }

    pub(super) fn retry_at(&self) -> Option<Time> {
        self.retry_at
    }
}

impl Worker<'_> {
    pub(super) fn store_path(&self) -> PathBuf {
        self.mailbox.state_dir().join("streams")
    }

    pub(super) fn limits(&self) -> Limits {
        Limits { max_message: self.node.config.params.max_message, ..self.policy.streams.clone() }
    }

    /// An id for this machine and state directory that survives a wipe of the directory.
    fn host_id(&self) -> u64 {
        let (mut hasher, system) = (SipHasher::new(), rustix::system::uname());
        hasher.write(&std::fs::read("/etc/machine-id").unwrap_or_default());
        hasher.write(system.nodename().to_bytes_with_nul());
        hasher
            .write(self.mailbox.state_dir().components().as_path().as_os_str().as_encoded_bytes());
        hasher.finish()
    }

    pub(super) fn open_store(&mut self) {
        let open = |files| {
            Streams::open(files, self.limits(), self.host_id(), [(); 3].map(|()| random() as u64))
        };
        match Files::open(self.store_path()).and_then(open) {
            Ok(mut streams) => {
                streams.inbox.set_lookahead(super::MIN_LOOKAHEAD);
                (self.streams, self.check_presence_at) = (Some(streams), Some(self.now));
                self.on_store_working();
            }
            Err(error) => self.on_store_error(&error),
        }
    }

    /// Ends with a checkpoint, so that the next daemon has no journal to replay.
    pub(super) fn close_store(&mut self) {
        if let Some(streams) = self.streams.as_mut().filter(|_| self.counters.stream_commits > 0) {
            let saved = streams.flush().and_then(|()| {
                streams.cx.store.request_checkpoint();
                streams.flush()
            });
            saved.unwrap_or_else(|error| self.on_store_error(&error));
        }
    }

    fn on_store_working(&mut self) {
        if self.failure.take().is_some() {
            tracing::info!(store = ?self.store_path(), "durable streams are working again");
        }
        self.channels.poll_all_once(|_| ());
    }

    /// The store has failed to open or to commit. An I/O error is retried, and any other is final.
    pub(super) fn on_store_error(&mut self, error: &StoreError) {
        self.counters.stream_commits_failed += u64::from(self.streams.is_some());
        match error {
            StoreError::Io(_) => {
                self.record_failure(error, "it is tried again", Some(self.now + RETRY_DELAY))
            }
            _ => self.abandon_store(error),
        }
    }

    /// Closes the store for good. Listeners keep their channels, and will tell the next daemon what
    /// they have settled.
    pub(super) fn abandon_store(&mut self, error: &StoreError) {
        let fix = match error {
            StoreError::Damaged(_) => {
                "stop amod and move the store away; its streams are then lost"
            }
            StoreError::Version(_) => "upgrade amod",
            StoreError::Io(_) => "mend the disk, and restart amod",
        };
        self.streams = None;
        self.record_failure(error, fix, None);
    }

    fn record_failure(&mut self, error: &StoreError, fix: &str, retry_at: Option<Time>) {
        let why = format!("the store {:?} cannot be used: {error}; {fix}", self.store_path());
        if self.failure.as_ref().is_none_or(|last| last.why != why) {
            tracing::error!("durable streams have stopped: {why}");
        }
        self.failure = Some(StoreFailure { why, retry_at });
        self.channels.poll_all_once(|_| ());
    }

    /// Retries a store that has failed, if that is due. A failed commit is written again in full,
    /// since a second sync alone would prove nothing.
    pub(super) fn retry_store(&mut self) {
        if self.failure.as_ref().and_then(|it| it.retry_at).is_some_and(|at| at <= self.now) {
            match self.streams.as_mut().map(Streams::flush) {
                None => self.open_store(),
                Some(Ok(())) => self.on_store_working(),
                Some(Err(error)) => self.on_store_error(&error),
            }
        }
    }

    /// Tells writers and peers of the store's failure, if there is one. Returns whether a peer had
    /// called.
    pub(super) fn report_failure(&mut self) -> bool {
        let Some(StoreFailure { why, retry_at }) = &self.failure else { return false };
        if self.channels.on_store_failure(self.streams.as_mut(), why) {
            self.check_presence_at = Some(self.now);
        }
        self.streams.iter_mut().for_each(|streams| streams.inbox.abandon_calls());
        let response = unavailable(why, retry_at.is_none());
        self.transport.as_mut().is_some_and(|transport| transport.respond_to_all(&response))
    }

    /// Gives the space of a past backlog back to the file system, once commits have stopped.
    pub(super) fn compact(&mut self) {
        if let Some(streams) = &mut self.streams
            && self.compact_at.take_if(|at| *at <= self.now).is_some()
            && streams
                .cx
                .store
                .disk()
                .needs_compaction(streams.outbox.bytes() + streams.cx.store.unconfirmed_bytes())
        {
            let checkpoint = |streams: &mut Streams| {
                streams.cx.store.request_checkpoint();
                streams.flush()
            };
            // The second checkpoint saves the state that lets redb open the table at once after a
            // crash.
            let compacted = checkpoint(streams)
                .and_then(|()| streams.cx.store.disk_mut().compact())
                .and_then(|()| checkpoint(streams));
            compacted.unwrap_or_else(|error| self.on_store_error(&error));
        }
    }
}
