//! The control channel between the harness and an end: lines of JSON over a socket.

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
    /// The server's port.
    pub port: u16,
    /// A key or a certificate, made for this trial alone.
    pub credential: Vec<u8>,
}

impl Contact {
    /// A contact that has no credential.
    pub fn port(port: u16) -> Self {
        Self { port, credential: Vec::new() }
    }
}

/// What a client measured in one trial.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measurement {
    /// Each latency in nanoseconds, and how often it was seen.
    pub latencies: Vec<(u64, u64)>,
    /// The time from the first message to the last answer.
    pub elapsed: Duration,
    /// The client's usage before and after the measurement.
    pub usage: [Usage; 2],
}

/// A request from the harness to an end.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// To a client: connect, and warm up.
    Connect(Contact),
    /// To a client: measure.
    Measure,
    /// To a server: report your usage.
    #[serde(rename = "Account")]
    ReportUsage,
}

/// A message from an end to the harness.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    /// A server's first message: it is listening.
    Ready(Contact),
    /// The answer to [`Request::Connect`].
    #[serde(rename = "Warm")]
    WarmedUp,
    /// The answer to [`Request::Measure`].
    Measured(Box<Measurement>),
    /// The answer to [`Request::ReportUsage`].
    Usage(Usage),
    /// The system is not installed.
    Absent(String),
    /// The trial cannot go on.
    Failed(String),
}

/// The error for a system that is not installed. Its text says how to install the system.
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

/// One side of the control channel. The harness has one for each end, and each end has one.
pub struct Channel(BufReader<File>);

impl Channel {
    /// Takes over a stream socket. Each `receive` waits for at most `timeout`.
    pub fn new(socket: impl Into<OwnedFd>, timeout: Option<Duration>) -> Result<Self> {
        let socket = socket.into();
        set_socket_timeout(&socket, Timeout::Recv, timeout)
            .context("the channel to the harness is not a socket")?;
        Ok(Self(BufReader::new(socket.into())))
    }

    /// Sends one message.
    pub fn send(&mut self, message: &impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        Ok(self.0.get_mut().write_all(&line)?)
    }

    /// Waits for one message.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = Vec::new();
        match self.0.by_ref().take(MAX_LINE).read_until(b'\n', &mut line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => bail!("no answer came in time"),
            read => ensure!(read? > 0, "the other side ended with no answer"),
        }
        serde_json::from_slice(&line).context("the other side is not this release of amo-bench")
    }
}
