//! amo from other languages, and the peer of its Python package. Each makes one call at a time.

/// Defines a struct of pointers to the functions of a shared library, which is never unloaded.
macro_rules! functions {
    ($(#[$doc:meta])* $table:ident { $($name:ident: fn($($input:ty),*) $(-> $output:ty)?,)* }) => {
        $(#[$doc])*
        #[allow(non_snake_case, reason = "the library chose the names")]
        pub(super) struct $table { $($name: unsafe extern "C" fn($($input),*) $(-> $output)?,)* }

        impl $table {
            /// # Safety
            /// The library's functions have these types.
            unsafe fn find(library: libloading::os::unix::Library) -> anyhow::Result<Self> {
                let library = std::mem::ManuallyDrop::new(library);
                // SAFETY: the caller vouches for the types.
                Ok(unsafe { Self { $($name: *library.get(stringify!($name))?,)* } })
            }
        }
    };
}

mod c;
mod interpreter;
mod python;
mod tokio;

use std::path::PathBuf;
use std::time::Instant;

use amo_bench_kit::{Absent, Client, Contact, End, Take};
use amo_rig::Daemon;
use anyhow::{Result, bail};

use super::SERVICE;
use super::node::{Mode, Node};
pub(crate) use c::ENDS as C;
pub(crate) use python::{AMO as PYTHON, GRPCIO};
pub(crate) use tokio::ENDS as TOKIO;

/// The path of a file that `bench/install-bindings` has put beside this program.
fn installed(path: &str) -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name("bench-bindings").join(path);
    if !path.exists() {
        bail!(Absent("not built; run bench/install-bindings".into()));
    }
    Ok(path)
}

/// The server's daemon, and how to reach it.
fn serving_node(end: &mut End) -> Result<(Node, Contact)> {
    let credential = std::fs::read(Daemon::key_file()?)?;
    let node = Node::start(end, Mode::Daemon, &credential)?;
    let contact = Contact { port: node.port(), credential };
    Ok((node, contact))
}

/// The client's daemon, and the address to call.
fn calling_node(end: &mut End, contact: &Contact) -> Result<(Node, String)> {
    let node = Node::start(end, Mode::Daemon, &contact.credential)?;
    Ok((node, format!("{}/{SERVICE}", end.there(contact.port))))
}

/// A [`Client`] made of one blocking function that makes a call.
struct Caller<F> {
    call: F,
    _node: Option<Node>,
}

fn caller(
    node: Option<Node>,
    call: impl FnMut(&[u8], Take<'_>) -> Result<()> + 'static,
) -> Result<Box<dyn Client>> {
    Ok(Box::new(Caller { call, _node: node }))
}

impl<F: FnMut(&[u8], Take<'_>) -> Result<()>> Client for Caller<F> {
    fn send(&mut self, _: usize, _: &[u8]) -> Result<()> {
        bail!("this system is measured with one call at a time")
    }

    fn receive(&mut self, _: Option<Instant>, _: Take<'_>) -> Result<()> {
        bail!("this system has no call in flight")
    }

    fn call(&mut self, message: &[u8], take: Take<'_>) -> Result<()> {
        (self.call)(message, take)
    }
}
