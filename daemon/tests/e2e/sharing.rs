//! Threads and tasks that share one handle.

use std::collections::BTreeMap;
use std::sync::Barrier;
use std::thread::scope;
use std::time::Duration;

use amo::Outcome::{Done, Unknown};
use amo::{Error, Reason, Stream};

use crate::bed::*;

const TIGHT: [&str; 4] = ["--state-dir", "state", "--set", "stored_per_user=8KiB"];
const SIZE: usize = 3000;

fn open(host: &Daemon) -> Stream {
    host.options().stream("s", "/test").unwrap()
}

fn is_full<T>(result: Result<T, Error>) -> bool {
    matches!(result, Err(Error::Full(_)))
}

/// Checks that the listener got exactly the messages with these seeds, under these numbers.
fn assert_delivered(stream: &Stream, echo: Echo, numbered: Vec<(u64, u64)>) {
    let (count, seeds) = (numbered.len(), BTreeMap::from_iter(numbered));
    assert!(seeds.keys().copied().eq(1..=count as u64), "a number was given twice: {seeds:?}");
    assert_eq!(stream.last_stored(), count as u64);
    stream.resume();
    until("the stream takes one more", || {
        stream.call("last").inspect_err(|_| stream.resume()).is_ok()
    });
    let expected = seeds.values().map(|&seed| pattern(seed, SIZE)).chain([b"last".into()]);
    assert!(echo.finish().into_iter().eq(expected));
}

#[test]
fn threads_that_are_refused_get_every_message_through_however_they_go_on() {
    let send = |stream: &Stream, message: &[u8]| stream.send(message);
    let start_then_wait = |stream: &Stream, message: &[u8]| {
        let sequence = stream.start_send(message)?;
        std::thread::yield_now();
        stream.wait_stored(sequence).map(|()| sequence)
    };
    let by_number = |stream: &Stream| {
        let sequence = stream.last_stored() + 1;
        std::thread::sleep(Duration::from_millis(1));
        stream.resume_at(sequence).unwrap();
    };
    type Way = (fn(&Stream, &[u8]) -> Result<u64, Error>, fn(&Stream));
    let ways: [Way; 3] = [(send, by_number), (start_then_wait, by_number), (send, Stream::resume)];
    for (send, resume) in ways {
        let host = daemon(&TIGHT);
        let (stream, echo) = (open(&host), Echo::at(&host));
        let get_through = |seed| loop {
            match send(&stream, &pattern(seed, SIZE)) {
                Err(Error::Full(_)) => resume(&stream),
                result => return (result.unwrap(), seed),
            }
        };
        let numbered = scope(|scope| {
            let thread =
                |first| scope.spawn(move || Vec::from_iter((first..first + 25).map(get_through)));
            [0, 25, 50, 75].map(thread).into_iter().flat_map(|it| it.join().unwrap()).collect()
        });
        assert_delivered(&stream, echo, numbered);
    }
}

#[test]
fn futures_of_one_task_each_get_their_own_reply_from_a_stream_that_is_often_full() {
    let host = daemon(&TIGHT);
    let echo = Echo::at(&host);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let numbered = runtime.block_on(async {
        let stream = amo::tokio::Stream::open(&host.options(), "s", "/test").await.unwrap();
        let calls = async |first: u64| {
            let mut numbered = Vec::new();
            while numbered.len() < 15 {
                let seed = first + numbered.len() as u64;
                match stream.call(pattern(seed, SIZE)).await {
                    Err(Error::Full(_)) => {
                        let sequence = stream.last_stored() + 1;
                        tokio::time::sleep(Duration::from_millis(1 + first / 20)).await;
                        stream.resume_at(sequence).unwrap();
                    }
                    result => {
                        let (sequence, outcome) = result.unwrap();
                        assert!(outcome == Done(pattern(seed, SIZE)));
                        stream.forget(sequence);
                        numbered.push((sequence, seed));
                    }
                }
            }
            numbered
        };
        let (a, b, c, d) = tokio::join!(calls(0), calls(100), calls(200), calls(300));
        [a, b, c, d].concat()
    });
    assert_delivered(&open(&host), echo, numbered);
}

