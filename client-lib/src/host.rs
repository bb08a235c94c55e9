//! The seam through which `amo-daemon` puts a node inside the application. It is not for
//! applications, and may change in any release.

use std::sync::Arc;

use amo_ring::attach::{Reply, Request};

pub use crate::embedded_host::EmbeddedHost;
pub use crate::fork::{CloseOnFork, OwnerProcess};
use crate::session::{protocol_error, request_blocking};
use crate::{Error, Options};

/// Has a daemon reload, for `amo reload`. Returns what it has done, as JSON.
pub fn reload(options: &Options, keys: &str) -> Result<String, Error> {
    match request_blocking(options, &Request::Reload(keys.into()))?.reply {
        Reply::Status(json) => Ok(json),
        _ => Err(protocol_error().into()),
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
