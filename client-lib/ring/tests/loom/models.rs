//! Each model has a thread for each side of one channel, using it as the library and the daemon do.
//!
//! No thread blocks. One that would go to sleep says so, and the model then requires that the other
//! rang the doorbell. Loom cannot see payloads, which are plain bytes, so a cell stands for one.

use std::sync::Arc;

use amo_ring::{Down, Geometry, Memory, Reason, RingPair, Side, Up, Verdict};
use loom::cell::Cell;

macro_rules! models {
    ($($model:ident,)*) => {
        pub(crate) const MODELS: [(&str, fn()); [$(stringify!($model)),*].len()] =
            [$((stringify!($model), $model),)*];
    };
}

models! {
    records_arrive_whole_and_their_space_is_reused_only_once_released,
    a_sleeping_reader_is_woken,
    a_sleeping_watcher_is_woken,
    a_writer_that_sleeps_for_room_is_woken,
    a_sender_that_sleeps_for_its_buffer_is_woken,
    a_refusal_is_seen_before_its_slot_is_free,
    a_stopped_listeners_cursor_is_final,
    an_identity_is_read_whole,
    an_erased_slot_is_seen_before_it_is_free,
}

/// Two records fill a ring: the second runs into its tail.
const CAPACITY: u64 = 2;

/// The client's end of a channel, and the daemon's.
fn channel() -> (RingPair, RingPair) {
    let geometry =
        Geometry { channels: 1, slots: 1, ring_size: 32, max_message: 0, send_buffer: 1 };
    let memory = Arc::new(Memory::model(geometry));
    (RingPair::new(memory.clone(), 0, Side::Client), RingPair::new(memory, 0, Side::Daemon))
}

fn run_concurrently<A: 'static, B>(
    a: impl FnOnce() -> A + 'static,
    b: impl FnOnce() -> B,
) -> (A, B) {
    let other = loom::thread::spawn(a);
    let b = b();
    (other.join().unwrap(), b)
}

/// A record none of whose words is zero, or the same as another record's.
fn record(number: u64) -> Up {
    Up::Ack { first: number + 1, count: number + 100 }
}

fn filled() -> (RingPair, RingPair) {
    let (mut client, daemon) = channel();
    (0..CAPACITY).for_each(|number| client.write(record(number), &[]).unwrap());
    let _ = client.flush();
    (client, daemon)
}

/// Consumes a record, if there is one.
fn next<R: amo_ring::Record>(rings: &mut RingPair) -> Option<R> {
    let frame = rings.peek().unwrap()?;
    rings.consume(&frame);
    Some(frame.record)
}

fn records_arrive_whole_and_their_space_is_reused_only_once_released() {
    let (mut client, mut daemon) = channel();
    let payloads = Arc::new([(); CAPACITY as usize].map(|()| Cell::new(u64::MAX)));
    let slots = payloads.clone();
    let write = move || {
        for number in 0..=CAPACITY {
            let fill = |_: &mut [u8]| slots[(number % CAPACITY) as usize].set(number);
            if client.write_with(record(number), 0, fill).is_ok() && number != 1 {
                let _ = client.flush();
            }
        }
    };
    run_concurrently(write, move || {
        for number in 0..=CAPACITY {
            let Some(read) = next::<Up>(&mut daemon) else { return };
            assert_eq!(read, record(number));
            assert_eq!(payloads[(number % CAPACITY) as usize].get(), number);
            if number == 0 {
                daemon.release();
            }
        }
    });
}

fn write_and_flush(rings: &mut RingPair) -> bool {
    rings.write(record(0), &[]).unwrap();
    rings.flush()
}

fn a_sleeping_reader_is_woken() {
    let (mut client, daemon) = channel();
    let sleep = move || {
        // The reader has requested a wake-up and cancelled it once before.
        daemon.request_wake();
        daemon.cancel_wake_request();
        daemon.request_wake();
        !daemon.has_input()
    };
    let (sleeps, rang) = run_concurrently(sleep, || write_and_flush(&mut client));
    assert!(rang || !sleeps);
}

