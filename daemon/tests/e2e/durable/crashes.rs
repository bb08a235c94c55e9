//! What becomes of a stream's messages when daemons and listeners end.

use std::time::Duration;

use amo::Reason;

use super::*;

#[path = "../../../../client-lib/examples/ledger.rs"]
#[allow(dead_code, reason = "its `main` takes the program's arguments")]
mod ledger;

const LOST: Outcome<Vec<u8>> = Outcome::Unknown(Reason::ListenerGone);

/// A process that takes one message and keeps it, until it is killed.
fn holder(at: &Daemon, redelivers: bool) -> Process {
    let mut process = spawn(&mut rerun_in_child(at, &redelivers.to_string()));
    assert!(lines(&mut process).any(|line| line.ends_with("holding")));
    process
}

fn play_holder() {
    if let Some(redelivers) = child_argument() {
        let listener = amo::Options::new().redeliver(redelivers == "true").listen("test").unwrap();
        let _message = next(&listener);
        println!("holding");
        std::thread::sleep(LONG);
        std::process::exit(1);
    }
}

fn submit(stream: &Stream, count: u8) {
    (1..=count).for_each(|it| _ = stream.start_call([it]).unwrap());
    stream.wait_stored(count.into()).unwrap();
}

#[test]
fn a_listener_that_outlives_its_daemon_sees_nothing_twice_and_misses_nothing() {
    let (a, mut b) = stateful_pair();
    let (stream, first) = (open(&a, &b), listener(&b));
    submit(&stream, 5);
    let (one, two, three) =
        (expect(&first, 1, false), expect(&first, 2, false), expect(&first, 3, false));
    b.process.kill();
    two.reply("while it was down");
    b.restart().unwrap();

    // The first is busy, and nobody else is given its stream.
    let second = listener(&b);
    until("it waits", || streams(&b)["incoming"][0]["held"] == true);
    one.reply("to the old daemon");
    expect(&first, 4, false).ack();
    b.restart().unwrap();
    expect(&first, 5, false).ack();
    three.reply("two restarts later");
    drop(first);
    let replies = ["to the old daemon", "while it was down", "two restarts later", "", ""];
    assert_eq!([1, 2, 3, 4, 5].map(|it| outcome(&stream, it)), replies.map(done));
    assert!(second.try_recv().unwrap().is_none());
}

#[test]
fn a_listener_that_dies_costs_only_the_message_that_it_held() {
    play_holder();
    let (a, b) = stateful_pair();
    let stream = open(&a, &b);
    submit(&stream, 4);
    drop(holder(&b, false));
    assert_eq!(outcome(&stream, 1), LOST);
    let listener = listener(&b);
    drop(expect(&listener, 2, false));
    [3, 4].into_iter().for_each(|it| expect(&listener, it, false).reply("ok"));
    assert_eq!(
        [2, 3, 4].map(|it| outcome(&stream, it)),
        [Outcome::Unknown(Reason::Dropped), done("ok"), done("ok")]
    );
}

#[test]
fn only_a_listener_that_asks_is_shown_a_message_again() {
    play_holder();
    let (a, b) = stateful_pair();
    let stream = open(&a, &b);
    submit(&stream, 3);
    drop(holder(&b, true));
    let asking = b.options().redeliver(true).listen("test").unwrap();
    drop(expect(&asking, 1, true));
    expect(&asking, 1, true).reply("at last");
    drop(asking);
    assert_eq!(outcome(&stream, 1), done("at last"));

    drop(holder(&b, true));
    expect(&listener(&b), 3, false).reply("next");
    assert_eq!([2, 3].map(|it| outcome(&stream, it)), [LOST, done("next")]);
}

#[test]
fn a_listener_that_dies_with_its_daemon_costs_what_it_had_been_handed() {
    play_holder();
    let (a, mut b) = stateful_pair();
    let stream = open(&a, &b);
    submit(&stream, 100);
    let holder = holder(&b, false);
    b.process.kill();
    drop(holder);
    b.restart().unwrap();
    let echo = Echo::at(&b);
    let lost = (1..=100).take_while(|&it| outcome(&stream, it) == LOST).count() as u8;
    assert!((1..=9).contains(&lost), "{lost}");
    assert!(outcome(&stream, 100).is_done());
    assert_eq!(echo.finish(), (lost + 1..=100).map(|it| [it]).collect::<Vec<_>>());
}

#[test]
fn a_planned_stop_takes_back_what_a_listener_has_not_taken() {
    let (mut a, mut b) = (stateful(&["drain_time=60s"]), stateful(&["drain_time=60s"]));
    let (stream, first) =
        (open(&a, &b), b.options().wait_for_restart(Duration::ZERO).listen("test").unwrap());
    submit(&stream, 3);
    let held = expect(&first, 1, false);
    until("more is handed over", || streams(&b)["incoming"][0]["unsettled"].as_u64() > Some(1));

    // The sender does not wait for a listener that is slow, and the receiver does.
    a.process.signal(Signal::TERM);
    until("it ends", || a.process.try_wait().unwrap().is_some());
    b.process.signal(Signal::TERM);
    until("it is stopping", || b.log().contains("streams are stopping"));
    held.reply("in the drain");
    assert!(b.process.wait().unwrap().success());
    drop(first);

    a.restart().unwrap();
    b.restart().unwrap();
    let second = listener(&b);
    [2, 3].into_iter().for_each(|it| expect(&second, it, false).ack());
    assert_eq!([1, 2, 3].map(|it| outcome(&stream, it)), ["in the drain", "", ""].map(done));
}

#[test]
fn the_example_applies_each_payment_once_whatever_is_killed() {
    if let Some(path) = child_argument() {
        return ledger::serve(&path).unwrap();
    }
    let (a, mut b) = stateful_pair();
    let stream = a.options().stream("pay", &format!("{}/ledger", b.address())).unwrap();
    let mut program = rerun_in_child(&b, b.directory().join("ledger.db").to_str().unwrap());
    let mut last = 0;
    for round in 0..12 {
        let mut process = spawn(&mut program);
        (0..40).for_each(|_| last = stream.start_call("savings 1").unwrap());
        let _ = outcome(&stream, last - 30);
        stop(&mut process);
        if round % 3 == 0 {
            b.restart().unwrap();
        }
    }
    let _process = spawn(&mut program);
    (1..=last).for_each(|it| assert_eq!(outcome(&stream, it), done(&format!("balance {it}"))));
    assert_eq!(stream.call("nonsense").unwrap().1, done("refused: write ACCOUNT AMOUNT"));
}