#[test]
fn a_wait_for_a_refused_message_fails_though_its_number_has_gone_to_another() {
    let mut host = daemon(&TIGHT);
    let stream = open(&host);
    stop(&mut host.process);
    let numbers = [SIZE, SIZE, SIZE, 1].map(|len| stream.start_send(vec![7; len]).unwrap());
    assert_eq!(numbers, [1, 2, 3, 4]);
    host.process.signal(Signal::CONT);
    scope(|scope| {
        scope.spawn(|| {
            assert!(is_full(stream.wait_stored(3)));
            stream.resume();
            assert_eq!([stream.send("a").unwrap(), stream.send("b").unwrap()], [3, 4]);
        });
    });
    stream.resume();
    assert!(is_full(stream.send("c")), "it must not overtake this thread's refused messages");
    assert!(is_full(stream.wait_stored(3)) && is_full(stream.outcome(4)));
    assert_eq!(stream.send("c").unwrap(), 5);
}

#[test]
fn a_lone_writer_can_still_replay_after_it_has_been_refused() {
    let host = daemon(&TIGHT);
    let stream = open(&host);
    (0..2).for_each(|_| _ = stream.send([7; SIZE]).unwrap());
    assert!(is_full(stream.send([7; SIZE])) && is_full(stream.send("x")));
    for _ in 0..2 {
        stream.resume_at(3).unwrap();
        assert_eq!(["a", "b"].map(|it| stream.send(it).unwrap()), [3, 4]);
    }
    assert_eq!(stream.last_stored(), 4);
}

#[test]
fn one_threads_forget_leaves_the_others_their_outcomes() {
    let host = daemon(&TIGHT[..2]);
    let (stream, _echo) = (open(&host), Echo::at(&host));
    let calls = |first: u64| {
        for request in (first..first + 50).map(|seed| pattern(seed, 100)) {
            let (sequence, outcome) = match first % 2 {
                0 => stream.call(&request).unwrap(),
                _ => {
                    let sequence = stream.start_call(&request).unwrap();
                    std::thread::sleep(Duration::from_millis(5));
                    (sequence, stream.outcome(sequence).unwrap())
                }
            };
            assert_eq!(outcome, Done(request));
            stream.forget(sequence);
        }
    };
    scope(|scope| [0, 101, 200, 301].map(|first| drop(scope.spawn(move || calls(first)))));
    assert!(stream.uncollected().is_empty());
    until("the replies are gone", || host.status().unwrap()["streams"]["stored_bytes"] == 0);
}

#[test]
fn a_send_that_loses_its_daemon_says_whether_its_message_may_yet_be_delivered() {
    let mut host = daemon(&TIGHT[..2]);
    let options = host.options().wait_for_restart(Duration::from_millis(50));
    let stream = options.stream("s", "/test").unwrap();
    assert_eq!(send_unconfirmed(&mut host, &stream, b"in doubt"), 1);
    assert!(matches!(stream.send("never"), Err(Error::NoDaemon { .. })));
    host.restart().unwrap();
    let echo = Echo::at(&host);
    until("it is delivered", || stream.outcome(1).is_ok_and(|it| it.is_done()));
    assert_eq!(echo.finish(), [b"in doubt"]);
}

/// Sends `message` to a daemon that is killed before it has looked.
fn send_unconfirmed(host: &mut Daemon, stream: &Stream, message: &[u8]) -> u64 {
    let sequence = stream.next_sequence();
    stop(&mut host.process);
    let result = scope(|scope| {
        scope.spawn(|| {
            until("it has a number", || stream.next_sequence() > sequence);
            host.process.kill();
        });
        stream.send(message)
    });
    assert!(
        matches!(result, Err(Error::Unconfirmed { sequence: it, .. }) if it == sequence),
        "{result:?}"
    );
    sequence
}

