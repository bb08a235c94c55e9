//! Host names, looked up in files and at a name server of the test's own.

use std::fs;
use std::net::UdpSocket;

use amo::Reason;
use tempfile::TempDir;

use super::*;
use crate::kernels::amod_under;

/// The `/etc` files that one daemon sees in place of the host's.
pub(super) struct Etc(TempDir);

impl Etc {
    pub(super) fn new(hosts: &str) -> Self {
        let this = Self(TempDir::new().unwrap());
        this.write("hosts", hosts);
        this.write("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n");
        this.write("nsswitch.conf", "hosts: files dns\n");
        this
    }

    fn write(&self, file: &str, text: &str) {
        fs::write(self.0.path().join(file), text).unwrap();
    }

    pub(super) fn daemon(&self, host: &Namespace, arguments: &[&str]) -> Daemon {
        const MOUNT: &str =
            r#"for f in "$0"/*; do mount --bind "$f" "/etc/${f##*/}"; done; exec "$@""#;
        let directory = self.0.path().to_str().unwrap().to_owned();
        let program = move || amod_under(&["unshare", "--mount", "sh", "-ec", MOUNT, &directory]);
        launch_on(host, program, arguments)
    }
}

pub(super) fn named(from: &Daemon, host: &str) -> Sender {
    from.options().connect().unwrap().sender(&format!("{host}/test")).unwrap().with_timeout(LONG)
}

#[test]
fn names_resolve_to_either_family_and_to_the_one_that_has_a_route() {
    let Some(network) = network(1500) else { return };
    let etc =
        Etc::new("10.0.2.2 four.test\nfd02::2 six.test\n10.9.9.9 both.test\nfd02::2 both.test\n");
    network.near.run("ip route add unreachable 10.9.9.9").unwrap();
    let (near, far) = (etc.daemon(&network.near, &[]), daemon_on(&network.far, &[]));
    let listener = listener(&far);
    for (host, is_ipv6) in [("four.test", false), ("six.test", true), ("both.test", true)] {
        let (pending, message) = (named(&near, host).start_send(host), next(&listener));
        assert_eq!(message.source().unwrap().is_ipv6(), is_ipv6, "{host}");
        message.ack();
        assert_eq!(pending.wait(), Outcome::Done(()));
    }
}

#[test]
fn a_name_is_looked_up_again_after_it_failed_to_resolve_and_after_its_address_failed() {
    let Some(network) = network(1500) else { return };
    let etc = Etc::new("");
    let near = etc.daemon(&network.near, &["--set", "wait=2s"]);
    let far = daemon_on(&network.far, &[]);
    let (echo, sender) = (Echo::at(&far), named(&near, "moving.test"));
    assert_eq!(sender.send("no name"), Outcome::NotDelivered(Reason::Unresolved));

    etc.write("hosts", "10.0.2.77 moving.test\n");
    until("the name resolves to where nobody is", || {
        let outcome = sender.send("no host");
        assert!(matches!(outcome, Outcome::NotDelivered(_)), "{outcome}");
        outcome.reason() == Some(Reason::Unreachable)
    });

    etc.write("hosts", "10.0.2.2 moving.test\n");
    assert_eq!(sender.send("there"), Outcome::Done(()));
    assert_eq!(echo.finish(), [b"there"]);
}

fn silent_name_server(host: &Namespace) -> UdpSocket {
    let server = host.within(|| UdpSocket::bind("127.0.0.1:53")).unwrap();
    server.set_read_timeout(Some(LONG)).unwrap();
    server
}

#[test]
fn a_resolver_that_hangs_stalls_nobody_else() {
    let Some(network) = network(1500) else { return };
    let (etc, server) = (Etc::new("10.0.2.2 known.test\n"), silent_name_server(&network.near));
    let near = etc.daemon(&network.near, &["--shards", "1", "--set", "wait=60s"]);
    let far = daemon_on(&network.far, &[]);
    let (_echo, client) = (Echo::at(&far), near.options().connect().unwrap());
    let send = |host: &str| client.sender(&format!("{host}/test")).unwrap().start_send("hi");
    let mut stuck: Vec<_> = (0..20).map(|n| send(&format!("hangs-{n}.test"))).collect();
    server.recv(&mut [0; 512]).expect("a query");

    for host in ["10.0.2.2", "known.test"] {
        assert_eq!(send(host).wait(), Outcome::Done(()), "{host}");
    }
    assert!(stuck.iter_mut().all(|pending| pending.try_wait().is_none()));
}

#[test]
fn a_lookup_that_hangs_is_given_up_after_the_wait_and_does_not_keep_the_daemon_from_stopping() {
    let Some(network) = network(1500) else { return };
    let (etc, _server) = (Etc::new(""), silent_name_server(&network.near));
    let mut near = etc.daemon(&network.near, &["--set", "wait=1s"]);
    assert_eq!(named(&near, "hangs.test").send("hi"), Outcome::NotDelivered(Reason::Unresolved));
    near.process.signal(Signal::TERM);
    until("it stops", || near.process.try_wait().unwrap().is_some());
}
