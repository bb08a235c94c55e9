//! A program that writes a stream, crashes, and comes back to replay its input.

use amo_proto::durable::{Opening, Refusal, StreamId};
use fastrand::Rng;

use super::host::Daemon;
use super::judge::{Judge, Judgement, Name};

pub(super) struct Writer {
    index: u8,
    total: u64,
    /// Each message's version, once it has been submitted.
    versions: Vec<u8>,
    version: u8,
    /// Its handle's id, and its stream's if that handle has had it open.
    handle: u64,
    stream: Option<StreamId>,
    /// Whether the present daemon has opened it.
    pub(super) is_open: bool,
    next: u64,
    /// The last message that it has been told is stored, and the last outcome that it has.
    stored: u64,
    collected: u64,
    forgotten: u64,
    /// What it was told, if its stream needs an operator.
    pub(super) broken: Option<String>,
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

    pub(super) fn restart(&mut self) {
        (self.handle, self.stream, self.is_open, self.collected) =
            (self.handle + 1, None, false, 0);
    }

    /// It is restarted, and trusts whatever the store says. With `rewrites` it has other messages.
    pub(super) fn lose_memory(&mut self, rewrites: bool) {
        self.restart();
        (self.stored, self.forgotten, self.version) = (0, 0, rewrites.into());
    }

    fn name(&self, sequence: u64) -> Name {
        [self.index, sequence as u8, self.versions[sequence as usize - 1]]
    }

    /// The daemon takes what it has written.
    pub(super) fn write(
        &mut self,
        Daemon { cx, outbox, .. }: &mut Daemon,
        random: &mut Rng,
        judge: &mut Judge,
    ) -> Judgement {
        let (name, known) = (format!("w{}", self.index), self.stream.map(|id| (id, self.stored)));
        if !self.is_open {
            let opening =
                Opening { user: 7, name: &name, address: "b/s", writer: self.handle, known };
            match outbox.open(cx, opening) {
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
            let bytes = self.name(sequence).repeat(1 + sequence as usize * 37 % 11 * 9);
            judge.submitted(&bytes);
            if outbox.append(cx, id, (sequence, is_call(sequence)), &bytes).is_err() {
                break;
            }
            self.next += 1;
        }
        Ok(())
    }

    /// It hears what the daemon has to tell it, after a commit.
    pub(super) fn read(
        &mut self,
        Daemon { cx, outbox, .. }: &Daemon,
        random: &mut Rng,
        judge: &mut Judge,
    ) -> Judgement {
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
        self.broken = progress.trouble.filter(|it| it.is_broken).map(|it| it.why.clone());
        self.collected = self.collected.max(progress.forgotten);
        while self.collected < progress.settled {
            let lot =
                outbox.outcomes(cx, id, self.collected + 1).map_err(|fault| fault.to_string())?;
            for run in lot.runs(self.collected + 1) {
                (run.first..=run.last).try_for_each(|n| {
                    judge.outcome(self.name(n), is_call(n), run.verdict(), run.bytes)
                })?;
                self.collected = run.last;
            }
        }
        Ok(())
    }
}
