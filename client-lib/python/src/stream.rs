//! Durable streams.

use std::sync::Arc;
use std::time::Duration;

use amo::driven;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::closable::Closable;
use crate::driver::{Driver, wait_for};
use crate::errors::{from_error, from_failure};

#[pyclass(frozen, module = "amo._native")]
pub(crate) struct Stream {
    #[pyo3(get)]
    address: String,
    #[pyo3(get)]
    id: u64,
    stream: Closable<amo::Stream>,
}

impl Stream {
    pub(crate) fn new(stream: amo::Stream) -> Self {
        Self { address: stream.address().into(), id: stream.id(), stream: Closable::new(stream) }
    }

    fn get(&self, py: Python<'_>) -> PyResult<Arc<amo::Stream>> {
        self.stream.get(py, "stream")
    }
}

#[pymethods]
impl Stream {
    fn driver(&self, py: Python<'_>) -> PyResult<Driver> {
        Ok(Driver(driven::Driver::of_stream(&*self.get(py)?)))
    }

    fn max_message(&self, py: Python<'_>) -> PyResult<usize> {
        Ok(self.get(py)?.max_message())
    }

    fn next_sequence(&self, py: Python<'_>) -> PyResult<u64> {
        Ok(self.get(py)?.next_sequence())
    }

    /// The first and the last.
    fn uncollected(&self, py: Python<'_>) -> PyResult<(u64, u64)> {
        Ok(self.get(py)?.uncollected().into_inner())
    }

    fn resume_at(&self, py: Python<'_>, sequence: u64) -> PyResult<()> {
        self.get(py)?.resume_at(sequence).map_err(from_error)
    }

    fn forget(&self, py: Python<'_>, through: u64) -> PyResult<()> {
        self.get(py).map(|stream| stream.forget(through))
    }

    fn start(
        &self,
        py: Python<'_>,
        call: bool,
        message: &[u8],
        wait: f64,
    ) -> PyResult<Option<u64>> {
        let stream = self.get(py)?;
        let submit = |wait| driven::submit(&stream, call, message, wait).map_err(from_error);
        submit(Duration::ZERO)?.map_or_else(|| wait_for(py, wait, submit)?, |it| Ok(Some(it)))
    }

    fn wait_stored(&self, py: Python<'_>, sequence: u64, wait: f64) -> PyResult<Option<bool>> {
        let stream = self.get(py)?;
        let is_stored = wait_for(py, wait, |wait| stream.wait_stored_timeout(sequence, wait))?;
        Ok(is_stored.map_err(from_error)?.then_some(true))
    }

    fn outcome(&self, py: Python<'_>, sequence: u64, wait: f64) -> PyResult<Option<Py<PyBytes>>> {
        let stream = self.get(py)?;
        let outcome = wait_for(py, wait, |wait| stream.outcome_timeout(sequence, wait))?;
        let Some(outcome) = outcome.map_err(from_error)? else { return Ok(None) };
        let reply = outcome.into_result().map_err(|it| from_failure(it, Some(sequence)))?;
        Ok(Some(PyBytes::new(py, &reply).unbind()))
    }

    fn shut(&self, py: Python<'_>) {
        self.stream.shut(py);
    }

    fn release(&self, py: Python<'_>) {
        self.stream.release(py);
    }
}
