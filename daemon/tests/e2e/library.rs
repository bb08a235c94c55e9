//! The library's forms of sending, receiving and waiting.

use std::io::{Read, Write};
use std::os::fd::BorrowedFd;
use std::time::Duration;

use amo::Outcome::{Done, NotDelivered, Unknown};
use amo::{Error, Reason, WouldBlock};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, WaitOptions, waitpid};

use crate::bed::*;

const SMALL: [&str; 6] =
    ["--set", "ring_size=4KiB", "--set", "send_buffer=8KiB", "--set", "receive_buffer=8KiB"];

fn is_readable(fd: BorrowedFd<'_>, within: Duration) -> bool {
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&Timespec::try_from(within).unwrap()))
        .unwrap()
        == 1
}

#[test]
fn a_listener_that_takes_nothing_holds_its_sender_back_and_loses_nothing() {
    let (near, far) = pair(&SMALL);
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let (mut pending, mut refusals) = (Vec::new(), 0);
    while refusals < 50 {
        match sender.try_send(pattern(pending.len() as u64, 100)) {
            Ok(message) => pending.push(message),
            Err(WouldBlock) => {
                refusals += 1;
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        assert!(pending.len() < 400, "the rings and buffers hold about 24 KiB");
    }
    let echo = Echo::on(listener);
    pending
        .extend((pending.len()..3000).map(|index| sender.start_send(pattern(index as u64, 100))));
    assert!(pending.into_iter().all(|message| message.wait().is_done()));
    assert!(echo.finish().into_iter().eq((0..3000).map(|index| pattern(index, 100))));
}

#[test]
fn many_threads_share_one_client_and_one_listener() {
    let (near, far) = pair(&[&SMALL[..], &["--shards", "2", "--set", "spin=0s"]].concat());
    let listener = far.options().spin(Duration::ZERO).listen("test").unwrap();
    let client = near.options().spin(Duration::ZERO).connect().unwrap();
    let address = format!("{}/test", far.address());
    let shared = client.sender(&address).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let sender =
                if thread % 2 == 0 { shared.clone() } else { client.sender(&address).unwrap() };
            scope.spawn(move || {
                for seed in thread * 1000..thread * 1000 + 300 {
                    let request = pattern(seed, seed as usize);
                    assert_eq!(sender.start_call(&request).wait_timeout(LONG), Some(Done(request)));
                }
            });
            scope.spawn(|| {
                (0..300)
                    .map(|_| next(&listener).into_parts())
                    .for_each(|(bytes, receipt)| receipt.reply(bytes))
            });
        }
    });
}

#[test]
fn each_message_of_a_batch_has_its_own_outcome() {
    let (near, far) = pair(&["--set", "max_message=10"]);
    let (mut listener, sender) = (listener(&far), sender(&near, far.address()));
    let batch = sender.start_batch(&["a", "this is too long", "b", "panic", "c"]);
    until("they are in the ring", || count(&far, "messages_delivered") == 4);
    let handle = |message: &[u8], _: &mut Vec<u8>| assert_ne!(message, b"panic");
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| listener.recv_batch(10, handle)))
            .is_err()
    );
    assert_eq!(listener.recv_batch(10, handle).unwrap(), 1);
    let expected =
        [Done(()), NotDelivered(Reason::TooLarge), Done(()), Unknown(Reason::Dropped), Done(())];
    assert_eq!(batch.wait().iter().collect::<Vec<_>>(), expected);
    assert!(sender.start_batch(&[""; 0]).wait().all_done());
}

#[test]
fn messages_are_written_and_read_in_place() {
    let mut host = daemon(&[]);
    let (mut listener, client) = (listener(&host), host.options().connect().unwrap());
    let sender = client.sender("/test").unwrap();
    let call = sender.start_call_with(3, |place| place.copy_from_slice(b"abc"));
    let (bytes, receipt) = listener.recv_ref().unwrap();
    receipt.reply_with(3, |place| {
        place.iter_mut().zip(bytes.iter().rev()).for_each(|(to, from)| *to = *from)
    });
    assert_eq!(call.wait(), Done(b"cba".into()));

    let _lost = sender.start_send("borrowed");
    let (bytes, receipt) = listener.recv_ref().unwrap();
    host.restart().unwrap();
    receipt.ack();
    assert_eq!(bytes, b"borrowed", "a borrowed message outlives its daemon");
}

#[test]
fn an_event_loop_needs_nothing_but_the_descriptors_even_across_a_restart() {
    let mut host = daemon(&["--set", "startup_grace=60s"]);
    let (listener, client) = (listener(&host), host.options().connect().unwrap());
    let (incoming, outcomes) = (listener.poll_fd().unwrap(), client.poll_fd().unwrap());
    let sender = client.sender("/test").unwrap();
    for _ in 0..2 {
        let (mut call, mut outcome) = (None, None);
        while outcome.is_none() {
            let mut fds =
                [PollFd::new(&incoming, PollFlags::IN), PollFd::new(&outcomes, PollFlags::IN)];
            call = call.or_else(|| sender.try_call("ping").ok());
            assert!(poll(&mut fds, Some(&Timespec::try_from(LONG).unwrap())).unwrap() > 0);
            while let Some(message) = listener.try_recv().unwrap() {
                message.reply("pong");
            }
            client.process();
            outcome = call.as_mut().and_then(amo::Pending::try_wait);
        }
        assert_eq!(outcome, Some(Done(b"pong".into())));
        until("both are quiet", || {
            client.process();
            assert!(listener.try_recv().unwrap().is_none());
            !is_readable(incoming, Duration::from_millis(20))
                && !is_readable(outcomes, Duration::ZERO)
        });
        host.restart().unwrap();
    }
}

