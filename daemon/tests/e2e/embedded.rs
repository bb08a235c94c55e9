//! A node inside the application.

use std::io::Read;
use std::net::SocketAddr;
use std::time::Duration;

use amo::{Error, Outcome, Reason};
use amo_daemon::{Config, Embedded};
use rustix::process::{Pid, WaitOptions, waitpid};

use crate::bed::*;
use crate::library::{exit, fork};

fn config() -> Config {
    enter_lan();
    let mut config = Config::default();
    config.listen = vec![SocketAddr::from(([127, 0, 0, 1], 0))];
    config
}

/// A node and a daemon that share a key.
fn with_daemon() -> (Embedded, Daemon) {
    let (key, mut config) = (Daemon::key_file().unwrap(), config());
    config.key_file = Some(key.to_path_buf());
    (Embedded::start(config).unwrap(), daemon(&["--key-file", key.to_str().unwrap()]))
}

#[test]
fn it_calls_a_daemon() {
    let (node, far) = with_daemon();
    let echo = Echo::at(&far);
    let sender = node.connect().unwrap().sender(&format!("{}/test", far.address())).unwrap();
    let messages = [0, 64, 3 << 20].map(|len| pattern(1, len));
    for message in &messages {
        assert!(sender.call(message) == Outcome::Done(message.clone()));
    }
    assert!(echo.finish() == messages);
    let status: serde_json::Value = node.options().status().unwrap().parse().unwrap();
    assert_eq!(status["counters"]["outcomes_done"], 3);
}

#[test]
fn it_serves_a_daemon_and_its_last_reply_leaves_before_it_stops() {
    let (node, near) = with_daemon();
    let listener = node.listen("test").unwrap();
    let big = pattern(2, 1 << 20);
    let pending = sender(&near, node.addresses()[0]).start_call(b"hi");
    next(&listener).reply(&big);
    drop(node);
    assert!(pending.wait() == Outcome::Done(big));
    assert!(listener.recv().unwrap_err().to_string().contains("has been dropped"));
}

#[test]
fn two_of_them_talk_with_calls_that_never_block() {
    let (report, address) = std::sync::mpsc::channel();
    let servers = config();
    let server = std::thread::spawn(move || {
        let node = Embedded::start(servers).unwrap();
        let listener = node.listen("test").unwrap();
        report.send(node.addresses()[0]).unwrap();
        until("a call comes", || listener.try_recv().unwrap().map(|it| it.reply(b"yes")).is_some());
    });
    let node = Embedded::start(config()).unwrap();
    let address = format!("{}/test", address.recv().unwrap());
    let mut pending = node.connect().unwrap().sender(&address).unwrap().try_call(b"?").unwrap();
    until("it is answered", || {
        pending.try_wait().inspect(|it| assert_eq!(*it, Outcome::Done(b"yes".into()))).is_some()
    });
    node.poll(Duration::from_millis(10));
    server.join().unwrap();
}

#[test]
fn other_threads_are_served_while_its_own_waits() {
    let node = Embedded::start(config()).unwrap();
    let echo = Echo::on(node.listen("test").unwrap());
    let sender = node.connect().unwrap().sender("/test").unwrap().with_timeout(LONG);
    let calls = |seed| {
        for message in (0..200).map(|len| pattern(seed, len)) {
            assert_eq!(sender.call(&message), Outcome::Done(message));
        }
    };
    std::thread::scope(|scope| {
        let other = scope.spawn(|| calls(1));
        calls(2);
        while !other.is_finished() {
            node.poll(Duration::from_millis(1));
        }
    });
    assert_eq!(echo.finish().len(), 400);
}

#[test]
fn its_handles_keep_the_promise_once_it_is_dropped() {
    let node = Embedded::start(config()).unwrap();
    let listener = node.listen("test").unwrap();
    let sender = node.connect().unwrap().sender("/test").unwrap();
    let pending = sender.start_send(b"held");
    let _held = next(&listener);
    drop(node);
    assert_eq!(pending.wait(), Outcome::Unknown(Reason::DaemonLost));
    assert_eq!(sender.send(b"late"), Outcome::NotDelivered(Reason::NoDaemon));
    assert!(Embedded::start(config()).is_ok(), "the thread is free for another");
}

#[test]
fn what_cannot_be_embedded_is_refused_by_name() {
    let refusal = |change: fn(&mut Config)| {
        let mut config = config();
        change(&mut config);
        Embedded::start(config).unwrap_err().to_string()
    };
    assert!(refusal(|config| config.shards = Some(2)).contains("unset shards"));
    assert!(refusal(|config| config.ring_size = 5000).starts_with("ring_size"));
    let _first = Embedded::start(config()).unwrap();
    assert!(refusal(|_| ()).contains("already"));
}

/// Starts a node that has been used, forks, and has the child try all that it has inherited.
fn use_a_node_across_a_fork(far: SocketAddr, state: &std::path::Path) {
    let mut config = config();
    (config.key_file, config.state_dir) = (shared_key(), Some(state.into()));
    config.metrics =
        Some(std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let node = Embedded::start(config.clone()).unwrap();
    config.listen = node.addresses().to_vec();
    let listener = node.listen("test").unwrap();
    let sender = node.connect().unwrap().sender(&format!("{far}/test")).unwrap();
    // So many calls to one peer earn it a connected socket.
    (0..1500).for_each(|_| assert!(sender.call("warm").is_done()));
    let ((mut wait_for_parent, parent_lives), child) = (std::io::pipe().unwrap(), fork());
    if child == 0 {
        let checks = std::panic::AssertUnwindSafe(|| {
            assert!(matches!(node.listen("test"), Err(Error::Forked)));
            assert!(matches!(node.connect(), Err(Error::Forked)));
            assert!(matches!(node.options().status(), Err(Error::Forked)));
            assert!(matches!(listener.recv(), Err(Error::Forked)));
            assert_eq!(sender.send("child"), Outcome::NotDelivered(Reason::Forked));
            node.poll(Duration::from_millis(1));
            drop(parent_lives);
            assert_eq!(wait_for_parent.read(&mut [0]).unwrap(), 0);
            // The parent's node has ended, and the child has kept neither its ports nor its locks.
            let own = Embedded::start(config).unwrap();
            drop((node, listener, sender));
            let sender = own.connect().unwrap().sender(&format!("{far}/test")).unwrap();
            assert!(sender.call("child's own").is_done());
        });
        exit(std::panic::catch_unwind(checks).is_err().into());
    }
    assert!(sender.call("parent").is_done());
    drop(node);
    assert!(listener.recv_timeout(LONG).unwrap_err().to_string().contains("has been dropped"));
    drop(parent_lives);
    let ended = waitpid(Pid::from_raw(child), WaitOptions::empty()).unwrap().unwrap().1;
    assert_eq!(ended.exit_status(), Some(0), "{ended:?}");
}

#[test]
fn it_stays_with_the_parent_of_a_fork() {
    if let Some(far) = child_argument() {
        return use_a_node_across_a_fork(far.parse().unwrap(), tempfile::tempdir().unwrap().path());
    }
    let far = daemon(&[]);
    let echo = Echo::at(&far);
    let ran = run(&mut rerun_in_child(&far, &far.address().to_string()), b"");
    assert_eq!(ran.status, Some(0), "{ran:?}");
    assert_eq!(echo.finish()[1500..], [&b"parent"[..], b"child's own"]);
}
