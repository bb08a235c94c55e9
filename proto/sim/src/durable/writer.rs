//! A program that writes a stream, crashes, and comes back to replay its input.

use amo_proto::durable::{OpenRequest, Refusal, Reopen, StreamId};
use fastrand::Rng;

use super::checker::{CheckResult, Checker, MessageTag};
use super::host::Daemon;

/// A model writer of one stream, which the world lets write and read in the sending daemon's turns.
pub(super) struct Writer {
    index: u8,
    total: u64,
    /// Each message's version, once it has been submitted.
    versions: Vec<u8>,
    version: u8,
    /// The id of the writer's handle, and the stream's id if that handle has had it open.
    handle: u64,
    stream: Option<StreamId>,
    /// Whether the present daemon has opened the stream.
    is_open: bool,
    next: u64,
    /// The last message reported as stored, and the last outcome that the writer has read.
    stored: u64,
    collected: u64,
    forgotten: u64,
    /// What the writer was told, if its stream needs an operator.
    broken: Option<String>,
}

fn is_call(sequence: u64) -> bool {
    !sequence.is_multiple_of(3)
}

impl Writer {
    pub(super) fn new(index: u8, total: u64) -> Self {
        Self {
            index,
            total,
            versions: Vec::new(),
            version: 0,
            handle: 1,
            stream: None,
            is_open: false,
            next: 1,
            stored: 0,
            collected: 0,
            forgotten: 0,
            broken: None,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_open && self.forgotten == self.total
    }

    pub(super) fn broken(&self) -> Option<&str> {
        self.broken.as_deref()
    }

    /// The writer lives on, and opens its stream again with the same handle.
    pub(super) fn on_daemon_died(&mut self) {
        self.is_open = false;
    }

    pub(super) fn restart(&mut self) {
        (self.handle, self.stream, self.is_open, self.collected) =
            (self.handle + 1, None, false, 0);
    }

    /// Restarts the writer, which then trusts whatever the store says. With `rewrites`, it sends
    /// other messages than before.
    pub(super) fn lose_memory(&mut self, rewrites: bool) {
        self.restart();
        (self.stored, self.forgotten, self.version) = (0, 0, rewrites.into());
    }

    fn tag(&self, sequence: u64) -> MessageTag {
        [self.index, sequence as u8, self.versions[sequence as usize - 1]]
    }

    /// Gives the daemon the writer's next requests.
    pub(super) fn write(
        &mut self,
        Daemon { cx, outbox, .. }: &mut Daemon,
        random: &mut Rng,
        checker: &mut Checker,
    ) -> CheckResult {
        let (name, reopen) = (
            format!("w{}", self.index),
            self.stream.map(|stream| Reopen { stream, stored: self.stored }),
        );
        if !self.is_open {
            let request =
                OpenRequest { user: 7, name: &name, address: "b/s", writer: self.handle, reopen };
            match outbox.open(cx, request) {
                Ok(_) => (self.is_open, self.next) = (true, 0),
                Err(Refusal::Full(_)) => {}
                Err(refusal) => return Err(format!("{refusal:?}")),
            }
            return Ok(());
        }
        let Some(id) = self.stream.filter(|_| self.next > 0) else { return Ok(()) };
        outbox.forget(id, if random.bool() { self.collected } else { 0 });
        for sequence in (self.next..=self.total).take(random.usize(..4)) {
            if sequence > self.stored {
                self.versions.resize(self.versions.len().max(sequence as usize), 0);
                self.versions[sequence as usize - 1] = self.version;
            }
            let bytes = self.tag(sequence).repeat(1 + sequence as usize * 37 % 11 * 9);
            checker.on_submitted(&bytes);
            if outbox.append(cx, id, sequence, is_call(sequence), &bytes).is_err() {
                break;
            }
            self.next += 1;
        }
        Ok(())
    }

    /// Reads the stream's progress and outcomes, after a commit.
    pub(super) fn read(
        &mut self,
        Daemon { cx, outbox, .. }: &Daemon,
        random: &mut Rng,
        checker: &mut Checker,
    ) -> CheckResult {
        let Some(id) = outbox.find(7, &format!("w{}", self.index)).filter(|_| self.is_open) else {
            return Ok(());
        };
        let progress = outbox.progress(id).ok_or("a stream has no progress")?;
        if progress.stored < self.stored {
            return Err(format!("message {} was stored, and is no more", self.stored));
        }
        if self.next == 0 {
            self.next = random.u64(..=progress.stored) + 1;
        }
        (self.stream, self.stored, self.forgotten) =
            (Some(id), progress.stored, progress.forgotten);
        self.broken = progress.stall.filter(|it| it.is_broken).map(|it| it.why.clone());
        self.collected = self.collected.max(progress.forgotten);
        while self.collected < progress.settled {
            let batch =
                outbox.outcomes(cx, id, self.collected + 1).map_err(|error| error.to_string())?;
            for run in batch.runs(self.collected + 1) {
                (run.first..=run.last).try_for_each(|n| {
                    checker.on_outcome(self.tag(n), is_call(n), run.verdict(), run.bytes)
                })?;
                self.collected = run.last;
            }
        }
        Ok(())
    }
}
