//! A durable stream, and its baseline: a plain call plus the syncs that a durable call needs.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use amo::Stream;
use amo_bench_kit::{Client, Contact, End, STAMP_LEN, Take};
use amo_proto::durable::BLOCK;
use anyhow::{Context, Result, bail};

use super::SERVICE;
use super::node::{Mode, Node};

/// A durable call syncs the message at the sender, and its hand-over and its outcome at the
/// receiver.
const SYNCS_PER_CALL: u64 = 3;
const FILE_BLOCKS: u64 = 1024;

/// Gives the end's daemon a state directory, inside the daemon's temporary directory.
pub(super) fn add_state_dir(end: &mut End) {
    end.setup.settings.push("state_dir=state".into());
}

struct StreamClient {
    stream: Stream,
    /// The last sequence number of each call or batch, and for a batch the stamp that answers it.
    in_flight: VecDeque<(u64, Option<[u8; STAMP_LEN]>)>,
    collected: u64,
    _node: Node,
}

pub(super) fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    add_state_dir(end);
    let node = Node::start(end, Mode::Daemon, &contact.credential)?;
    let stream =
        node.options().stream("bench", &format!("{}/{SERVICE}", end.there(contact.port)))?;
    Ok(Box::new(StreamClient { stream, in_flight: VecDeque::new(), collected: 0, _node: node }))
}

impl Client for StreamClient {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        self.in_flight.push_back((self.stream.start_call(message)?, None));
        Ok(())
    }

    fn send_batch(&mut self, _: usize, messages: &[Vec<u8>]) -> Result<()> {
        let stamp = *messages.last().and_then(|last| last.first_chunk()).context("no message")?;
        let last = messages.iter().try_fold(0, |_, message| self.stream.start_send(message))?;
        self.in_flight.push_back((last, Some(stamp)));
        Ok(())
    }

    /// Every message must be `Done`.
    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        let mut timeout =
            until.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
        while let Some(&(last, stamp)) = self.in_flight.front()
            && let Some(outcome) = self.stream.outcome_timeout(last, timeout)?
        {
            for sequence in self.collected + 1..last {
                self.stream.outcome(sequence)?.into_result()?;
            }
            let reply = outcome.into_result()?;
            take(stamp.as_ref().map_or(&reply, |stamp| stamp));
            self.stream.forget(last);
            self.in_flight.pop_front();
            (self.collected, timeout) = (last, Duration::ZERO);
        }
        Ok(())
    }
}

/// A client that overwrites and syncs blocks of a file before each call, as a journal does at its
/// cheapest.
struct SyncingClient {
    inner: Box<dyn Client>,
    file: File,
    written: u64,
}

pub(super) fn synced(inner: Box<dyn Client>) -> Result<Box<dyn Client>> {
    let file = tempfile::tempfile()?;
    (0..FILE_BLOCKS).try_for_each(|block| file.write_all_at(&[0; BLOCK], block * BLOCK as u64))?;
    file.sync_all()?;
    Ok(Box::new(SyncingClient { inner, file, written: 0 }))
}

impl Client for SyncingClient {
    fn send(&mut self, _: usize, _: &[u8]) -> Result<()> {
        bail!("it makes one call at a time")
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        self.inner.receive(until, take)
    }

    fn call(&mut self, message: &[u8], take: Take<'_>) -> Result<()> {
        for _ in 0..SYNCS_PER_CALL {
            self.written += 1;
            self.file.write_all_at(
                &[self.written as u8; BLOCK],
                self.written % FILE_BLOCKS * BLOCK as u64,
            )?;
            self.file.sync_data()?;
        }
        self.inner.call(message, take)
    }
}
