//! Answers each call to the service `upper` in capitals. Start `amod` first.
//!
//! `cargo run --example server`

fn main() -> Result<(), amo::Error> {
    let listener = amo::listen("upper")?;
    loop {
        let (request, receipt) = listener.recv()?.into_parts();
        receipt.reply(request.to_ascii_uppercase());
    }
}
