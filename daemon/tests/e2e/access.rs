//! Who may attach, listen and send.

use std::fs;
use std::os::unix::fs::MetadataExt;

use amo::Outcome::{Done, NotDelivered};
use amo::{Error, Listener, Reason, Sender};

use crate::bed::*;

const ANN: u32 = 61_001;
const BEN: u32 = 61_002;
const STAFF: u32 = 61_100;

fn listen_as(uid: u32, host: &Daemon, service: &str) -> Result<Listener, Error> {
    as_user(uid, &[], || host.options().listen(service))
}

fn sender_as(uid: u32, groups: &[u32], host: &Daemon, address: &str) -> Sender {
    as_user(uid, groups, || host.options().connect()).unwrap().sender(address).unwrap()
}

#[track_caller]
fn denial<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    match result {
        Err(Error::Denied(why)) => why,
        other => panic!("{other:?}"),
    }
}

fn memory(host: &Daemon) -> u64 {
    let status = host.status().unwrap();
    let users = status["users"].as_array().unwrap();
    users.iter().map(|user| user["memory_bytes"].as_u64().unwrap()).sum()
}

#[test]
fn the_socket_is_private_unless_it_has_a_group_or_a_mode() {
    let mode = |host: &Daemon| fs::metadata(host.socket()).unwrap().mode() & 0o777;
    assert_eq!((mode(&daemon(&[])), mode(&public_daemon(&[]))), (0o600, 0o666));
    if !is_root("the socket's group") {
        return;
    }
    let host = daemon(&["--set", &format!("socket_group={STAFF}")]);
    chmod(host.directory(), 0o755);
    assert!(as_user(ANN, &[STAFF], || host.options().connect()).is_ok());
    assert!(denial(as_user(BEN, &[], || host.options().connect())).contains("join the socket's"));
}

#[test]
fn rules_go_by_user_and_by_every_group() {
    if !is_root("rules for several users") {
        return;
    }
    let rules =
        format!(r#"rules=[{{service="db*", listen=[{ANN}], send=["@{STAFF}", "@{ANN}"]}}]"#);
    let host = public_daemon(&["--set", &rules]);
    assert!(denial(listen_as(BEN, &host, "db1")).contains("may not listen on \"db1\""));
    assert!(listen_as(BEN, &host, "other").is_ok());
    let listener = listen_as(ANN, &host, "db1").unwrap();
    for address in ["/db1", &format!("{}/db1", host.address())] {
        assert_eq!(sender_as(BEN, &[], &host, address).send(""), NotDelivered(Reason::Denied));
    }
    let many_groups: Vec<_> = (STAFF - 90..=STAFF).collect();
    for (uid, groups) in [(ANN, &[][..]), (BEN, &many_groups)] {
        let pending = sender_as(uid, groups, &host, "/db1").start_send("");
        let message = next(&listener);
        assert_eq!(message.user(), Some(uid));
        message.ack();
        assert_eq!(pending.wait(), Done(()));
    }
    assert_eq!((count(&host, "clients_denied"), count(&host, "messages_denied")), (1, 2));
}

#[test]
fn a_reload_applies_to_those_who_are_attached_already() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let path = config.path().to_str().unwrap();
    let mut host = daemon(&["--shards", "2", "--set", "send_buffer=4KiB", "--config", path]);
    let (listener, sender) = (listener(&host), sender(&host, host.address()));
    let mut set_rule = |rule: &str| {
        fs::write(&config, format!("[[rules]]\nservice = 'test'\n{rule}")).unwrap();
        assert!(host.reload().unwrap());
    };
    let earlier = sender.start_send("earlier");
    let held = next(&listener);
    set_rule("send = []");
    // Together these are far more than its buffer, so each must give its room back.
    (0..20).for_each(|_| assert_eq!(sender.send([0; 1000]), NotDelivered(Reason::Denied)));
    held.ack();
    assert_eq!(earlier.wait(), Done(()));

    set_rule("send = '*'");
    let later = sender.start_call("later");
    next(&listener).reply("again");
    assert_eq!(later.wait(), Done(b"again".into()));
    set_rule("listen = []");
    assert!(denial(listener.recv_timeout(LONG)).contains("may not listen"));
    assert!(host.status().unwrap()["services"]["test"].is_null());
}

