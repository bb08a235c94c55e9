//! The history that the processes of a run record, in such a way that a kill loses nothing that
//! matters.
//!
//! Each process has a file, and an entry is one `write`, so it is the kernel's once the call
//! returns. An entry comes before the act that others could see: `Submitted` before sending, and
//! `Settled` before settling. A line that a kill cuts short thus stands for an act never done.
//!
//! `Seen` alone must come afterwards, since the library moves its cursor before it shows a message.
//! Writing that entry is the listener's whole work, so a kill in between is one before the
//! application did anything. The outcome is then `Unknown`, which allows that. The gap cannot hide
//! a message that was acted on twice, nor one acted on and `NotDelivered`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::runtime::Api;

const EXTENSION: &str = "history";

/// Names a message. In a history file it is the array `[sender, number]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "[u64; 2]", into = "[u64; 2]")]
pub(super) struct Id {
    pub(super) sender: u64,
    pub(super) number: u64,
}

impl From<[u64; 2]> for Id {
    fn from([sender, number]: [u64; 2]) -> Self {
        Self { sender, number }
    }
}

impl From<Id> for [u64; 2] {
    fn from(id: Id) -> Self {
        [id.sender, id.number]
    }
}

/// Nanoseconds on a clock that all processes share.
pub(super) fn now() -> u64 {
    nanos(clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default())
}

pub(super) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

/// The times that follow from the daemons' `wait`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Timing {
    pub(super) wait: Duration,
}

impl Timing {
    /// How long after a fault messages may still fail. A connection that the fault broke can lie
    /// idle for more than one `wait` before it is used.
    pub(super) fn recovery_time(self) -> Duration {
        self.wait * 2
    }

    /// How long packets may go on after the last sender has closed.
    pub(super) fn silence(self) -> Duration {
        self.wait * 3 / 2
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Entry {
    Submitted {
        id: Id,
        service: u64,
        digest: u64,
        deadline: Option<u64>,
    },
    Done {
        id: Id,
        reply: u64,
    },
    NotDelivered {
        id: Id,
        reason: String,
    },
    Unknown {
        id: Id,
        reason: String,
    },
    Closed,
    /// A stream's writer was told that the message has this number.
    Stored {
        id: Id,
        sequence: u64,
    },
    /// A stream's writer was told that the message is not stored, and never will be.
    Refused {
        id: Id,
        reason: String,
    },
    /// A stream's writer got an error in place of an outcome.
    Failed {
        id: Id,
        error: String,
    },
    /// `sequence` is a durable message's number, which `recv_batch` does not give.
    Seen {
        id: Id,
        service: u64,
        reader: u64,
        digest: u64,
        sequence: Option<u64>,
    },
    Settled {
        id: Id,
        reply: u64,
    },
    Dropped {
        id: Id,
    },
    // The rest are the controller's.
    Began(Timing),
    Started {
        role: String,
        process: u64,
        api: Api,
    },
    Killed {
        role: String,
        process: u64,
        until: u64,
    },
    Stopped {
        role: String,
        process: u64,
        until: u64,
    },
    Terminated {
        process: u64,
        until: u64,
    },
    Network {
        what: String,
        until: u64,
    },
    Calm,
    LastPacket,
    Counters(BTreeMap<String, u64>),
    Ended {
        pieces: u64,
    },
}

impl Entry {
    /// The message that the entry is about.
    pub(super) fn id(&self) -> Option<Id> {
        match *self {
            Self::Submitted { id, .. }
            | Self::Done { id, .. }
            | Self::NotDelivered { id, .. }
            | Self::Unknown { id, .. }
            | Self::Stored { id, .. }
            | Self::Refused { id, .. }
            | Self::Failed { id, .. }
            | Self::Seen { id, .. }
            | Self::Settled { id, .. }
            | Self::Dropped { id } => Some(id),
            _ => None,
        }
    }
}

fn file_of(directory: &Path, process: u64) -> PathBuf {
    directory.join(format!("{process}.{EXTENSION}"))
}

/// Whether a process has recorded any entry.
pub(super) fn has_entries(directory: &Path, process: u64) -> bool {
    fs::metadata(file_of(directory, process)).is_ok_and(|file| file.len() > 0)
}

/// Owns one process's history file. All the threads of the process append to it.
pub(super) struct HistoryWriter {
    file: File,
    process: u64,
}

impl HistoryWriter {
    pub(super) fn create(directory: &Path, process: u64) -> Result<Self> {
        let path = file_of(directory, process);
        let file = File::options().create_new(true).append(true).open(&path);
        Ok(Self { file: file.with_context(|| format!("cannot create {path:?}"))?, process })
    }

    pub(super) fn process(&self) -> u64 {
        self.process
    }

    pub(super) fn append(&self, entry: Entry) -> Result<()> {
        self.append_at(now(), entry)
    }

    pub(super) fn append_at(&self, at: u64, entry: Entry) -> Result<()> {
        let mut line = serde_json::to_vec(&(at, entry))?;
        line.push(b'\n');
        (&self.file).write_all(&line).context("cannot write the history")
    }
}

/// Gives `take` each entry of a run with its process and its time: the controller's first, and each
/// process's in the order written.
pub(super) fn read(directory: &Path, mut take: impl FnMut(u64, u64, Entry)) -> Result<()> {
    let mut files = BTreeMap::<u64, PathBuf>::new();
    for file in fs::read_dir(directory).with_context(|| format!("cannot read {directory:?}"))? {
        let path = file?.path();
        if path.extension().is_some_and(|extension| extension == EXTENSION) {
            let process = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
            files.insert(process.with_context(|| format!("{path:?} names no process"))?, path);
        }
    }
    for (process, path) in files {
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
        let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        for (number, line) in (1..).zip(whole) {
            let (at, entry) = serde_json::from_str(line)
                .with_context(|| format!("line {number} of {path:?} is not an entry"))?;
            take(process, at, entry);
        }
    }
    Ok(())
}

/// A file whose presence tells the clients the phase, whenever they were started.
#[derive(Clone, Copy)]
pub(super) enum PhaseFlag {
    /// Listeners may drop messages.
    Storm,
    /// Senders must send their last.
    End,
}

impl PhaseFlag {
    fn path(self, directory: &Path) -> PathBuf {
        directory.join(["storm", "end"][self as usize])
    }

    pub(super) fn set(self, directory: &Path) -> io::Result<()> {
        fs::write(self.path(directory), "")
    }

    pub(super) fn unset(self, directory: &Path) -> io::Result<()> {
        fs::remove_file(self.path(directory))
    }

    pub(super) fn is_set(self, directory: &Path) -> bool {
        self.path(directory).exists()
    }
}

/// The arguments that every client process has.
#[derive(Clone, clap::Args)]
pub(super) struct ClientArguments {
    #[arg(long)]
    pub(super) directory: PathBuf,
    #[arg(long)]
    pub(super) process: u64,
    #[arg(long)]
    pub(super) seed: u64,
    #[arg(long)]
    pub(super) api: Api,
    #[arg(long)]
    socket: PathBuf,
}

impl ClientArguments {
    pub(super) fn history(&self) -> Result<Arc<HistoryWriter>> {
        HistoryWriter::create(&self.directory, self.process).map(Arc::new)
    }

    /// A short spin makes both spinning and sleeping common.
    pub(super) fn options(&self) -> amo::Options {
        amo::Options::new()
            .socket(&self.socket)
            .wait_for_daemon(Duration::from_secs(120))
            .spin(Duration::from_micros(10))
    }
}
