//! `amo`: the command line. `amo-daemon` installs it; this crate is internal, and may change in any
//! release.

mod check;
mod demo;
mod doctor;
mod durable;
mod format;
mod input;
mod keygen;
mod listen;
mod manuals;
mod output;
mod ping;
mod reload;
mod screen;
mod send;
mod signals;
mod status;
mod streams;
mod timeout;
mod top;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use amo::Outcome;
use amo_config::Config;
use amo_status::escape;

/// What the commands need to know of `amod`. The program that has both supplies it.
#[derive(Clone, Copy)]
pub struct DaemonHooks {
    /// Its options, for its man page and its completions.
    pub command: fn() -> clap::Command,
    /// Fills in what it would choose on this host, and checks the users, groups and processors.
    pub complete_config: fn(&Config) -> anyhow::Result<Config>,
    /// Tests whether this process may use io_uring.
    pub check_io_uring: fn() -> io::Result<()>,
}

/// Sends, receives and inspects at-most-once messages, through this host's amod.
#[derive(clap::Parser, Debug)]
#[command(name = "amo", version, after_help = EXIT_HELP)]
pub struct Arguments {
    /// The daemon's socket [default: $AMO_SOCKET, then this user's daemon, then the system's]
    #[arg(long, global = true, value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

const EXIT_HELP: &str = "Exit status: 0 all done, 3 some not delivered and none unknown, \
    4 some unknown, 2 usage, 1 any other failure.";

#[derive(clap::Subcommand, Debug)]
enum Command {
    /// Print each message sent to a service as a line, then settle it
    Listen(listen::Arguments),
    /// Send a message, or each line of standard input
    Send(send::Arguments),
    /// Make a call, or one for each line of standard input, and print the replies
    Call(send::Arguments),
    /// Show the daemon's shards, services, peers and counters
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// List the durable streams with their backlogs, collect outcomes, or drop one
    Streams(streams::Arguments),
    /// Watch the daemon's rates, services and peers; q ends it
    Top(top::Arguments),
    /// Check the kernel, the limits, the key, the daemon and a peer, and print each fix
    Doctor(doctor::Arguments),
    /// Time calls to another host's daemon
    Ping(ping::Arguments),
    /// Print a new cluster key, to be saved as a key file on every host
    Keygen,
    /// Check a config file, with its key file and its users, and print the settings that it gives
    CheckConfig(check::Arguments),
    /// Have the daemon read its files again, and say what has changed or why nothing has
    Reload {
        /// Hand over these keys, to a daemon that got its own as a systemd credential
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Print a completion script for a shell
    Completions(manuals::Completions),
    /// Write the man pages under a directory such as /usr/share/man
    #[command(hide = true)]
    ManPages { directory: PathBuf },
    /// Run two daemons through packet loss and a crash, and count what arrives
    Demo(demo::Arguments),
}

/// How a command ends, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Exit {
    #[default]
    Done = 0,
    Failure = 1,
    NotDelivered = 3,
    Unknown = 4,
}

impl Exit {
    fn of<T>(outcome: &Outcome<T>) -> Self {
        match outcome {
            Outcome::Done(_) => Self::Done,
            Outcome::NotDelivered(_) => Self::NotDelivered,
            Outcome::Unknown(_) => Self::Unknown,
        }
    }
}

impl Arguments {
    /// Runs the command.
    pub fn run(self, daemon: DaemonHooks) -> ExitCode {
        let options = self.socket.iter().fold(amo::Options::new(), amo::Options::socket);
        let result = match self.command {
            Command::Listen(arguments) => listen::run(&options, &arguments),
            Command::Send(arguments) => send::run(&options, arguments, false),
            Command::Call(arguments) => send::run(&options, arguments, true),
            Command::Status { json } => status::run(&options, json),
            Command::Streams(arguments) => streams::run(&options, &arguments),
            Command::Top(arguments) => top::run(&options, &arguments),
            Command::Doctor(arguments) => doctor::run(self.socket, &arguments, daemon),
            Command::Ping(arguments) => ping::run(&options, &arguments),
            Command::Keygen => keygen::run(),
            Command::CheckConfig(arguments) => check::run(&arguments, daemon),
            Command::Reload { key_file } => reload::run(&options, key_file.as_deref()),
            Command::Completions(arguments) => manuals::completions(arguments, daemon),
            Command::ManPages { directory } => manuals::man_pages(&directory, daemon),
            Command::Demo(arguments) => demo::run(&arguments),
        };
        result.map_or_else(|error| fail(&error), |exit| ExitCode::from(exit as u8))
    }
}

/// Parses a command line, or exits. An error that quotes a bad argument does so with escapes.
pub fn parse<T: clap::Parser>(arguments: impl Iterator<Item = OsString>) -> T {
    T::try_parse_from(arguments).unwrap_or_else(|error| {
        let message = error.to_string();
        let escaped = escape::escape_except(&message, &['\n']);
        if escaped == message {
            error.exit();
        }
        let _ = io::stderr().write_all(escaped.as_bytes());
        std::process::exit(error.exit_code())
    })
}

fn fail(error: &anyhow::Error) -> ExitCode {
    // Whoever closed the pipe has all that they wanted.
    if error
        .downcast_ref::<io::Error>()
        .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
    {
        let message = escape::escape_except(&format!("{error:#}"), &['\n']);
        let _ = writeln!(io::stderr(), "amo: {message}");
    }
    let is_usage = matches!(error.downcast_ref(), Some(amo::Error::Address { .. }));
    let exit =
        if error.is::<timeout::AttachTimedOut>() { Exit::NotDelivered } else { Exit::Failure };
    ExitCode::from(if is_usage { 2 } else { exit as u8 })
}
