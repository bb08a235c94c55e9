//! Another host's daemon, tried with a small call and a large one.

use std::time::Instant;

use amo::{Client, Reason, Sender};
use amo_status::PING_SERVICE;
use amo_status::Status;

use super::{Arguments, Finding};
use crate::{format, status};

/// Enough to need datagrams of full size.
const LARGE_CALL_BYTES: usize = 16 << 10;

/// Sends that this host's kernel refuses: each with its counter, its cause and the fix.
const LOCAL_FAULTS: [(&str, &str, &str); 2] = [
    (
        "send_errors_denied",
        "this host's firewall refuses the daemon's datagrams",
        "let UDP out from the daemon's port: see `nft list ruleset`, or IPAddressDeny in its unit",
    ),
    (
        "send_errors_no_route",
        "this host has no route for the daemon's datagrams",
        "check `ip route get ADDRESS`, and that the interface is up",
    ),
];

pub(super) fn check(
    options: &amo::Options,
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
    match client.sender(&format!("{host}/{PING_SERVICE}")) {
        Ok(sender) => try_calls(options, &sender.with_timeout(*timeout), host),
        Err(error) => Finding::error(error, "give host[:port]"),
    }
}

/// Blames this host for a call that got no answer, if its kernel has refused sends since `before`.
fn local_fault(
    options: &amo::Options,
    before: Option<&Status>,
    host: &str,
    reason: Reason,
) -> Option<Finding> {
    let before = before.filter(|_| matches!(reason, Reason::Deadline | Reason::Unreachable))?;
    let after = status::fetch(options).ok()?;
    let has_risen = |counter| after.counter(counter) > before.counter(counter);
    let (_, cause, fix) = LOCAL_FAULTS.into_iter().find(|(counter, ..)| has_risen(counter))?;
    Some(Finding::failure(format!("{host} was not reached: {cause}"), fix))
}

fn try_calls(options: &amo::Options, sender: &Sender, host: &str) -> Finding {
    let before = status::fetch(options).ok();
    let local_fault = |reason| local_fault(options, before.as_ref(), host, reason);
    // The first call has the handshakes to do, so the second is the one to time.
    let mut took = 0.0;
    for _ in 0..2 {
        let start = Instant::now();
        if let Some(reason) = sender.call([]).reason() {
            return local_fault(reason).unwrap_or_else(|| explain(host, reason));
        }
        took = start.elapsed().as_secs_f64();
    }
    let reason = sender.call([0; LARGE_CALL_BYTES]).reason();
    if let Some(fault) = reason.and_then(local_fault) {
        return fault;
    }
    match reason {
        None | Some(Reason::TooLarge) => {
            Finding::good(format!("{host} answers in {}", format::time(took)))
        }
        Some(Reason::Deadline | Reason::Unreachable) => Finding::failure(
            format!("{host} answers a small call, but not a large one"),
            "the path must carry 512 bytes of UDP payload: raise its MTU, and look for a firewall that drops by size",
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
