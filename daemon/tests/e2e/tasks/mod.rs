//! The library under tokio: futures and typed calls.

mod service;
mod streams;

use std::collections::{BTreeMap, HashSet};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use amo::Outcome::{Done, NotDelivered, Unknown};
use amo::tokio::{Client, Listener, Pending, Sender};
use amo::{Error, Failure, JsonError, Reason};
use futures_util::StreamExt;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;

use crate::bed::{self, Daemon, Echo, LONG, NO_GRACE, Signal, count, daemon, pair, pattern};

const SMALL: [&str; 6] =
    ["--set", "ring_size=4KiB", "--set", "send_buffer=8KiB", "--set", "receive_buffer=8KiB"];
const BRIEF: Duration = Duration::from_millis(20);

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn run_on<T>(runtime: &Runtime, test: impl Future<Output = T>) -> T {
    // The timer is looked at first, so that it cannot make up for a wake-up that was lost.
    runtime.block_on(async {
        tokio::select! {
            biased;
            () = tokio::time::sleep(LONG) => panic!("the test is stuck"),
            result = test => result,
        }
    })
}

/// One thread runs it all, so anything that blocks that thread for another task never ends.
fn run<T>(test: impl Future<Output = T>) -> T {
    run_on(&runtime(), test)
}

async fn until(mut holds: impl FnMut() -> bool) {
    while !holds() {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

async fn sender(from: &Daemon, to: &Daemon) -> Sender {
    let client = Client::connect(&from.options()).await.unwrap();
    client.sender(&format!("{}/test", to.address())).unwrap()
}

async fn listener(at: &Daemon) -> Listener {
    Listener::listen(&at.options(), "test").await.unwrap()
}

async fn echo(mut listener: Listener) {
    while let Some(message) = listener.next().await {
        let (bytes, receipt) = message.unwrap().into_parts();
        receipt.reply(bytes);
    }
}

async fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    let once = std::future::poll_fn(|context| Poll::Ready(Pin::new(&mut *future).poll(context)));
    tokio::task::coop::unconstrained(once).await
}

/// Sends to a daemon that is stopped, until its ring is full.
async fn fill(sender: &Sender) -> Vec<Pending> {
    let mut sent = Vec::new();
    while let Poll::Ready(pending) = poll_once(&mut pin!(sender.start_send("fill"))).await {
        sent.push(pending);
    }
    sent
}

#[test]
fn many_tasks_on_many_threads_share_one_client_and_one_listener() {
    let (near, far) = pair(&[&SMALL[..], &["--shards", "2"]].concat());
    let runtime = Builder::new_multi_thread().worker_threads(3).enable_all().build().unwrap();
    run_on(&runtime, async {
        let listener = Arc::new(listener(&far).await);
        for listener in vec![listener; 3] {
            tokio::spawn(async move {
                loop {
                    let (bytes, receipt) = listener.recv().await.unwrap().into_parts();
                    tokio::spawn(async move { receipt.reply(bytes) });
                }
            });
        }
        let client = Client::connect(&near.options()).await.unwrap();
        let address = format!("{}/test", far.address());
        let (shared, mut tasks) = (client.sender(&address).unwrap(), JoinSet::new());
        for task in 0..200 {
            let own = client.sender(&address).unwrap();
            let sender = if task % 2 == 0 { shared.clone() } else { own };
            tasks.spawn(async move {
                for seed in task * 10..task * 10 + 10 {
                    let request = pattern(seed, seed as usize * 3);
                    assert_eq!(sender.call(&request).await, Done(request));
                }
            });
        }
        assert_eq!(tasks.join_all().await.len(), 200);
    });
}

#[test]
fn messages_that_wait_for_room_keep_their_order_and_a_dropped_one_is_never_sent() {
    let (mut near, far) = pair(&SMALL);
    let echo = Echo::at(&far);
    let filled = run(async {
        let sender = sender(&near, &far).await;
        bed::stop(&mut near.process);
        let filled = fill(&sender).await.len();
        drop(sender.send("never polled"));
        let texts = ["first", "dropped", "a much longer one".repeat(100).leak(), "", "last"];
        let mut waiting: Vec<_> = texts.iter().map(|text| Box::pin(sender.send(text))).collect();
        for message in &mut waiting {
            assert!(poll_once(message).await.is_pending());
        }
        drop(waiting.remove(1));
        let hasty = sender.with_timeout(BRIEF);
        assert_eq!(hasty.send("late").await, NotDelivered(Reason::Deadline));
        near.process.signal(Signal::CONT);
        for message in waiting.into_iter().rev() {
            assert_eq!(message.await, Done(()));
        }
        filled
    });
    let lengths: Vec<_> = echo.finish().iter().map(Vec::len).collect();
    assert_eq!(lengths, [vec![4; filled], vec![5, 1700, 0, 4]].concat());
}

#[test]
fn a_call_that_is_dropped_goes_on_and_its_reply_reaches_no_other() {
    let host = daemon(&[]);
    run(async {
        let (listener, sender) = (listener(&host).await, sender(&host, &host).await);
        assert!(tokio::time::timeout(BRIEF, listener.recv()).await.is_err());
        assert!(tokio::time::timeout(BRIEF, sender.call("dropped")).await.is_err());
        let second = sender.start_call("second").await;
        for text in ["dropped", "second"] {
            let message = listener.recv().await.unwrap();
            assert_eq!(&*message, text.as_bytes());
            message.reply(text);
        }
        assert_eq!(second.await, Done(b"second".into()));
    });
}

#[test]
fn each_outcome_comes_with_its_reason_even_from_a_stopped_daemon() {
    let mut host = daemon(&[&NO_GRACE[..], &["--set", "max_message=10"]].concat());
    run(async {
        let sender = sender(&host, &host).await;
        assert_eq!(sender.send("").await, NotDelivered(Reason::NoService));
        assert_eq!(sender.send([0; 11]).await, NotDelivered(Reason::TooLarge));
        let listener = listener(&host).await;
        let dropped = sender.start_send("").await;
        drop(listener.recv().await.unwrap());
        assert_eq!(dropped.await, Unknown(Reason::Dropped));
        bed::stop(&mut host.process);
        assert_eq!(sender.with_timeout(BRIEF).send("").await, Unknown(Reason::Deadline));
    });
}

#[test]
fn replies_that_find_no_room_block_nothing_and_outlive_their_listener() {
    let (near, mut far) = pair(&SMALL);
    run(async {
        let (listener, sender) = (listener(&far).await, sender(&near, &far).await);
        let (mut calls, mut messages) = (Vec::new(), Vec::new());
        for _ in 0..20 {
            calls.push(sender.start_call("").await);
            messages.push(listener.recv().await.unwrap());
        }
        let untaken = sender.start_send("").await;
        until(|| count(&far, "messages_delivered") == 21).await;
        bed::stop(&mut far.process);
        let last = messages.pop().unwrap();
        messages.into_iter().zip(0..).for_each(|(it, seed)| it.reply(pattern(seed, 3000)));
        assert!(poll_once(&mut pin!(listener.flush())).await.is_pending());
        assert!(poll_once(&mut pin!(listener.recv())).await.is_pending(), "it is held back");
        drop(listener);
        last.reply(pattern(19, 3000));
        far.process.signal(Signal::CONT);
        for (call, seed) in calls.into_iter().zip(0..) {
            assert_eq!(call.await, Done(pattern(seed, 3000)));
        }
        assert_eq!(untaken.await, NotDelivered(Reason::ListenerGone));
    });
}

#[test]
fn handles_carry_on_after_a_restart_with_what_the_old_daemon_had_not_taken() {
    let mut host = daemon(&[&SMALL[..], &["--set", "startup_grace=60s"]].concat());
    run(async {
        let (listener, sender) = (listener(&host).await, sender(&host, &host).await);
        let lost = sender.start_call("lost").await;
        let held = listener.recv().await.unwrap();
        bed::stop(&mut host.process);
        let in_the_ring = fill(&sender).await;
        let mut queued = pin!(sender.call("queued"));
        assert!(poll_once(&mut queued).await.is_pending());
        host.restart().unwrap();
        held.ack();
        tokio::spawn(echo(listener));
        assert_eq!(queued.await, Done(b"queued".into()));
        assert_eq!(lost.await, Unknown(Reason::DaemonLost));
        for message in in_the_ring {
            assert_eq!(message.await, Done(()));
        }
    });
}

#[test]
fn a_dropped_client_waits_for_no_daemon_and_still_hands_its_messages_over() {
    let (mut near, far) = pair(&[]);
    run(async {
        let (listener, sender) = (listener(&far).await, sender(&near, &far).await);
        bed::stop(&mut near.process);
        drop(sender.start_send("parting words").await);
        near.process.kill();
        drop(sender);
        near.restart().unwrap();
        assert_eq!(&*listener.recv().await.unwrap(), b"parting words");
        drop(listener);
        let tasks = tokio::runtime::Handle::current().metrics();
        until(|| tasks.num_alive_tasks() == 0).await;
    });
}

#[test]
fn a_message_with_no_daemon_to_take_it_is_not_delivered() {
    let mut host = daemon(&[]);
    run(async {
        let client = Client::connect(&host.options().wait_for_restart(BRIEF)).await.unwrap();
        host.process.kill();
        client.flush().await.unwrap();
        assert_eq!(client.sender("/test").unwrap().send("").await, NotDelivered(Reason::NoDaemon));
        let absent = Client::connect(&host.options().wait_for_daemon(Duration::ZERO)).await;
        assert!(matches!(absent, Err(Error::NoDaemon { .. })));
    });
}

#[test]
fn a_runtime_that_waits_for_messages_and_replies_sleeps() {
    let host = daemon(&[]);
    let turns = Arc::new(AtomicUsize::new(0));
    let counted = turns.clone();
    let mut builder = Builder::new_current_thread();
    builder.enable_all().on_thread_unpark(move || _ = counted.fetch_add(1, Relaxed));
    run_on(&builder.build().unwrap(), async {
        let (listener, sender) = (listener(&host).await, sender(&host, &host).await);
        let call = sender.start_call("").await;
        let _held = listener.recv().await.unwrap();
        let before = turns.load(Relaxed);
        let both = async { tokio::join!(call, listener.recv()) };
        assert!(tokio::time::timeout(BRIEF * 10, both).await.is_err());
        let woken = turns.load(Relaxed) - before;
        assert!((1..8).contains(&woken), "it woke {woken} times");
    });
}

#[test]
fn handles_that_outlive_their_runtime_say_so() {
    struct Flag(AtomicUsize);
    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let (host, first) = (daemon(&[]), runtime());
    let (listener, sender) =
        run_on(&first, async { (listener(&host).await, sender(&host, &host).await) });
    let (mut call, flag) = (Box::pin(sender.call("")), Arc::new(Flag(0.into())));
    let waker = Waker::from(flag.clone());
    assert!(call.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    drop(first);
    assert_eq!(flag.0.load(Relaxed), 1);
    run(async {
        assert_eq!(call.await, Unknown(Reason::RuntimeGone));
        assert_eq!(sender.send("").await, NotDelivered(Reason::RuntimeGone));
        assert!(matches!(listener.recv().await, Err(Error::RuntimeGone)));
    });
}

#[test]
fn a_typed_call_says_whether_it_ran() {
    let host = daemon(&[]);
    let (listener, blocking) = (bed::listener(&host), bed::sender(&host, host.address()));
    let not_json = BTreeMap::from([([1], 2)]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for message in (0..5).map(|_| bed::next(&listener)) {
                match message.json::<Vec<i64>>() {
                    Ok(terms) => message.reply_json(&terms.iter().sum::<i64>()).unwrap(),
                    Err(_) => assert!(message.reply_json(&not_json).is_err()),
                }
            }
        });
        assert_eq!(blocking.call_json::<i64>(&[1, 2]).unwrap(), 3);
        assert!(matches!(blocking.send_json(&not_json), Err(JsonError::Message(_))));
        run(async {
            let sender = sender(&host, &host).await;
            assert_eq!(sender.call_json::<i64>(&[3, 4]).await.unwrap(), 7);
            sender.send_json(&[0]).await.unwrap();
            let wrong = sender.call_json::<HashSet<String>>(&[5]).await;
            assert!(matches!(wrong, Err(JsonError::Reply { bytes, .. }) if bytes == b"5"));
            let dropped = sender.call_json::<i64>("no list").await;
            assert!(matches!(dropped, Err(JsonError::Failed(Failure::Unknown(Reason::Dropped)))));
        });
    });
}
