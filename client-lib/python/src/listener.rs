//! The receiving side.

use amo::driven;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::closable::Closable;
use crate::driver::Driver;
use crate::errors::from_error;
use crate::waiting::wait_for;

#[pyclass(frozen, module = "amo._native")]
pub(crate) struct Listener(Closable<amo::Listener>);

impl Listener {
    pub(crate) fn new(listener: amo::Listener) -> Self {
        Self(Closable::new(listener))
    }
}

#[pymethods]
impl Listener {
    fn driver(&self, py: Python<'_>) -> PyResult<Driver> {
        Ok(Driver(driven::Driver::for_listener(&*self.0.get(py, "listener")?)))
    }

    fn recv(&self, py: Python<'_>, wait: f64) -> PyResult<Option<Receipt>> {
        let listener = self.0.get(py, "listener")?;
        let message = wait_for(py, wait, |wait| listener.recv_timeout(wait))?;
        Ok(message.map_err(from_error)?.map(|message| Receipt::new(py, message)))
    }

    fn begin_close(&self, py: Python<'_>) {
        self.0.begin_close(py);
    }

    fn finish_close(&self, py: Python<'_>) {
        self.0.finish_close(py);
    }
}

#[pyclass(module = "amo._native")]
pub(crate) struct Receipt {
    #[pyo3(get)]
    data: Py<PyBytes>,
    #[pyo3(get)]
    is_call: bool,
    #[pyo3(get)]
    user: Option<u32>,
    from: Option<std::net::SocketAddr>,
    /// Its stream's id and name, its number, and whether it is a redelivery.
    #[pyo3(get)]
    durable: Option<(u64, String, u64, bool)>,
    /// `None` once it is settled.
    receipt: Option<amo::Receipt>,
}

impl Receipt {
    fn new(py: Python<'_>, message: amo::Incoming) -> Self {
        let (bytes, receipt) = message.into_parts();
        Self {
            data: PyBytes::new(py, &bytes).unbind(),
            is_call: receipt.is_call(),
            user: receipt.user(),
            from: receipt.source(),
            durable: receipt
                .durable()
                .map(|it| (it.stream(), it.name().into(), it.sequence(), it.is_redelivery())),
            receipt: Some(receipt),
        }
    }
}

#[pymethods]
impl Receipt {
    #[getter]
    fn source(&self) -> Option<String> {
        self.from.map(|address| address.to_string())
    }

    #[getter]
    fn is_settled(&self) -> bool {
        self.receipt.is_none()
    }

    /// `None` drops the message. The listener has a driver, so this does not block.
    fn settle(&mut self, reply: Option<&[u8]>) -> PyResult<()> {
        let twice = || PyRuntimeError::new_err("this message has been settled already");
        let receipt = self.receipt.take().ok_or_else(twice)?;
        match reply {
            Some([]) => receipt.ack(),
            Some(reply) => receipt.reply(reply),
            None => drop(receipt),
        }
        Ok(())
    }
}
