//! Printing messages, replies and outcomes.

use std::io::{self, IsTerminal, Write};

use amo::Outcome;
use amo_status::escape;
use serde_json::json;

/// Buffered standard output, for bytes that users and peers have supplied.
pub(super) struct Output {
    out: io::BufWriter<io::Stdout>,
    is_terminal: bool,
}

impl Output {
    pub(super) fn new() -> Self {
        Self { out: io::BufWriter::new(io::stdout()), is_terminal: io::stdout().is_terminal() }
    }

    /// Writes the bytes unchanged, except to a terminal, which they must not be able to steer.
    pub(super) fn line(&mut self, bytes: &[u8]) -> io::Result<()> {
        if !self.is_terminal {
            self.out.write_all(bytes)?;
        }
        for chunk in bytes.utf8_chunks().filter(|_| self.is_terminal) {
            self.out.write_all(escape::escape_except(chunk.valid(), &['\t']).as_bytes())?;
            write!(self.out, "{}", chunk.invalid().escape_ascii())?;
        }
        self.out.write_all(b"\n")
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    pub(super) fn json(&mut self, value: &serde_json::Value) -> io::Result<()> {
        writeln!(self.out, "{}", escape::escape_json(&value.to_string()))
    }
}

/// An outcome as `--json` prints it. Only a call has a reply.
pub(super) fn to_json(index: u64, outcome: Outcome<Option<Vec<u8>>>) -> serde_json::Value {
    match outcome {
        Outcome::Done(None) => json!({"index": index, "outcome": "done"}),
        Outcome::Done(Some(reply)) => match String::from_utf8(reply) {
            Ok(text) => json!({"index": index, "outcome": "done", "reply": text}),
            Err(bytes) => {
                json!({"index": index, "outcome": "done", "reply_base64": data_encoding::BASE64.encode(bytes.as_bytes())})
            }
        },
        Outcome::NotDelivered(reason) => {
            json!({"index": index, "outcome": "not_delivered", "reason": reason.name()})
        }
        Outcome::Unknown(reason) => {
            json!({"index": index, "outcome": "unknown", "reason": reason.name()})
        }
    }
}
