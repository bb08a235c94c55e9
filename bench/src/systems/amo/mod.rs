//! amo, through a daemon on each host or embedded in each application.

pub(super) mod bindings;
mod client;
mod durable;
mod node;

use amo_bench_kit::{Client, Contact, End, Ends};
use amo_rig::Daemon;
use anyhow::Result;

use client::Senders;
use node::{Mode, Node};

pub(super) const DAEMON: Ends = Ends {
    serve: |end| serve(end, Mode::Daemon),
    connect: |end, to| connect(end, to, Mode::Daemon),
};
pub(super) const EMBEDDED: Ends = Ends {
    serve: |end| serve(end, Mode::Embedded),
    connect: |end, to| connect(end, to, Mode::Embedded),
};
pub(super) const DURABLE: Ends = Ends {
    serve: |mut end| {
        durable::add_state_dir(&mut end);
        serve(end, Mode::Daemon)
    },
    connect: durable::connect,
};
pub(super) const SYNCED: Ends =
    Ends { connect: |end, to| durable::synced(connect(end, to, Mode::Daemon)?), ..DAEMON };

const SERVICE: &str = "bench";
/// The most messages that the server takes before it settles them.
const MAX_BATCH: usize = 1024;

fn serve(mut end: End, mode: Mode) -> Result<()> {
    let credential = std::fs::read(Daemon::key_file()?)?;
    let node = Node::start(&mut end, mode, &credential)?;
    let mut listener = node.options().listen(SERVICE)?;
    let mut responder = end.ready(Contact { port: node.port(), credential })?;
    loop {
        listener.recv_batch(MAX_BATCH, |message, reply| {
            reply.extend_from_slice(responder.answer(message).unwrap_or_default());
        })?;
    }
}

fn connect(end: &mut End, contact: Contact, mode: Mode) -> Result<Box<dyn Client>> {
    let node = Node::start(end, mode, &contact.credential)?;
    let address = format!("{}/{SERVICE}", end.there(contact.port));
    Ok(Box::new(Senders::new(node, address, end.load().senders)?))
}
