//! Attaching.

use std::path::PathBuf;

use pyo3::prelude::*;

use crate::client::Client;
use crate::errors::from_error;
use crate::listener::Listener;
use crate::stream::Stream;
use crate::waiting::duration;

#[pyclass(frozen, module = "amo._native")]
pub(crate) struct Options(amo::Options);

#[pymethods]
impl Options {
    #[new]
    #[pyo3(signature = (socket, wait_for_daemon, wait_for_restart = None, spin = None))]
    fn new(
        socket: Option<PathBuf>,
        wait_for_daemon: Option<f64>,
        wait_for_restart: Option<f64>,
        spin: Option<f64>,
    ) -> PyResult<Self> {
        let mut options = socket.into_iter().fold(amo::Options::new(), amo::Options::socket);
        if let Some(wait) = wait_for_daemon {
            options = options.wait_for_daemon(duration(wait)?);
        }
        if let Some(wait) = wait_for_restart {
            options = options.wait_for_restart(duration(wait)?);
        }
        if let Some(spin) = spin {
            options = options.spin(duration(spin)?);
        }
        Ok(Self(options))
    }

    fn connect(&self, py: Python<'_>) -> PyResult<Client> {
        py.detach(|| self.0.connect()).map(Client).map_err(from_error)
    }

    fn listen(&self, py: Python<'_>, service: &str, redeliver: bool) -> PyResult<Listener> {
        let options = self.0.clone().redeliver(redeliver);
        py.detach(|| options.listen(service)).map(Listener::new).map_err(from_error)
    }

    fn stream(&self, py: Python<'_>, name: &str, address: Option<&str>) -> PyResult<Stream> {
        let open = || match address {
            Some(address) => self.0.stream(name, address),
            None => self.0.existing_stream(name),
        };
        py.detach(open).map(Stream::new).map_err(from_error)
    }

    fn drop_stream(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        py.detach(|| self.0.drop_stream(name)).map_err(from_error)
    }
}