#[test]
fn one_user_cannot_join_or_take_over_anothers_service_even_across_a_restart() {
    if !is_root("a service of another user") {
        return;
    }
    let mut host = public_daemon(&["--set", r#"rules=[{service="pool", shared=true}]"#]);
    let shared = [ANN, BEN].map(|uid| listen_as(uid, &host, "pool").unwrap());
    let [first, second, gone] = ["db", "db", "gone"].map(|it| listen_as(ANN, &host, it).unwrap());
    drop((shared, second, gone));
    assert!(denial(listen_as(BEN, &host, "db")).contains("user 61001 is listening"));
    let list = host.directory().join("amo.sock.services");
    until("the daemon notes it", || !fs::read_to_string(&list).unwrap().contains("gone"));

    for signal in [Signal::TERM, Signal::KILL] {
        host.process.signal(signal);
        host.process.wait().unwrap();
        host.restart().unwrap();
        assert!(denial(listen_as(BEN, &host, "db")).contains("when the daemon last ran"));
        assert!(listen_as(BEN, &host, "gone").is_ok());
    }
    until("it is back", || {
        assert!(as_user(ANN, &[], || first.try_recv()).unwrap().is_none());
        host.status().unwrap()["services"]["db"] == 1
    });
    drop(first);
    until("the service is free", || listen_as(BEN, &host, "db").is_ok());

    let _never_back = listen_as(ANN, &host, "idle").unwrap();
    host.set_arguments(&settings(&["socket_mode=0666", "service_hold=100ms"]));
    host.restart().unwrap();
    until("the hold is over", || listen_as(BEN, &host, "idle").is_ok());
}

#[test]
fn a_user_at_a_quota_is_refused_and_others_are_not() {
    if !is_root("quotas of several users") {
        return;
    }
    let quotas = ["clients_per_user=2", "senders_per_user=2", "memory_per_user=64KiB"];
    let host = public_daemon(&settings(&quotas));
    let (_echo, slow) = (Echo::at(&host), host.options().listen("slow").unwrap());
    let connect = || as_user(ANN, &[], || host.options().connect());
    let [a, b] = [connect().unwrap(), connect().unwrap()];
    assert!(matches!(connect(), Err(Error::Busy(why)) if why.contains("raise clients_per_user")));

    let [first, hog, third] =
        [(&a, "/test"), (&b, "/slow"), (&a, "/test")].map(|(it, to)| it.sender(to).unwrap());
    assert_eq!(first.send(""), Done(()));
    let large = hog.start_send([0; 64 << 10]);
    let held = next(&slow);
    assert_eq!(first.send("no memory"), NotDelivered(Reason::Quota));
    assert_eq!(sender_as(BEN, &[], &host, "/test").send([0; 100_000]), Done(()));
    held.ack();
    assert_eq!((large.wait(), first.send("memory")), (Done(()), Done(())));

    assert_eq!(third.send("no connection"), NotDelivered(Reason::Quota));
    drop((hog, b));
    until("it has room again", || connect().is_ok() && third.send("").is_done());
    assert_eq!(memory(&host), 0);
}

#[test]
fn beyond_max_memory_a_message_is_refused_until_others_have_their_outcomes() {
    let host = daemon(&settings(&["max_memory=1MiB", "memory_per_user=1GiB"]));
    let (listener, client) = (listener(&host), host.options().connect().unwrap());
    let send = || client.sender("/test").unwrap().start_send([0; 100 << 10]);
    let held: Vec<_> = (0..11).map(|_| send()).collect();
    assert_eq!(send().wait(), NotDelivered(Reason::Busy));
    assert_eq!(memory(&host), 11 * ((100 << 10) + 32));
    let _echo = Echo::on(listener);
    assert!(held.into_iter().all(|message| message.wait().is_done()));
    assert_eq!((memory(&host), send().wait()), (0, Done(())));
}
