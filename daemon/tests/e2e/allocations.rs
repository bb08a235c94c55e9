//! The steady state allocates nothing for a message.
//!
//! An embedded node runs the daemon's shard on the application's thread, so counting on that
//! thread covers the library, the rings, the shard and the protocol.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::mpsc;

use amo_daemon::{Config, Embedded};

use crate::bed::*;

const ROUNDS: usize = 400;
const CALLS: usize = 10;
const BATCH: usize = 100;

fn start(key: &Path) -> Embedded {
    let mut config = Config::default();
    config.listen = vec![SocketAddr::from(([127, 0, 0, 1], 0))];
    config.key_file = Some(key.into());
    Embedded::start(config).unwrap()
}

/// How often a second run of `rounds` allocates.
fn allocations(mut rounds: impl FnMut()) -> u64 {
    rounds();
    allocation_counter::measure(rounds).count_total
}

#[test]
fn neither_end_allocates_for_a_call_or_for_a_message_of_a_batch() {
    let (tell, address) = mpsc::channel();
    let key = Daemon::key_file().unwrap();
    let path = key.to_path_buf();
    let server = std::thread::spawn(move || {
        let node = start(&path);
        let mut listener = node.listen("test").unwrap();
        tell.send(node.addresses()[0]).unwrap();
        allocations(|| {
            let mut left = ROUNDS * (CALLS + BATCH);
            while left > 0 {
                left -= listener.recv_batch(left, |message, reply| reply.extend(message)).unwrap();
            }
        })
    });
    let node = start(&key);
    let sender = node.connect().unwrap().sender(&format!("{}/test", address.recv().unwrap()));
    let (sender, mut reply) = (sender.unwrap(), Vec::new());
    let sending = allocations(|| {
        for _ in 0..ROUNDS {
            (0..CALLS).for_each(|_| assert!(sender.call_into([7; 64], &mut reply).is_done()));
            assert!(sender.start_batch(&[[7; 64]; BATCH]).wait().all_done());
        }
    });
    // The last reply is acknowledged here, so that the server need not linger.
    node.poll(std::time::Duration::from_millis(10));
    let receiving = server.join().unwrap();
    // A buffer may still grow, when a pause lets more gather in it than before.
    let few = ROUNDS as u64 / 8;
    assert!(sending < few && receiving < few, "{sending} and {receiving} allocations");
    assert!(allocations(|| drop(reply.clone())) > 0, "nothing is counted");
}
