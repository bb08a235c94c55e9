//! The running daemon: whether it serves this user, and what it has been through.

use std::net::SocketAddr;
use std::time::Duration;

use amo::{Client, Reason};
use amo_status::PING_SERVICE;
use amo_status::Status;
use anyhow::Result;

use super::Finding;

const SEE_LOG: &str = "read the daemon's log: its standard error, or `journalctl -u amod`";
const SAME_KEY: &str = "give every host the same key file";

/// The counters that point to a mistake: each with what it counts, and the fix.
const WARNING_COUNTERS: [(&str, &str, &str); 11] = [
    ("dropped_key_mismatch", "handshakes with another key", SAME_KEY),
    ("dropped_key_required", "datagrams from a peer with no key", SAME_KEY),
    ("dropped_no_key", "encrypted datagrams, which need a key here", SAME_KEY),
    ("dropped_version", "datagrams of another wire version", "run one release on every host"),
    ("dropped_clock_skew", "requests from a clock that is ahead", "synchronise the clocks"),
    (
        "dropped_socket_buffer",
        "datagrams dropped at a full socket",
        "raise socket_buffer or shards",
    ),
    ("send_errors_denied", "sends that a firewall refused", "let the daemon's UDP port out"),
    ("cache_evictions", "entries dropped from a full cache", "raise cache_entries"),
    ("clients_over_limit", "clients refused at a limit", "raise the limit that their error names"),
    ("reloads_failed", "reloads that failed", SEE_LOG),
    ("log_lines_lost", "log lines lost", "have something read the daemon's standard error"),
];

pub(super) fn encryption(status: &Status) -> Finding {
    const FIX: &str = "save the output of `amo keygen` on every host, and give it to --key-file";
    let is_open = |it: &&String| it.parse().is_ok_and(|it: SocketAddr| !it.ip().is_loopback());
    match status.listen.iter().find(is_open) {
        None if status.encrypted => Finding::warning(
            "the daemon has a key, but listens on loopback only, so it reaches no other host",
            "unset listen, or add an address of this host to it",
        ),
        Some(_) if status.encrypted => Finding::good("the daemon encrypts every link"),
        Some(open) => Finding::warning(
            format!("the daemon has no key, so anyone who can reach {open} can make calls"),
            FIX,
        ),
        None => Finding::warning("the daemon has no key, so it reaches no other host", FIX),
    }
}

/// Attaches and calls the daemon itself. Returns the client if that works, and what was found.
pub(super) fn attach(
    options: &amo::Options,
    status: &Result<Status>,
    timeout: Duration,
) -> (Option<Client>, Vec<Finding>) {
    let attach = || {
        let Status { version, pid, .. } =
            status.as_ref().map_err(|it| Finding::error(it, SEE_LOG))?;
        let client = options.connect().map_err(|it| Finding::error(it, SEE_LOG))?;
        let own =
            client.sender(&format!("/{PING_SERVICE}")).map_err(|it| Finding::error(it, SEE_LOG))?;
        // The rules may keep this user from this service, and not from others.
        if let Some(reason) =
            own.with_timeout(timeout).call([]).reason().filter(|&it| it != Reason::Denied)
        {
            return Err(Finding::error(format!("a call to the daemon failed: {reason}"), SEE_LOG));
        }
        let ours = env!("CARGO_PKG_VERSION");
        let stale = (version != ours).then(|| {
            let text = format!("the daemon is release {version}, and this command {ours}");
            Finding::warning(text, "restart amod, or upgrade the older one")
        });
        let good = Finding::good(format!("amod {version}, pid {pid}, serves this user"));
        Ok((Some(client), [good].into_iter().chain(stale).collect()))
    };
    attach().unwrap_or_else(|failure| (None, vec![failure]))
}

pub(super) fn history(status: &Status) -> impl Iterator<Item = Finding> {
    WARNING_COUNTERS.into_iter().filter_map(|(counter, what, fix)| match status.counter(counter) {
        0 => None,
        count => Some(Finding::warning(format!("{what}: {count} since the daemon started"), fix)),
    })
}
