//! `amo doctor`: each thing that can be wrong with a host, and its fix.

mod daemon;
mod files;
mod host;
mod peer;
mod streams;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use amo_ring::paths;
use anyhow::Result;

use super::{Exit, format, status, timeout};

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    #[arg(help = "host[:port] of another daemon, to try as well", value_parser = super::ping::host)]
    peer: Option<String>,
    /// The daemon's config file [default: /etc/amo/amod.toml, unless a socket is named]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Its key file, if the config file does not name it [default: /etc/amo/amo.key, likewise]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// How long to wait for each answer
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = amo_config::parse_duration)]
    timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Severity {
    Good,
    /// The host works, but less well than it could.
    Warning,
    Failure,
}

#[derive(Debug)]
struct Finding {
    severity: Severity,
    text: String,
    fix: Option<String>,
}

impl Finding {
    fn good(text: impl Into<String>) -> Self {
        Self { severity: Severity::Good, text: text.into(), fix: None }
    }

    fn warning(text: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, text: text.into(), fix: Some(fix.into()) }
    }

    fn failure(text: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { severity: Severity::Failure, ..Self::warning(text, fix) }
    }

    /// Most of amo's errors end in their own fix, after a semicolon. `fix` is for the others.
    fn error(error: impl std::fmt::Display, fix: &str) -> Self {
        let text = format!("{error:#}");
        let (cause, fix) = text.rsplit_once("; ").unwrap_or((&text, fix));
        Self::failure(cause, fix)
    }
}

/// Prints each finding as it is made, since a later one may take seconds.
struct Report {
    has_colour: bool,
    exit: Exit,
}

impl Report {
    fn add(&mut self, topic: &str, findings: impl IntoIterator<Item = Finding>) -> io::Result<()> {
        for Finding { severity, text, fix } in findings {
            let (word, colour) = [("ok  ", 32), ("warn", 33), ("FAIL", 31)][severity as usize];
            let word =
                if self.has_colour { format!("\x1b[{colour}m{word}\x1b[0m") } else { word.into() };
            writeln!(io::stdout(), "{word}  {topic:<8}  {}", format::escape(&text))?;
            if let Some(fix) = fix {
                writeln!(io::stdout(), "{:>14}  {}", "fix:", format::escape(&fix))?;
            }
            if severity == Severity::Failure {
                self.exit = Exit::Failure;
            }
        }
        Ok(())
    }
}

fn has_colour() -> bool {
    let variable = |name| std::env::var_os(name).unwrap_or_default();
    io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
}

pub(super) fn run(
    socket: Option<PathBuf>,
    arguments: &Arguments,
    hooks: crate::DaemonHooks,
) -> Result<Exit> {
    let mut report = Report { has_colour: has_colour(), exit: Exit::Done };
    let named = socket.clone().or_else(paths::named_socket);
    let files = files::Files::find(arguments, named.is_none());
    let (config, verdict) = files.config(hooks);
    // As for amod, the file's socket comes between the option and the environment.
    let socket = socket.or_else(|| config.socket.clone()).or(named);
    let options = socket.iter().fold(amo::Options::new(), amo::Options::socket);
    let options = timeout::limit(&options, Some(arguments.timeout)).wait_for_daemon(Duration::ZERO);
    let answer = status::fetch(&options);
    let status = answer.as_ref().ok();

    report.add("kernel", [host::kernel(), host::io_uring(status, (hooks.check_io_uring)())])?;
    report.add("limits", host::limits(&config, status))?;
    report.add("config", verdict)?;
    report.add("key", files.key(&config).into_iter().chain(status.map(daemon::encryption)))?;
    let (client, findings) = daemon::attach(&options, &answer, arguments.timeout);
    report.add("socket", findings)?;
    let streams = status.and_then(|status| status.streams.as_ref());
    report.add("streams", streams.into_iter().flat_map(streams::check))?;
    report.add("history", status.into_iter().flat_map(daemon::history))?;
    report.add("peer", [peer::check(&options, client.as_ref(), arguments)])?;
    Ok(report.exit)
}
