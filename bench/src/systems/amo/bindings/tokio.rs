//! `amo::tokio` at both ends, on one thread as its peer tonic is.

use amo::tokio::{Client, Listener};
use amo_bench_kit::{Contact, End, Ends};
use anyhow::Result;
use tokio::runtime::{Builder, Runtime};

use super::{SERVICE, caller, calling_node, serving_node};

pub(crate) const ENDS: Ends = Ends { serve, connect };

fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

fn serve(mut end: End) -> Result<()> {
    let (node, contact) = serving_node(&mut end)?;
    runtime()?.block_on(async {
        let listener = Listener::listen(node.options(), SERVICE).await?;
        let mut responder = end.ready(contact)?;
        loop {
            let (message, receipt) = listener.recv().await?.into_parts();
            receipt.reply(responder.answer(&message).unwrap_or_default());
        }
    })
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn amo_bench_kit::Client>> {
    let ((node, address), runtime) = (calling_node(end, &contact)?, runtime()?);
    let sender = runtime.block_on(Client::connect(node.options()))?.sender(&address)?;
    caller(Some(node), move |message, take| {
        take(&runtime.block_on(sender.call(message)).into_result()?);
        Ok(())
    })
}
