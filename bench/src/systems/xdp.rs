//! Bare AF_XDP: the floor for anything that bypasses the kernel's stack.

use std::net::SocketAddr;
use std::time::Instant;

use amo_bench_kit::{Absent, Client, Contact, End, Ends, Take};
use amo_daemon::Loader;
use amo_rig::BareNetwork;
use anyhow::{Result, ensure};

pub(super) const ENDS: Ends = Ends { serve, connect };

/// The setting that puts an end on xdp.
pub(super) fn backend_setting(end: &End) -> Result<&'static str> {
    let is_named = end.setup.settings.iter().any(|it| it.starts_with("xdp.interface"));
    ensure!(is_named, Absent("needs root, or --set xdp.interface=NAME on each machine".into()));
    Ok("backend=xdp")
}

/// Turns an error that says that this machine cannot use xdp into [`Absent`], so that the row is
/// skipped and does not fail.
pub(super) fn absent_if_unsupported(error: anyhow::Error) -> anyhow::Error {
    let text = format!("{error:#}");
    text.find("cannot use xdp").map_or(error, |start| Absent(text[start..].into()).into())
}

fn bind(end: &End) -> Result<BareNetwork> {
    let mut loader = Loader::default();
    loader.option("listen", end.here(0).to_string())?;
    let settings = end.setup.settings.iter().map(String::as_str);
    settings
        .chain(["insecure=true", backend_setting(end)?])
        .try_for_each(|it| loader.assign(it))?;
    BareNetwork::new(&loader.finish()?).map_err(absent_if_unsupported)
}

fn serve(end: End) -> Result<()> {
    let (mut bare, client) = (bind(&end)?, end.setup.remote);
    let mut responder = end.ready(Contact::port(bare.address().port()))?;
    let (mut reply, mut caller) = (Vec::new(), None);
    loop {
        bare.exchange(|from, message| {
            if let Some(answer) = (from.ip() == client).then(|| responder.answer(message)).flatten()
            {
                answer.clone_into(&mut reply);
                caller = Some(from);
            }
        })?;
        caller.take().map(|caller| bare.send(caller, &reply)).transpose()?;
    }
}

struct XdpClient {
    socket: BareNetwork,
    server: SocketAddr,
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    Ok(Box::new(XdpClient { socket: bind(end)?, server: end.there(contact.port) }))
}

impl Client for XdpClient {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        self.socket.send(self.server, message)
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        let mut has_reply = false;
        loop {
            self.socket.exchange(|_, reply| {
                take(reply);
                has_reply = true;
            })?;
            if has_reply || until.is_some_and(|until| until <= Instant::now()) {
                return Ok(());
            }
        }
    }
}
