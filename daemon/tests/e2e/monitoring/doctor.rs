//! `amo doctor`.

use std::net::UdpSocket;

use crate::bed::*;

/// Fails unless a line starts with `start` and has `cause`, and the next one is a fix with `fix`.
#[track_caller]
fn assert_finds(ran: &Ran, start: &str, cause: &str, fix: &str) {
    let lines: Vec<_> = ran.text().lines().collect();
    let is_it = |pair: &[&str]| {
        let is_fix = pair[1].trim().starts_with("fix:") && pair[1].contains(fix);
        pair[0].starts_with(start) && pair[0].contains(cause) && is_fix
    };
    assert!(lines.windows(2).any(is_it), "{cause}: {}", ran.text());
}

fn doctor(host: &Daemon, arguments: &[&str]) -> Ran {
    run(amo(host, &["doctor"]).args(arguments), b"")
}

#[test]
fn a_sound_host_and_its_peer_pass() {
    let key = Daemon::key_file().unwrap();
    let arguments = ["--key-file", key.to_str().unwrap()];
    let (near, far) = pair(&arguments);
    let peer = far.address().to_string();
    let ran = doctor(&near, &[&arguments[..], &[&peer, "--timeout", "60s"]].concat());
    assert!(ran.status == Some(0) && !ran.text().contains('\x1b'), "{}", ran.text());
    for good in ["kernel    Linux", "has a key", "serves this user", &format!("{peer} answers in")]
    {
        let is_good = |line: &str| line.starts_with("ok ") && line.contains(good);
        assert!(ran.text().lines().any(is_good), "{good}: {}", ran.text());
    }
}

#[test]
fn each_fault_of_a_host_is_named_with_its_fix() {
    let (key, config) = (Daemon::key_file().unwrap(), tempfile::NamedTempFile::new().unwrap());
    chmod(&key, 0o644);
    std::fs::write(&config, "wiat = '1s'").unwrap();
    let program = || crate::kernels::amod_limited("--nofile=100");
    let mut host =
        Daemon::start(program, &settings(&["socket_buffer=512MiB", "backend=epoll"])).unwrap();
    let ran = doctor(&host, &[]);
    assert_eq!(ran.status, Some(0), "warnings are no failure: {}", ran.text());
    assert_finds(&ran, "warn  kernel", "epoll", "");
    assert_finds(&ran, "warn  limits", "cut from 512 MiB", "net.core.rmem_max=536870912");
    assert_finds(&ran, "warn  limits", "100 open files", "LimitNOFILE");

    host.process.kill();
    let files = ["--key-file", key.to_str().unwrap(), "--config", config.path().to_str().unwrap()];
    let ran = doctor(&host, &files);
    assert_eq!(ran.status, Some(1));
    assert_finds(&ran, "FAIL  key", "0644", "chmod 600");
    assert_finds(&ran, "FAIL  config", ":1: there is no key", "did you mean wait?");
    assert_finds(&ran, "FAIL  socket", host.socket().to_str().unwrap(), "start one with `amod`");
}

#[test]
fn each_fault_of_a_peer_is_named_with_its_fix() {
    let key = Daemon::key_file().unwrap();
    let (near, keyed) = (keyless_daemon(&[]), daemon(&["--key-file", key.to_str().unwrap()]));
    let (other, far) = (keyless_daemon(&["--set", "window=8"]), keyless_daemon(&[]));
    let (silent, narrow) = (UdpSocket::bind("127.0.0.1:0").unwrap(), relay(&far));
    narrow.set_filter(|_, datagram| datagram.len() < 600);
    for (peer, cause, fix) in [
        (silent.local_addr().unwrap(), "does not answer", "firewall"),
        (keyed.address(), "the peer has a key", "--key-file"),
        (other.address(), "differ in window", "alike on both"),
        (narrow.address(), "but not a large one", "MTU"),
    ] {
        // On a busy machine a peer may be too slow to show its fault.
        let (mut patience, mut ran) = (200, None);
        while ran.as_ref().is_none_or(|ran: &Ran| !ran.text().contains(cause) && patience < 20_000)
        {
            ran = Some(doctor(&near, &[&peer.to_string(), "--timeout", &format!("{patience}ms")]));
            patience *= 4;
        }
        assert_finds(&ran.unwrap(), "FAIL  peer", cause, fix);
    }
    assert_finds(&doctor(&keyed, &[]), "warn  history", "a peer with no key", "same key file");
}
