//! Quotas, rules and users.

use amo::Reason;

use super::*;

#[test]
fn a_quota_refuses_new_messages_and_loses_none() {
    let (a, b) =
        (stateful(&["max_stored=64KiB", "stored_per_user=64KiB", "max_streams=1"]), stateful(&[]));
    let stream = open(&a, &b);
    assert_says(a.options().stream("t", "/test"), "Full", "max_streams");
    // Those that follow a refused message would fit, and must not overtake it.
    for len in [30_000, 30_000, 30_000, 1, 1] {
        let _ = stream.start_call(vec![7; len]);
    }
    assert_says(stream.wait_stored(3), "Full", "max_stored");
    assert_says(stream.send("x"), "Full", "max_stored");
    assert_eq!(stream.last_stored(), 2);

    // Replies take the messages' place until they are forgotten.
    let echo = Echo::at(&b);
    assert!(outcome(&stream, 2).is_done());
    stream.resume_at(3).unwrap();
    assert_says(stream.send([8; 30_000]), "Full", "forget outcomes");
    stream.forget(2);
    until("there is room", || streams(&a)["stored_bytes"] == 0);
    stream.resume_at(3).unwrap();
    assert_eq!(stream.call([8; 30_000]).unwrap().0, 3);
    assert_eq!(echo.finish(), [[7; 30_000], [7; 30_000], [8; 30_000]]);
}

#[test]
fn replies_that_nobody_forgets_stop_at_the_quota_and_hold_up_the_listener() {
    let (a, b) = (stateful(&["max_stored=1MiB"]), stateful(&[]));
    let (stream, listener) = (open(&a, &b), listener(&b));
    (0..200).for_each(|_| _ = stream.start_call("x").unwrap());
    stream.wait_stored(200).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (1..=200).for_each(|it| expect(&listener, it, false).reply(vec![it as u8; 500_000]))
        });
        until("it stops", || streams(&a)["outgoing"][0]["trouble"].to_string().contains("replies"));
        assert_eq!(streams(&a)["outgoing"][0]["uncollected"], 2);
        assert!(streams(&b)["incoming"][0]["settled"].as_u64() < Some(200));
        assert!(outcome(&stream, 2) == Outcome::Done(vec![2; 500_000]));
        stream.forget(199);
        assert!(outcome(&stream, 200) == Outcome::Done(vec![200; 500_000]));
    });
}

#[test]
fn outcomes_that_say_only_done_take_no_room() {
    let (a, b) = stateful_pair();
    let (stream, _echo) = (open(&a, &b), Echo::at(&b));
    (0..300).for_each(|_| assert!(outcome(&stream, stream.send("x").unwrap()).is_done()));
    until("it has all but no size", || streams(&a)["stored_bytes"].as_u64() < Some(200));
    assert_eq!(streams(&a)["outgoing"][0]["uncollected"], 300);
}

#[test]
fn rules_bind_writers_and_listeners_and_a_reload_applies_them() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let mut a = daemon(&[&STATE[..], &["--config", config.path().to_str().unwrap()]].concat());
    let (stream, listener) = (a.options().stream("s", "/test").unwrap(), listener(&a));
    stream.send("held").unwrap();
    let _held = expect(&listener, 1, false);
    fs::write(&config, "rules = [{ service = 'test', send = [], listen = [] }]").unwrap();
    assert!(a.reload().unwrap());
    assert_eq!(outcome(&stream, 1), Outcome::Unknown(Reason::ListenerGone));
    assert_says(stream.send("no"), "Denied", "may not send");
    assert_says(a.options().stream("t", "/test"), "Denied", "may not send");

    fs::write(&config, "").unwrap();
    assert!(a.reload().unwrap());
    stream.resume_at(2).unwrap();
    stream.send("yes").unwrap();
    assert_eq!(&*expect(&crate::bed::listener(&a), 2, false), b"yes");
}

#[test]
fn no_client_can_use_the_service_of_the_streams() {
    let a = stateful(&["max_clients=1"]);
    let sender = a.options().connect().unwrap().sender("/amo.stream").unwrap();
    assert_eq!(sender.send("x"), Outcome::NotDelivered(Reason::Denied));
    assert_says(a.options().listen("amo.stream"), "Refused", "the daemon's own");
}

#[test]
fn a_stream_belongs_to_its_user() {
    if !is_root("streams of different users") {
        return;
    }
    let a = public_daemon(&[&STATE[..], &settings(&["streams_per_user=1"])].concat());
    let options = a.options();
    let id = as_user(1001, &[], || {
        let stream = options.stream("s", "/test").unwrap();
        stream.send("mine").unwrap();
        assert_says(options.stream("t", "/test"), "Full", "streams_per_user");
        stream.id()
    });
    as_user(1002, &[], || {
        assert_says(options.existing_stream("s"), "Refused", "no stream");
        assert_says(amo::host::drop_stream(&options, id), "Denied", "only its owner");
        assert_eq!(options.stream("s", "/other").unwrap().last_stored(), 0);
    });
    assert_eq!(expect(&listener(&a), 1, false).user(), Some(1001));
    amo::host::drop_stream(&options, id).unwrap();
    assert_eq!(streams(&a)["outgoing"].as_array().unwrap().len(), 1);
}
