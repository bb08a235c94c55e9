//! `AMO_TEST_BACKEND`: `auto`, `uring`, `epoll`, `xdp`, or `xdp,uring` for each of those in turn.
//!
//! With xdp, a test's loopback is a [`Lan`] of its own, on which each daemon has a host.

use std::cell::Cell;
use std::process::Command;
use std::sync::LazyLock;

use amo_rig::{Daemon, Lan};

static BACKENDS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let names = std::env::var("AMO_TEST_BACKEND").unwrap_or("auto".into());
    names.split(',').map(String::from).collect()
});

thread_local! {
    static LAN: Lan = Lan::enter().unwrap();
    static STARTED: Cell<usize> = const { Cell::new(0) };
}

fn uses_xdp() -> bool {
    BACKENDS.iter().any(|name| name == "xdp")
}

/// The backend of a daemon that is not on xdp.
pub(crate) fn on_sockets() -> &'static str {
    BACKENDS.iter().find(|&name| name != "xdp").map_or("auto", String::as_str)
}

/// Comes before a test binds anything that a daemon must reach.
pub(crate) fn enter_lan() {
    if uses_xdp() {
        LAN.with(|_| ());
    }
}

/// The arguments for this test's next daemon that has an `eth0`.
pub(crate) fn next_backend() -> &'static [&'static str] {
    let turn = STARTED.replace(STARTED.get() + 1) % BACKENDS.len();
    if BACKENDS[turn] == "xdp" { &Lan::XDP } else { &[] }
}

/// A daemon whose arguments name an address of its own stays where that address is, on sockets.
pub(crate) fn start(program: fn() -> Command, arguments: &[&str]) -> Daemon {
    let is_placed = |it: &&str| *it == "--listen" || it.contains("127.0.0.1");
    if !uses_xdp() || arguments.iter().any(is_placed) {
        return Daemon::start(program, arguments).unwrap();
    }
    let (host, ip) = LAN.with(Lan::host).unwrap();
    let (listen, backend) = (format!("{ip}:7461"), next_backend());
    let program = move || {
        let mut command = host.confine(program());
        command.args(backend);
        command
    };
    Daemon::start_at(program, arguments, &listen).unwrap()
}
