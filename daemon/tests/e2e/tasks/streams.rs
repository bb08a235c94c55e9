//! Durable streams under tokio.

use amo::tokio::Stream;

use super::*;

const STATE: [&str; 2] = ["--state-dir", "state"];

async fn open(from: &Daemon, to: &Daemon) -> Stream {
    Stream::open(&from.options(), "s", &format!("{}/test", to.address())).await.unwrap()
}

#[test]
fn tasks_share_a_stream_across_a_restart_and_the_next_handle_finds_their_outcomes() {
    let (mut near, far) = pair(&[&STATE[..], &SMALL].concat());
    run(async {
        tokio::spawn(echo(listener(&far).await));
        let (stream, mut tasks) = (Arc::new(open(&near, &far).await), JoinSet::new());
        for seed in 0..100 {
            let stream = stream.clone();
            tasks.spawn(async move {
                let (sequence, outcome) = stream.call(pattern(seed, 200)).await.unwrap();
                assert_eq!(outcome, Done(pattern(seed, 200)));
                sequence
            });
        }
        until(|| stream.next_sequence() > 1).await;
        near.restart().unwrap();
        let numbers: HashSet<_> = tasks.join_all().await.into_iter().collect();
        assert_eq!(numbers, (1..=100).collect());
        assert_eq!(stream.send("last").await.unwrap(), 101);

        drop(stream);
        // The old handle's task has had no turn in which to let go.
        drop(near.options().existing_stream("s").unwrap());
        let stream = Stream::open_existing(&near.options(), "s").await.unwrap();
        assert_eq!(stream.uncollected(), 1..=101);
        assert_eq!(stream.outcome(101).await.unwrap(), Done(Vec::new()));
    });
}

#[test]
fn a_dropped_listener_repeats_its_durable_settlements_to_the_next_daemon() {
    let (near, mut far) = pair(&STATE);
    run(async {
        let (listener, stream) = (listener(&far).await, open(&near, &far).await);
        let sequence = stream.start_call("").await.unwrap();
        let message = listener.recv().await.unwrap();
        bed::stop(&mut far.process);
        message.reply("kept");
        assert!(poll_once(&mut pin!(listener.flush())).await.is_pending());
        drop(listener);
        far.restart().unwrap();
        assert_eq!(stream.outcome(sequence).await.unwrap(), Done(b"kept".into()));
        drop(stream);
        let tasks = tokio::runtime::Handle::current().metrics();
        until(|| tasks.num_alive_tasks() == 0).await;
    });
}
