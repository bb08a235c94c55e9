//! Addresses and interfaces that come up after the daemon has been started.

use std::io::{BufRead, BufReader};

use tempfile::TempDir;

use amo_rig::LinkEnd;

use super::*;

fn amod_in(host: &Namespace, directory: &TempDir, arguments: &[&str]) -> Command {
    let mut command = host.confine(amod());
    command
        .arg("--insecure")
        .arg("--socket")
        .arg(directory.path().join("amo.sock"))
        .args(arguments);
    command
}

#[test]
fn a_daemon_waits_for_an_address_or_an_interface_that_comes_late() {
    for (setting, address) in [
        ("listen=10.0.9.1", "10.0.9.1/24"),
        ("listen=[fe80::1%late]", "fe80::1/64"),
        ("metrics=10.0.9.1:9100", "10.0.9.1/24"),
    ] {
        let Some(network) = network(1500) else { return };
        let directory = TempDir::new().unwrap();
        let mut daemon = spawn(&mut amod_in(&network.near, &directory, &["--set", setting]));
        let mut log = BufReader::new(daemon.stderr.take().unwrap()).lines().map(Result::unwrap);
        assert!(log.any(|line| line.contains("waiting up to")), "{setting}");
        Namespace::join(
            LinkEnd::new(&network.near, "late", &[address]),
            LinkEnd::new(&network.far, "late", &[]),
            1500,
        )
        .unwrap();
        assert!(log.any(|line| line.contains("ready")), "{setting}");
    }
}

#[test]
fn one_that_never_comes_is_an_error_that_a_service_manager_retries() {
    let Some(network) = network(1500) else { return };
    std::thread::scope(|scope| {
        for (address, words) in [
            ("10.0.9.1", "cannot listen on 10.0.9.1:7461"),
            ("[fe80::1%never]", "no network interface of that name"),
            ("[fe80::1]", "name its interface"),
        ] {
            let near = &network.near;
            scope.spawn(move || {
                let directory = TempDir::new().unwrap();
                let ran = run(&mut amod_in(near, &directory, &["--listen", address]), b"");
                let error = ran.stderr.lines().last().unwrap_or_default();
                assert!(ran.status == Some(1) && error.contains(words), "{ran:?}");
            });
        }
    });
}