#[test]
fn a_message_is_delivered_though_nobody_waits_for_it() {
    let (mut near, far) = pair(&[]);
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    near.restart().unwrap();
    drop(sender.start_send("parting words"));
    drop(sender);
    assert_eq!(&*next(&listener), b"parting words");
}

#[test]
fn closed_senders_give_their_slots_back() {
    let host = daemon(&["--set", "senders_per_client=4"]);
    let (_echo, client) = (Echo::at(&host), host.options().connect().unwrap());
    for index in 0..200u8 {
        assert_eq!(client.sender("/test").unwrap().call([index]), Done(vec![index]));
    }
    assert!(count(&host, "cache_hits") > 150, "new senders inherit warm ids");
}

/// Returns the child's pid, or zero in the child.
pub(crate) fn fork() -> i32 {
    // SAFETY: only a child from `rerun_in_child` calls this, and its other thread holds no lock.
    unsafe { libc::fork() }
}

pub(crate) fn exit(status: i32) -> ! {
    // SAFETY: it has no precondition.
    unsafe { libc::_exit(status) }
}

fn use_handles_across_a_fork() {
    let (mut listener, client) = (amo::listen("test").unwrap(), amo::connect().unwrap());
    let sender = client.sender("/test").unwrap();
    let (call, batch) = (sender.start_call("before"), sender.start_batch(&["a", "b"]));
    let held = next(&listener);
    let child = fork();
    if child == 0 {
        let checks = std::panic::AssertUnwindSafe(|| {
            assert_eq!(sender.send("child"), NotDelivered(Reason::Forked));
            assert_eq!(sender.start_send("child").wait(), NotDelivered(Reason::Forked));
            assert_eq!(sender.try_call("child").unwrap().wait(), NotDelivered(Reason::Forked));
            assert!(sender.start_batch(&["c"]).wait().iter().eq([NotDelivered(Reason::Forked)]));
            assert_eq!(call.wait(), Unknown(Reason::Forked));
            assert!(batch.wait().iter().eq([Unknown(Reason::Forked); 2]));
            assert!(matches!(client.sender("/test"), Err(Error::Forked)));
            assert!(matches!(listener.recv(), Err(Error::Forked)));
            assert!(matches!(listener.recv_batch(1, |_, _| ()), Err(Error::Forked)));
            assert!(client.poll_fd().unwrap_err().to_string().contains("after the fork"));
            // These get the descriptor numbers that the inherited handles had.
            let (own, echo) = (amo::connect().unwrap(), Echo::on(amo::listen("own").unwrap()));
            held.reply("from the child");
            drop((listener, sender, client));
            assert_eq!(own.sender("/own").unwrap().call("new"), Done(b"new".into()));
            drop(echo);
        });
        exit(std::panic::catch_unwind(checks).is_err().into());
    }
    let ended = waitpid(Pid::from_raw(child), WaitOptions::empty()).unwrap().unwrap().1;
    assert_eq!(ended.exit_status(), Some(0), "{ended:?}");
    held.reply("from the parent");
    let echo = Echo::on(listener);
    assert_eq!((call.wait(), sender.send("after")), (Done(b"from the parent".into()), Done(())));
    assert!(batch.wait().all_done());
    assert_eq!(echo.finish(), [&b"a"[..], b"b", b"after"]);
}

#[test]
fn in_a_forked_child_inherited_handles_fail_clearly_and_change_nothing() {
    if child_argument().is_some() {
        return use_handles_across_a_fork();
    }
    let host = daemon(&[]);
    let ran = run(&mut rerun_in_child(&host, ""), b"");
    assert_eq!((ran.status, count(&host, "messages_delivered")), (Some(0), 5), "{ran:?}");
}

#[test]
fn a_forked_child_does_not_hide_its_parents_death() {
    if child_argument().is_some() {
        let listener = amo::listen("test").unwrap();
        let _held = next(&listener);
        if fork() == 0 {
            let _ = std::io::stdin().read(&mut [0]);
            println!("the child lived");
        }
        exit(0);
    }
    let host = daemon(&["--set", "startup_grace=60s"]);
    let mut parent = spawn(&mut rerun_in_child(&host, ""));
    assert_eq!(sender(&host, host.address()).send("held"), Unknown(Reason::ListenerGone));
    writeln!(parent.stdin.as_mut().unwrap()).unwrap();
    assert!(lines(&mut parent).any(|line| line.ends_with("the child lived")));
}

#[test]
fn a_client_attaches_whether_it_starts_before_its_daemon_or_with_it() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("not made yet/amo.sock");
    let options = amo::Options::new().socket(&socket).wait_for_daemon(LONG);
    // The first finds no directory, and the others the socket of a daemon that was killed.
    for head_start in [100, 50, 0, 0, 0].map(Duration::from_millis) {
        std::thread::scope(|scope| {
            let client = scope.spawn(|| {
                let _echo = Echo::on(options.listen("test").unwrap());
                options.connect().unwrap().sender("/test").unwrap().call("hi")
            });
            std::thread::sleep(head_start);
            let _daemon = spawn(amod().args(["--listen", "127.0.0.1:0", "--socket"]).arg(&socket));
            assert_eq!(client.join().unwrap(), Done(b"hi".into()));
        });
    }
}

#[test]
fn a_listener_sees_the_daemon_or_the_local_user_that_a_message_came_from() {
    let (near, far) = pair(&[]);
    let listener = listener(&far);
    let _remote = sender(&near, far.address()).start_send("");
    let message = next(&listener);
    assert_eq!((message.source(), message.user()), (Some(near.address()), None));
    let _local = far.options().connect().unwrap().sender("/test").unwrap().start_send("");
    let (message, us) = (next(&listener), rustix::process::geteuid().as_raw());
    assert_eq!((message.source(), message.user()), (None, Some(us)));
}
