//! Calls through tower.

use amo::tokio::RetryNotDelivered;
use tower::{BoxError, Service, ServiceBuilder, ServiceExt};

use super::*;

#[test]
fn the_retry_policy_repeats_what_was_not_delivered_and_never_what_is_unknown() {
    let host = daemon(&[&NO_GRACE[..], &["--set", "max_message=10"]].concat());
    run(async {
        let (calls, tries) = (sender(&host, &host).await.into_service(), AtomicUsize::new(0));
        let counted = calls.map_request(|message: &'static str| {
            tries.fetch_add(1, Relaxed);
            message
        });
        let policy = |retries| RetryNotDelivered::new(retries).backoff(BRIEF / 20, BRIEF / 4);
        let call = |retries, message| {
            tries.store(0, Relaxed);
            ServiceBuilder::new().retry(policy(retries)).service(counted.clone()).oneshot(message)
        };
        let refused = |reason| Err(Failure::NotDelivered(reason));
        assert_eq!((call(3, "a").await, tries.load(Relaxed)), (refused(Reason::NoService), 4));
        let large = call(3, "far too large").await;
        assert_eq!((large, tries.load(Relaxed)), (refused(Reason::TooLarge), 1));

        let late_listener = async {
            until(|| tries.load(Relaxed) > 2).await;
            let listener = listener(&host).await;
            listener.recv().await.unwrap().reply("at last");
            listener
        };
        let (reply, listener) = tokio::join!(call(u32::MAX, "b"), late_listener);
        assert_eq!(reply.unwrap(), b"at last");

        let (reply, ()) = tokio::join!(call(3, "c"), async { drop(listener.recv().await) });
        assert_eq!((reply, tries.load(Relaxed)), (Err(Failure::Unknown(Reason::Dropped)), 1));
    });
}

#[test]
fn the_retry_policy_sees_through_a_box_and_takes_any_other_error_for_unknown() {
    let errors: [(fn() -> BoxError, usize); 3] = [
        (|| Failure::NotDelivered(Reason::Busy).into(), 3),
        (|| Failure::Unknown(Reason::Deadline).into(), 1),
        (|| "a layer's timeout".into(), 1),
    ];
    for (error, expected) in errors {
        let tries = AtomicUsize::new(0);
        let failing = tower::service_fn(|()| {
            tries.fetch_add(1, Relaxed);
            std::future::ready(Err::<(), _>(error()))
        });
        let policy = RetryNotDelivered::new(2).backoff(Duration::ZERO, Duration::ZERO);
        assert!(run(ServiceBuilder::new().retry(policy).service(failing).oneshot(())).is_err());
        assert_eq!(tries.into_inner(), expected, "{}", error());
    }
}

#[test]
fn a_service_is_not_ready_while_its_sender_waits_for_room() {
    let mut host = daemon(&SMALL);
    run(async {
        tokio::spawn(echo(listener(&host).await));
        let mut service = sender(&host, &host).await.into_service();
        bed::stop(&mut host.process);
        let mut calls = Vec::new();
        while poll_once(&mut ServiceExt::<String>::ready(&mut service)).await.is_ready() {
            calls.push(service.call(calls.len().to_string()));
            assert!(calls.len() < 200, "the ring has 4 KiB");
        }
        host.process.signal(Signal::CONT);
        ServiceExt::<String>::ready(&mut service).await.unwrap();
        for (index, call) in calls.into_iter().enumerate() {
            assert_eq!(call.await.unwrap(), index.to_string().as_bytes());
        }
    });
}
