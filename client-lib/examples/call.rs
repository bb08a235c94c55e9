//! Makes one call. Start `amod` and the `server` example first.
//!
//! `cargo run --example call -- /upper hello`

use amo::Outcome;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let address = arguments.next().unwrap_or("/upper".into());
    let message = arguments.next().unwrap_or("hello".into());

    let sender = amo::connect()?.sender(&address)?;
    match sender.call(message) {
        Outcome::Done(reply) => println!("{}", reply.escape_ascii()),
        Outcome::NotDelivered(why) => println!("it did not run, so it is safe to retry: {why}"),
        Outcome::Unknown(why) => println!("it may have run: {why}"),
    }
    Ok(())
}
