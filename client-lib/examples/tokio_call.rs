//! Calls a service with each line of standard input. Start `amod` and a server first.
//!
//! `echo hello | cargo run --example tokio_call --features tokio -- /upper`

use std::time::Duration;

use amo::Outcome;
use tokio::io::{AsyncBufReadExt, BufReader, stdin};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).unwrap_or("/upper".into());
    let sender = amo::tokio::connect().await?.sender(&address)?;
    let sender = sender.with_timeout(Duration::from_secs(30));
    let mut lines = BufReader::new(stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        match sender.call(line).await {
            Outcome::Done(reply) => println!("{}", reply.escape_ascii()),
            Outcome::NotDelivered(why) => println!("not delivered: {why}"),
            Outcome::Unknown(why) => println!("outcome unknown: {why}"),
        }
    }
    Ok(())
}