#[test]
fn an_unconfirmed_message_that_the_next_daemon_refuses_is_not_taken_for_another() {
    let mut host = daemon(&TIGHT);
    let stream =
        host.options().wait_for_restart(Duration::from_millis(50)).stream("s", "/test").unwrap();
    let sequence = send_unconfirmed(&mut host, &stream, &[7; 3 * SIZE]);
    host.restart().unwrap();
    scope(|scope| {
        scope.spawn(|| {
            until("it is refused", || is_full(stream.wait_stored(sequence)));
            stream.resume();
            assert_eq!(stream.send("another").unwrap(), sequence);
        });
    });
    assert!(is_full(stream.wait_stored(sequence)));
}

#[test]
fn a_send_is_unconfirmed_if_another_handle_has_the_stream_after_a_crash() {
    let mut host = daemon(&TIGHT[..2]);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let stream = amo::tokio::Stream::open(&host.options(), "s", "/test").await.unwrap();
        stop(&mut host.process);
        let mut send = std::pin::pin!(stream.send("in doubt"));
        assert!(tokio::time::timeout(Duration::from_millis(1), &mut send).await.is_err());
        host.restart().unwrap();
        let _second = open(&host);
        let result = send.await;
        let is_busy = |cause: &Error| matches!(cause, Error::Busy(_));
        assert!(
            matches!(&result, Err(Error::Unconfirmed { cause, .. }) if is_busy(cause)),
            "{result:?}"
        );
    });
}

#[test]
fn a_closed_listener_lets_its_streams_go_while_it_holds_another_message() {
    let host = daemon(&TIGHT[..2]);
    let first = host.options().redeliver(true).listen("test").unwrap();
    let plain = host.options().connect().unwrap().sender("/test").unwrap().start_call("plain");
    let (held, stream) = (next(&first), open(&host));
    stream.send("durable").unwrap();
    drop(next(&first));
    drop(first);
    let second = host.options().redeliver(true).listen("test").unwrap();
    assert_eq!(&*next(&second), b"durable");
    held.reply("late");
    assert_eq!(plain.wait(), Done(b"late".into()));
}

#[test]
fn a_thread_that_waits_behind_another_publishes_its_new_sender() {
    let host = daemon(&["--set", "ring_size=4KiB"]);
    let (listener, client) = (listener(&host), host.options().connect().unwrap());
    let (first, second) = (client.sender("/test").unwrap(), client.sender("/test").unwrap());
    scope(|scope| {
        scope.spawn(|| first.call("leads"));
        let held = next(&listener);
        // It needs the whole ring, and so has room only once its `Open` has been taken.
        scope.spawn(|| second.send([0; 8192]));
        next(&listener).ack();
        held.ack();
    });
}

#[test]
fn threads_that_wait_for_a_daemon_that_is_down_sleep() {
    let mut host = daemon(&[]);
    let (listener, start) = (listener(&host), Barrier::new(2));
    host.process.kill();
    let count_sleeps = || {
        start.wait();
        assert!(listener.recv_timeout(Duration::from_millis(500)).unwrap().is_none());
        let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
        let line = status.lines().find_map(|it| it.strip_prefix("voluntary_ctxt_switches:"));
        line.unwrap().trim().parse::<u64>().unwrap()
    };
    let sleeps =
        scope(|scope| [(); 2].map(|()| scope.spawn(count_sleeps)).map(|it| it.join().unwrap()));
    // They look for the daemon 50 times. Waking each other took tens of thousands.
    assert!(sleeps.iter().all(|&count| count < 500), "{sleeps:?}");
}

#[test]
fn a_task_learns_of_a_hangup_that_comes_right_behind_a_reply() {
    let mut host = daemon(&[]);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for _ in 0..5 {
        let listener = listener(&host);
        runtime.block_on(async {
            let sender = amo::tokio::Client::connect(&host.options())
                .await
                .unwrap()
                .sender("/test")
                .unwrap();
            let (answered, lost) = (sender.start_call("a").await, sender.start_call("b").await);
            tokio::time::sleep(Duration::from_millis(1)).await;
            let (first, _second) = (next(&listener), next(&listener));
            first.reply("done");
            until("the reply is in the ring", || count(&host, "outcomes_done") == 1);
            host.process.kill();
            assert_eq!(tokio::time::timeout(LONG, lost).await, Ok(Unknown(Reason::DaemonLost)));
            assert_eq!(answered.await, Done(b"done".into()));
        });
        host.restart().unwrap();
    }
}
