//! A stream's handle's place in its channel: what it has written, and what it has been told.

use std::collections::VecDeque;
use std::time::Duration;

use amo_ring::durable::{FromWriter, Opened, Opening, Problem, ToWriter};
use amo_ring::{NoRoom, Port, Verdict};

use crate::driven::Drivable;
use crate::session::{Attachment, Role, Tie};
use crate::{Error, Outcome};

pub(super) struct Refusal {
    pub(super) problem: Problem,
    /// The last message that can have an outcome.
    pub(super) last: u64,
    text: String,
}

impl Refusal {
    pub(super) fn error(&self) -> Error {
        let kind = match self.problem {
            Problem::Full => Error::Full,
            Problem::Denied => Error::Denied,
            Problem::Busy => Error::Busy,
            Problem::Invalid => Error::Refused,
            Problem::Broken => Error::Broken,
        };
        kind(self.text.clone())
    }
}

/// The outcome of the messages after those of the run before, up to `last`.
struct Run {
    last: u64,
    verdict: Verdict,
    reply: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Outbox {
    pub(super) name: String,
    pub(super) address: String,
    /// Zero if it drops the stream, and does not open it.
    pub(super) writer: u64,
    pub(super) stream: u64,
    pub(super) is_granted: bool,
    pub(super) max_message: usize,
    pub(super) stored: u64,
    /// The last message that is stored or on its way to be, and the number of the caller's next.
    pub(super) submitted: u64,
    pub(super) next: u64,
    pub(super) wanted: u64,
    pub(super) forgotten: u64,
    pub(super) refusal: Option<Refusal>,
    runs: VecDeque<Run>,
    /// The messages that a dead daemon had not stored.
    carried: VecDeque<(u64, bool, Vec<u8>)>,
    /// What the present daemon has been told of `wanted` and `forgotten`, once it has been greeted.
    told: Option<(u64, u64)>,
}

impl Outbox {
    pub(super) fn new(name: &str, address: &str, (stream, writer): (u64, u64)) -> Self {
        Self { name: name.into(), address: address.into(), stream, writer, ..Self::default() }
    }

    fn fetched(&self) -> u64 {
        self.runs.back().map_or(self.forgotten, |run| run.last)
    }

    /// Whether the daemon has every message, or will get it with no more help.
    pub(super) fn is_handed_over(&self) -> bool {
        self.carried.is_empty()
    }

    /// The port, if a message can be written to it now. If not, a nudge will follow.
    #[inline]
    pub(super) fn room<'a>(&self, tie: &'a mut Tie, len: usize) -> Option<&'a mut Port> {
        let port = &mut tie.attachment.as_mut()?.ports[0];
        (self.told.is_some() && self.carried.is_empty() && port.has_room(len)).then_some(port)
    }

    pub(super) fn outcome(&self, sequence: u64) -> Option<Outcome<Vec<u8>>> {
        let run = self.runs.get(self.runs.partition_point(|run| run.last < sequence))?;
        Some(Outcome::new(run.verdict, || run.reply.clone()))
    }

    pub(super) fn forget(&mut self, through: u64) {
        self.forgotten = self.forgotten.max(through);
        self.runs.drain(..self.runs.partition_point(|run| run.last <= self.forgotten));
    }

    fn hear(&mut self, record: ToWriter, payload: &[u8]) {
        match record {
            ToWriter::Opened { stream } => {
                if let Some(opened) = Opened::decode(payload) {
                    (self.address, self.stored) = (opened.address.into(), opened.stored);
                    self.forget(opened.forgotten);
                }
                if !self.is_granted {
                    (self.submitted, self.next) = (self.stored, self.stored + 1);
                }
                (self.stream, self.is_granted) = (stream, true);
            }
            ToWriter::Stored { through } => self.stored = through,
            ToWriter::Outcome { last, .. } if last <= self.fetched() => {}
            ToWriter::Outcome { last, verdict } => match self.runs.back_mut() {
                Some(run) if run.verdict == verdict && run.reply == payload => run.last = last,
                _ => self.runs.push_back(Run { last, verdict, reply: payload.into() }),
            },
            ToWriter::Refused { problem, last } => {
                let text = String::from_utf8_lossy(payload).into();
                self.refusal = Some(Refusal { problem, last, text });
                self.submitted = self.stored;
                self.carried.clear();
            }
        }
    }

    fn read(&mut self, port: &mut Port) -> bool {
        let mut any = false;
        while let Ok(Some(frame)) = port.peek() {
            self.hear(frame.record, port.payload(&frame));
            port.consume(&frame);
            port.release();
            any = true;
        }
        any
    }

    fn greet(&self, port: &mut Port) -> Result<(u64, u64), NoRoom> {
        let Self { stream, writer, stored, ref name, ref address, .. } = *self;
        let opening = Opening { stored, fetched: self.fetched(), name, address };
        match writer {
            0 => port.write(FromWriter::Drop { stream }, name.as_bytes())?,
            _ => port.write(FromWriter::Open { stream, writer }, &opening.encode())?,
        }
        Ok((0, 0))
    }

    fn write(&mut self, port: &mut Port) -> Result<(), NoRoom> {
        let told = self.told.map_or_else(|| self.greet(port), Ok)?;
        let (wanted, forgotten) = self.told.insert(told);
        while let Some(&(sequence, call, ref message)) = self.carried.front() {
            // This daemon may have a lower limit than the last.
            if message.len() <= port.geometry().max_message as usize {
                port.write(FromWriter::Append { sequence, call }, message)?;
            } else {
                let text = format!("message {sequence} is now over the daemon's max_message");
                self.refusal =
                    Some(Refusal { problem: Problem::Invalid, last: sequence - 1, text });
                self.submitted = sequence - 1;
                self.carried.clear();
            }
            self.carried.pop_front();
        }
        if *wanted < self.wanted {
            port.write(FromWriter::Want { through: self.wanted }, &[])?;
            *wanted = self.wanted;
        }
        if *forgotten < self.forgotten {
            port.write(FromWriter::Forget { through: self.forgotten }, &[])?;
            *forgotten = self.forgotten;
        }
        Ok(())
    }
}

impl Drivable for Outbox {
    fn is_flushed(&self, _: &mut Tie) -> bool {
        self.is_handed_over()
    }
}

impl Role for Outbox {
    #[inline]
    fn pump(&mut self, tie: &mut Tie) -> bool {
        let Some(attachment) = &mut tie.attachment else { return false };
        let (port, was_carrying) = (&mut attachment.ports[0], !self.carried.is_empty());
        let limit = port.geometry().max_message as usize;
        self.max_message = limit.saturating_sub(amo_ring::durable::OVERHEAD);
        let changed = port.take_nudge() | self.read(port);
        // What finds no room is written after the nudge.
        let _ = self.write(port);
        attachment.flush();
        changed || was_carrying && self.carried.is_empty()
    }

    fn detach(&mut self, mut attachment: Attachment) {
        let port = &mut attachment.ports[0];
        self.read(port);
        let later = std::mem::take(&mut self.carried);
        for (record, message) in port.untaken() {
            if let FromWriter::Append { sequence, call } = record {
                // A number that comes again follows a refusal, which made the earlier ones void.
                self.carried.truncate(self.carried.partition_point(|it| it.0 < sequence));
                self.carried.push_back((sequence, call, message.into()));
            }
        }
        self.carried.extend(later);
        self.carried.retain(|it| (self.stored + 1..=self.submitted).contains(&it.0));
        self.told = None;
    }

    fn wants_records(&self) -> bool {
        true
    }

    fn tick(&self) -> Option<Duration> {
        None
    }
}
