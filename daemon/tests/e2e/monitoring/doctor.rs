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

/// Tries `peer` with ever longer timeouts, since a busy machine may be too slow to show `cause`.
fn doctor_until(host: &Daemon, peer: &str, cause: &str) -> Ran {
    let mut timeout_ms = 200;
    loop {
        let ran = doctor(host, &[peer, "--timeout", &format!("{timeout_ms}ms")]);
        if ran.text().contains(cause) || timeout_ms > 10_000 {
            return ran;
        }
        timeout_ms *= 4;
    }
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
    narrow.set_filter(|_, datagram| datagram.len() < 400);
    for (peer, cause, fix) in [
        (silent.local_addr().unwrap(), "does not answer", "firewall"),
        (keyed.address(), "the peer has a key", "--key-file"),
        (other.address(), "differ in window", "alike on both"),
        (narrow.address(), "but not a large one", "MTU"),
    ] {
        assert_finds(&doctor_until(&near, &peer.to_string(), cause), "FAIL  peer", cause, fix);
    }
    assert_finds(&doctor(&keyed, &[]), "warn  history", "a peer with no key", "same key file");
}

#[test]
fn a_stream_that_waits_is_a_warning_and_a_broken_one_a_failure() {
    let (near, mut far) = pair(&["--state-dir=state"]);
    let stream = near.options().stream("orders", &format!("{}/test", far.address())).unwrap();
    let echo = Echo::at(&far);
    assert!(stream.call("first").unwrap().1.is_done());
    let check = || doctor(&near, &["--timeout", "60s"]);
    assert!(check().text().contains("ok    streams"), "{}", check().text());

    echo.finish();
    far.process.kill();
    std::fs::remove_dir_all(far.directory().join("state/streams")).unwrap();
    far.restart().unwrap();
    let _echo = Echo::at(&far);
    stream.send("second").unwrap();
    until("it is broken", || near.status().unwrap()["streams"]["outgoing"][0]["broken"] == true);
    let ran = check();
    assert_eq!(ran.status, Some(1));
    assert_finds(&ran, "FAIL  streams", "no record of stream", "amo streams --drop");

    drop(stream);
    near.options().drop_stream("orders").unwrap();
    near.options().stream("unheard", "/nobody").unwrap().send("hello").unwrap();
    until("it waits", || check().text().contains("is waiting"));
    let ran = check();
    assert_eq!(ran.status, Some(0), "{}", ran.text());
    assert_finds(&ran, "warn  streams", "unheard", "/nobody");
}

#[test]
fn a_fault_of_this_hosts_network_is_not_blamed_on_the_peer() {
    if !is_root("a firewall in a namespace") {
        return;
    }
    let network = amo_rig::Routed::new(1500).unwrap();
    let host = network.near.clone();
    let arguments = ["--insecure", "--listen", "0.0.0.0:0"];
    let near = Daemon::start(move || host.confine(amod()), &arguments).unwrap();
    let drop_udp = "chain out { type filter hook output priority 0; meta l4proto udp drop; };";
    for (commands, cause, fix) in [
        (&[format!("nft table inet test {{ {drop_udp} }}")][..], "this host's firewall", "nft"),
        (&["nft flush ruleset".into(), "ip route del default".into()], "no route", "ip route"),
    ] {
        commands.iter().for_each(|command| drop(network.near.run(command).unwrap()));
        let peer = amo_rig::Routed::FAR.to_string();
        assert_finds(&doctor_until(&near, &peer, cause), "FAIL  peer", cause, fix);
    }
}
