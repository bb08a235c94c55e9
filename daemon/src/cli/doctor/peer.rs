//! Another host's daemon, tried with a small call and a large one.

use std::time::Instant;

use amo::{Client, Reason, Sender};

use super::{Arguments, Finding};
use crate::cli::figures;
use crate::shard::PING;

/// Enough to need datagrams of full size.
const LARGE: usize = 16 << 10;

pub(super) fn check(
    client: Option<&Client>,
    Arguments { peer, timeout, .. }: &Arguments,
) -> Finding {
    let (host, client) = match (peer, client) {
        (Some(host), Some(client)) => (host, client),
        (Some(host), None) => {
            return Finding::failure(
                format!("{host} was not tried"),
                "mend this host's daemon first",
            );
        }
        (None, _) => return Finding::good("none was named; `amo doctor HOST` tries one"),
    };
    match client.sender(&format!("{host}/{PING}")) {
        Ok(sender) => try_calls(&sender.with_timeout(*timeout), host),
        Err(error) => Finding::error(error, "give host[:port]"),
    }
}

fn try_calls(sender: &Sender, host: &str) -> Finding {
    // The first call has the handshakes to do, so the second is the one to time.
    let mut took = 0.0;
    for _ in 0..2 {
        let start = Instant::now();
        if let Some(reason) = sender.call([]).reason() {
            return explain(host, reason);
        }
        took = start.elapsed().as_secs_f64();
    }
    match sender.call([0; LARGE]).reason() {
        None | Some(Reason::TooLarge) => {
            Finding::good(format!("{host} answers in {}", figures::time(took)))
        }
        Some(Reason::Deadline | Reason::Unreachable) => Finding::failure(
            format!("{host} answers a small call, but not a large one"),
            "the path must carry 1,200 bytes of UDP payload: raise its MTU, or lower datagram_size",
        ),
        Some(reason) => explain(host, reason),
    }
}

fn explain(host: &str, reason: Reason) -> Finding {
    let fix = match reason {
        Reason::Deadline | Reason::Unreachable => {
            return Finding::failure(
                format!("{host} does not answer"),
                "run `amo doctor` there, and open the UDP port (7461 by default) in each firewall",
            );
        }
        Reason::Unresolved => "check the name with `getent hosts`, or give an address",
        Reason::NoRoute => "add an address of that family, beyond loopback, to listen",
        Reason::Denied => "let this user send to amo.ping in the rules, or ask as one who may",
        Reason::Busy | Reason::Quota => "see which limit in `amo status`, here and there",
        Reason::GuardMismatch
        | Reason::SequenceMismatch
        | Reason::WindowMismatch
        | Reason::IncarnationMismatch
        | Reason::TimingMismatch => "set it alike on both hosts, and restart",
        _ => "try again, and read both daemons' logs",
    };
    Finding::error(format!("{host}: {reason}"), fix)
}
