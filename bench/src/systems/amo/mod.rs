//! amo, through a daemon on each host.

mod client;
mod node;

use amo_bench_kit::{Client, Contact, End, Ends};
use amo_daemon::lab::Daemon;
use anyhow::Result;

use client::Senders;

pub(super) const DAEMON: Ends = Ends { serve, connect };

const SERVICE: &str = "bench";
/// The most messages that the server takes before it settles them.
const BATCH: usize = 1024;

fn serve(mut end: End) -> Result<()> {
    let credential = std::fs::read(Daemon::key_file()?)?;
    let (options, port) = node::start(&mut end, &credential)?;
    let mut listener = options.listen(SERVICE)?;
    let mut responder = end.ready(Contact { port, credential })?;
    loop {
        listener.recv_batch(BATCH, |message, reply| {
            reply.extend_from_slice(responder.answer(message).unwrap_or_default());
        })?;
    }
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let (options, _) = node::start(end, &contact.credential)?;
    let address = format!("{}/{SERVICE}", end.there(contact.port));
    let spins = super::socket::spins(end)?;
    Ok(Box::new(Senders::new(options.connect()?, address, end.load().senders, spins)?))
}