/// A listener's thread that waits only for room resets its watcher to ignore the unread records.
fn a_sleeping_watcher_is_woken() {
    let (mut client, daemon) = channel();
    assert!(!write_and_flush(&mut client));
    let mut watcher = daemon.watcher();
    for records in [true, false] {
        daemon.reset_watcher(&mut watcher, records);
        assert_eq!(watcher.has_input(), records);
    }
    let sleep = move || {
        watcher.request_wake();
        !watcher.has_input()
    };
    let (sleeps, rang) = run_concurrently(sleep, || write_and_flush(&mut client));
    assert!(rang || !sleeps);
}

/// The library's wait: take any notification, try, and sleep unless another notification has come.
/// Returns whether it sleeps. A notification must never be seen before the room that it announces.
fn sleeps_for(mut rings: RingPair, mut fits: impl FnMut(&mut RingPair) -> bool) -> bool {
    if fits(&mut rings) {
        return false;
    }
    if rings.take_notification() {
        assert!(fits(&mut rings));
        return false;
    }
    rings.request_wake();
    !rings.has_notification()
}

fn a_writer_that_sleeps_for_room_is_woken() {
    let (client, mut daemon) = filled();
    let make_room = move || {
        next::<Up>(&mut daemon).unwrap();
        daemon.release();
        daemon.flush()
    };
    let (rang, sleeps) =
        run_concurrently(make_room, || sleeps_for(client, |rings| rings.has_room(0)));
    assert!(rang || !sleeps);
}

fn a_sender_that_sleeps_for_its_buffer_is_woken() {
    let (client, mut daemon) = channel();
    let free = move || {
        daemon.set_freed(0, 1);
        daemon.flush()
    };
    let is_freed = |rings: &RingPair| rings.slot(0).unwrap().freed() == 1;
    let fits = |rings: &mut RingPair| {
        is_freed(rings) || {
            rings.request_room();
            is_freed(rings)
        }
    };
    let (rang, sleeps) = run_concurrently(free, || sleeps_for(client, fits));
    assert!(rang || !sleeps);
}

/// Without this order, a slot's next sender would read the refusal as its own message's outcome.
fn a_refusal_is_seen_before_its_slot_is_free() {
    let (mut client, mut daemon) = filled();
    let verdict = Verdict::NotDelivered(Reason::Busy);
    let refusal = Down::Outcome { slot: 0, first: 7, count: 1, verdict };
    let serve = move || {
        next::<Up>(&mut daemon).unwrap();
        daemon.write(refusal, &[]).unwrap();
        next::<Up>(&mut daemon).unwrap();
        daemon.release();
    };
    run_concurrently(serve, move || {
        let is_free = client.released() == client.written();
        let outcome = next(&mut client);
        assert!(outcome == Some(refusal) || (outcome.is_none() && !is_free));
    });
}

/// What lies beyond the cursor is `NotDelivered`, so a stale one would make that false.
fn a_stopped_listeners_cursor_is_final() {
    let (mut client, mut daemon) = channel();
    let stop = move || {
        client.set_taken(1);
        client.stop();
    };
    run_concurrently(stop, move || {
        let (notified, stopped) = (daemon.take_notification(), daemon.is_peer_stopped());
        assert!(stopped || !notified);
        assert!(daemon.peer_taken() == 1 || !stopped);
    });
}

/// The client reads at any moment, since the daemon can be killed at any.
fn an_identity_is_read_whole() {
    let (client, daemon) = channel();
    let record = move || daemon.slot(0).unwrap().set_identity([1, 2, 3, 4]);
    let ((), read) = run_concurrently(record, || client.slot(0).unwrap().identity());
    assert!(matches!(read, None | Some([1, 2, 3, 4])));
}

/// Without this order, a slot's next sender would present the last sender's id to the next daemon.
fn an_erased_slot_is_seen_before_it_is_free() {
    let (mut client, mut daemon) = filled();
    daemon.slot(0).unwrap().set_identity([1, 2, 3, 4]);
    daemon.set_freed(0, 9);
    let close = move || {
        next::<Up>(&mut daemon).unwrap();
        daemon.slot(0).unwrap().reset();
        daemon.release();
    };
    run_concurrently(close, move || {
        if client.released() > 0 {
            let slot = client.slot(0).unwrap();
            assert_eq!((slot.identity(), slot.freed()), (None, 0));
        }
    });
}
