//! Keeps many calls in flight, each with a deadline. Start `amod` and the `server` example first.
//!
//! `cargo run --example pipeline`

use std::time::Duration;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sender = amo::connect()?.sender("/upper")?.with_timeout(Duration::from_secs(5));
    let calls: Vec<_> = (0..10_000).map(|n| sender.start_call(format!("call {n}"))).collect();
    let mut last = Vec::new();
    for call in calls {
        last = call.wait().into_result()?;
    }
    println!("10000 calls are done; the last reply is {}", last.escape_ascii());
    Ok(())
}
