//! Answers each call to a service in capitals, with a task for each. Start `amod` first.
//!
//! `cargo run --example tokio_server --features tokio -- upper`

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), amo::Error> {
    let service = std::env::args().nth(1).unwrap_or("upper".into());
    let listener = amo::tokio::listen(&service).await?;
    loop {
        let (request, receipt) = listener.recv().await?.into_parts();
        tokio::spawn(async move { receipt.reply(request.to_ascii_uppercase()) });
    }
}
