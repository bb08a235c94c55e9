//! What the harness and an end say to each other: one line of JSON at a time, over a socket.

use std::fmt;
use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Usage;

const MAX_LINE: u64 = 4 << 20;

/// How to reach a server that is ready.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Contact {
    /// Its port.
    pub port: u16,
    /// A key or a certificate, made for this trial alone.
    pub credential: Vec<u8>,
}

impl Contact {
    /// With no credential.
    pub fn port(port: u16) -> Self {
        Self { port, credential: Vec::new() }
    }
}

/// What a client found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measurement {
    /// Each latency in nanoseconds, and how often it was seen.
    pub latencies: Vec<(u64, u64)>,
    /// From the first message to the last answer.
    pub elapsed: Duration,
    /// The client's usage before and after.
    pub usage: [Usage; 2],
}

/// From the harness to an end.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// To a client: connect, and warm up.
    Connect(Contact),
    /// To a client: measure.
    Measure,
    /// To a server: tell your usage.
    Account,
}

/// From an end to the harness.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    /// A server's first word.
    Ready(Contact),
    /// The answer to [`Order::Connect`].
    Warm,
    /// The answer to [`Order::Measure`].
    Measured(Box<Measurement>),
    /// The answer to [`Order::Account`].
    Usage(Usage),
    /// The system is not installed.
    Absent(String),
    /// The trial cannot go on.
    Failed(String),
}

/// The error of a system that is not installed, with how to get it.
#[derive(Debug)]
pub struct Absent(pub String);

impl fmt::Display for Absent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Absent {}

impl From<anyhow::Error> for Event {
    fn from(error: anyhow::Error) -> Self {
        match error.downcast() {
            Ok(Absent(why)) => Self::Absent(why),
            Err(error) => Self::Failed(format!("{error:#}")),
        }
    }
}

/// One side of a stream socket.
pub struct Channel(BufReader<File>);

impl Channel {
    /// Takes over a socket. It waits at most `patience` for the other side to speak.
    pub fn new(socket: impl Into<OwnedFd>, patience: Option<Duration>) -> Result<Self> {
        let socket = socket.into();
        set_socket_timeout(&socket, Timeout::Recv, patience)
            .context("the channel to the harness is not a socket")?;
        Ok(Self(BufReader::new(socket.into())))
    }

    /// Sends a line.
    pub fn say(&mut self, what: &impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(what)?;
        line.push(b'\n');
        Ok(self.0.get_mut().write_all(&line)?)
    }

    /// Waits for a line.
    pub fn hear<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = Vec::new();
        match self.0.by_ref().take(MAX_LINE).read_until(b'\n', &mut line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => bail!("no answer came in time"),
            read => ensure!(read? > 0, "the other side ended with no answer"),
        }
        serde_json::from_slice(&line).context("the other side is not this release of amo-bench")
    }
}
