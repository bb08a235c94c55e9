//! Python at both ends: the `amo` package, and its peer grpcio. `ends.py` has their code.

use std::sync::Mutex;

use amo_bench_kit::{Client, Contact, End, Ends, Responder};
use anyhow::{Result, bail};
use serde_json::json;

use super::interpreter::Python;
use super::{SERVICE, caller, calling_node, serving_node};

pub(crate) const AMO: Ends = Ends { serve: serve_amo, connect: connect_amo };
pub(crate) const GRPCIO: Ends = Ends { serve: serve_grpcio, connect: connect_grpcio };

static RESPONDER: Mutex<Option<Responder>> = Mutex::new(None);

/// Checks and counts a message, which Python then echoes.
unsafe extern "C" fn count(data: *const u8, len: usize) {
    if let Ok(Some(responder)) = RESPONDER.lock().as_deref_mut() {
        // SAFETY: Python gives a `bytes` and its length.
        responder.answer(unsafe { std::slice::from_raw_parts(data, len) });
    }
}

fn python() -> Result<Python> {
    // SAFETY: this is the first thing that an end does.
    let python = unsafe { Python::start() }?;
    python.run(include_str!("ends.py"))?;
    python.run(&format!("count = counter({})", (count as *const ()).expose_provenance()))?;
    Ok(python)
}

fn ready(end: End, contact: Contact) -> Result<()> {
    let mut responder = RESPONDER.lock().expect("no thread has panicked");
    *responder = Some(end.ready(contact)?);
    Ok(())
}

fn serve_amo(mut end: End) -> Result<()> {
    let python = python()?;
    let (node, contact) = serving_node(&mut end)?;
    python.run(&format!("serve = amo_server({}, {SERVICE:?}, count)", json!(node.socket()?)))?;
    ready(end, contact)?;
    python.run("serve()")?;
    bail!("the server has ended")
}

fn connect_amo(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let python = python()?;
    let (node, address) = calling_node(end, &contact)?;
    python.run(&format!("call = amo_caller({}, {address:?})", json!(node.socket()?)))?;
    caller(Some(node), python.function("call")?)
}

fn serve_grpcio(end: End) -> Result<()> {
    let python = python()?;
    let address = std::net::TcpListener::bind(end.here(0))?.local_addr()?;
    python.run(&format!("serve = grpc_server('{address}', count)"))?;
    ready(end, Contact::port(address.port()))?;
    python.run("serve()")?;
    bail!("the server has ended")
}

fn connect_grpcio(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let python = python()?;
    python.run(&format!("call = grpc_caller('{}')", end.there(contact.port)))?;
    caller(None, python.function("call")?)
}
