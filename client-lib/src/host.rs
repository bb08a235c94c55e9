//! The seam through which `amo-daemon` puts a node inside the application. It is not for
//! applications, and may change in any release.

use std::fmt::Debug;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use amo_ring::attach::{Reply, Request};

pub use crate::session::{CloseOnFork, OwnerProcess};
use crate::session::{ask, nonsense};
use crate::{Error, Options};

/// A node in this process, whose shard runs only when one thread lets it.
pub trait EmbeddedHost: Debug + Send + Sync {
    /// The process that has the node. It is asked nothing in a fork of that one.
    fn owner(&self) -> OwnerProcess;

    /// What a daemon would answer on its socket.
    fn handle_request(&self, request: &Request) -> (Reply, Vec<OwnedFd>);

    /// Whether this is the thread that runs the shard.
    fn is_shard_thread(&self) -> bool;

    /// Gives the shard one turn. One that has been idle may first sleep, up to `until`.
    fn step(&self, until: Option<Instant>);
}

/// Has a daemon reload, for `amo reload`. Returns what it has done, as JSON.
pub fn reload(options: &Options, keys: &str) -> Result<String, Error> {
    match ask(options, &Request::Reload(keys.into()))?.reply {
        Reply::Status(json) => Ok(json),
        _ => Err(nonsense().into()),
    }
}

/// Drops the stream with this id, for `amo streams --drop`.
pub fn drop_stream(options: &Options, id: u64) -> Result<(), Error> {
    crate::durable::drop_stream(options, "", id)
}

/// The options that attach to `host`.
pub fn options(host: Arc<dyn EmbeddedHost>) -> Options {
    Options::hosted(host)
}
