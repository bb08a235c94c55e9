//! The methods by which [`Options`] attach to the daemon and make handles.

use amo_ring::attach::{Reply, Request};

use crate::session::{protocol_error, request_blocking};
use crate::{Client, Error, Listener, Options, Stream};

impl Options {
    /// Attaches to the daemon, to send.
    pub fn connect(&self) -> Result<Client, Error> {
        Client::new(self)
    }

    /// Attaches to the daemon, and listens on `service`. Once this returns, messages arrive.
    pub fn listen(&self, service: &str) -> Result<Listener, Error> {
        amo_ring::check_service(service).map_err(Error::address(service))?;
        Listener::new(self, service)
    }

    /// Opens this user's durable stream `name`, which leads to `address`, or makes it.
    pub fn stream(&self, name: &str, address: &str) -> Result<Stream, Error> {
        Stream::open(self, name, Some(address))
    }

    /// Opens this user's durable stream `name`, wherever it leads.
    pub fn existing_stream(&self, name: &str) -> Result<Stream, Error> {
        Stream::open(self, name, None)
    }

    /// Removes this user's durable stream `name`, with its outcomes and the messages that have
    /// none. Those that are on their way may still be delivered.
    pub fn drop_stream(&self, name: &str) -> Result<(), Error> {
        crate::durable::drop_stream(self, name, 0)
    }

    /// The daemon's state as a JSON object, as `amo status --json` prints it.
    pub fn status(&self) -> Result<String, Error> {
        match request_blocking(self, &Request::Status)?.reply {
            Reply::Status(json) => Ok(json),
            _ => Err(protocol_error().into()),
        }
    }
}
