//! The kernel and the limits: the daemon's own if it runs, and otherwise what one would get here.

use std::io;

use amo_config::Config;
use amo_status::{Limits, Status};
use rustix::process::{Resource, geteuid, getrlimit};

use super::Finding;
use crate::format::bytes;

/// The descriptors that the daemon needs for itself, roughly.
const DAEMON_OWN_FILES: u64 = 64;

fn sysctl(name: &str) -> Option<usize> {
    std::fs::read_to_string(format!("/proc/sys/{name}")).ok()?.trim().parse().ok()
}

pub(super) fn kernel() -> Finding {
    judge_release(&rustix::system::uname().release().to_string_lossy())
}

fn judge_release(release: &str) -> Finding {
    let numbers =
        release.split(|c: char| !c.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    match numbers.take(2).lt([6, 1]) {
        true => Finding::warning(format!("Linux {release} is too old"), "upgrade to Linux 6.1"),
        false => Finding::good(format!("Linux {release}")),
    }
}

pub(super) fn io_uring(status: Option<&Status>, trial: io::Result<()>) -> Finding {
    match (status.map(|it| &*it.backend), trial) {
        (None, Ok(())) => Finding::good("io_uring is allowed"),
        (Some("epoll"), Ok(())) => Finding::warning(
            "the daemon uses epoll, though io_uring is allowed here",
            "set backend = \"auto\"; if it is, the daemon's log says what denied it io_uring",
        ),
        (None | Some("epoll"), Err(error)) => Finding::warning(
            format!("io_uring is denied, so epoll is used: {error}"),
            uring_fix(&error, sysctl("kernel/io_uring_disabled")),
        ),
        (Some(backend), _) => Finding::good(format!("the daemon's backend is {backend}")),
    }
}

fn uring_fix(error: &io::Error, disabled: Option<usize>) -> &'static str {
    match (error.raw_os_error(), disabled) {
        (Some(libc::EPERM), Some(1..)) => "sysctl -w kernel.io_uring_disabled=0",
        (Some(libc::ENOMEM), _) => "raise the memlock limit: ulimit -l, or LimitMEMLOCK in a unit",
        (Some(libc::EINVAL), _) => "upgrade to Linux 6.1",
        _ => "allow io_uring_setup and io_uring_enter in the container's seccomp profile",
    }
}

pub(super) fn limits(config: &Config, status: Option<&Status>) -> Vec<Finding> {
    // Root is not held to `rmem_max`.
    let most = sysctl("net/core/rmem_max").filter(|_| !geteuid().is_root());
    let foreseen = Limits {
        max_clients: config.max_clients,
        max_memory: 0,
        open_files: getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX),
        socket_buffer: config.socket_buffer,
        socket_buffer_granted: most.unwrap_or(usize::MAX),
    };
    let limits = status.map_or(&foreseen, |status| &status.limits);
    let fullness = status.into_iter().flat_map(|status| {
        let clients = nearly_full("max_clients", status.clients.len(), limits.max_clients);
        clients.into_iter().chain(nearly_full("max_memory", status.memory_bytes, limits.max_memory))
    });
    [buffers(limits), open_files(limits)].into_iter().chain(fullness).collect()
}

fn buffers(
    &Limits { socket_buffer: asked, socket_buffer_granted: granted, .. }: &Limits,
) -> Finding {
    let [wanted, got] = [asked, granted].map(|size| bytes(size as u64));
    if granted >= asked {
        return Finding::good(format!("socket buffers of {wanted}"));
    }
    Finding::warning(
        format!("socket buffers are cut from {wanted} to {got}, so bursts will be dropped"),
        format!("sysctl -w net.core.rmem_max={asked} net.core.wmem_max={asked}, and restart amod"),
    )
}

fn open_files(&Limits { open_files, max_clients, .. }: &Limits) -> Finding {
    match max_clients as u64 + DAEMON_OWN_FILES {
        needed if open_files < needed => Finding::warning(
            format!("{open_files} open files are too few for max_clients = {max_clients}"),
            format!("raise the hard limit to {needed}: ulimit -Hn, or LimitNOFILE in a unit"),
        ),
        _ => Finding::good(format!("{open_files} open files")),
    }
}

/// Warns at three quarters of a limit, since a single user is refused at seven eighths.
pub(super) fn nearly_full(key: &str, used: usize, limit: usize) -> Option<Finding> {
    (used >= limit - limit / 4).then(|| {
        let text = format!("{used} of {key} = {limit} are in use");
        Finding::warning(text, format!("see who has them in `amo status`, or raise {key}"))
    })
}

#[cfg(test)]
mod tests {
    use super::super::Severity::{Good, Warning};
    use super::*;

    #[test]
    fn releases_are_compared_by_number() {
        let releases = ["5.15.0-91-generic", "6.0.19", "6.1.0-18-amd64", "6.18-rc1", "10.0"];
        assert_eq!(
            releases.map(|it| judge_release(it).severity),
            [Warning, Warning, Good, Good, Good]
        );
    }

    #[test]
    fn each_cause_of_a_denial_has_its_own_fix() {
        for (errno, disabled, fix) in [
            (libc::EPERM, Some(2), "io_uring_disabled"),
            (libc::EPERM, Some(0), "seccomp"),
            (libc::ENOSYS, None, "seccomp"),
            (libc::ENOMEM, Some(0), "memlock"),
        ] {
            assert!(uring_fix(&io::Error::from_raw_os_error(errno), disabled).contains(fix));
        }
    }
}
